"""The surrogate that a run's settings describe, and what it takes from its labels."""

from typing import Any

import torch

from frfno.data.labels import Labels
from frfno.settings import Config, Settings
from frfno.settings.problem import DataSettings
from frfno.surrogate import ranges
from frfno.surrogate.loading import load
from frfno.surrogate.surrogate import Surrogate

_PAPER_TABLE_STEPS = 400


def new_surrogate(config: Config) -> Surrogate:
    """The model to train: seeded and fresh, or the one to fine-tune."""
    settings = Settings.of(config)
    torch.manual_seed(settings.seed)
    equation, model, timed = settings.equation.build(), settings.model, settings.data.snapshots > 1
    if settings.checkpoint is None:
        paper = settings.labels.kind == "paper" and settings.data.file is None
        choices: Any = {"base_steps": _PAPER_TABLE_STEPS if paper else None, "timed": timed}
        return Surrogate(
            equation, model.name, model.parameters, ablation=settings.ablation, **choices
        )
    surrogate = load(settings.checkpoint).requires_grad_().train()
    theirs = surrogate.name, surrogate.options, surrogate.ablation, surrogate.timed
    ours = model.name, model.parameters, settings.ablation, timed
    if theirs != ours or surrogate.equation.name != equation.name:
        raise ValueError(
            f"checkpoint={settings.checkpoint} is a {surrogate.name} model of "
            f"{surrogate.equation.name} with the options {surrogate.options}, which fine-tuning "
            "keeps: leave out the model, equation and ablation settings"
        )
    surrogate.equation = equation
    return surrogate


def adapt(surrogate: Surrogate, train: Labels, data: DataSettings) -> None:
    """Take the normalisation and the trained ranges from the training labels."""
    if not surrogate.ranges:  # fine-tuning keeps the scale that its weights assume
        surrogate.operator.mean.copy_(train.u.mean())
        surrogate.operator.std.copy_(train.u.std())
    surrogate.ranges = ranges.measure(train.problem)
    surrogate.ranges["time"][0] /= train.u.shape[1]
    if data.file is None:
        surrogate.ranges |= {"alpha": list(data.alpha), "s": list(data.s)}
