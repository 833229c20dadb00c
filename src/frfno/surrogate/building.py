"""The surrogate that a run's settings describe, and what it takes from its labels."""

from collections.abc import Sequence
from typing import Any

import torch

from frfno.data.datasets.pairs import extra_channels
from frfno.data.datasets.streams import Streamed, pieces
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
        choices["extra"] = extra_channels(settings)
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
    if surrogate.extra != extra_channels(settings):
        raise ValueError(
            f"checkpoint={settings.checkpoint} takes {surrogate.extra} channel(s) of "
            "data.keys.extra"
        )
    surrogate.equation, surrogate.two_grids = equation, False
    if (specialist := surrogate.specialist) is not None:
        surrogate.specialist = None  # it would go on answering, untrained
        if settings.data.file is None and settings.data.family == "published":
            return specialist
    return surrogate


def adapt(surrogate: Surrogate, train: Labels | Streamed, data: DataSettings) -> None:
    """Take the normalisation and the trained ranges from the training labels."""
    operator, found = surrogate.operator, []
    moments: dict[Any, Any] = {}
    for labels in pieces(train):
        ends = {0, labels.u.shape[1] - 1}
        found += [ranges.measure(labels.level(i)[0], operator.trunk) for i in ends]
        channels: dict[Any, Any] = operator.channels_to_scale(
            labels.problem, labels.u.flatten(0, 1)
        )
        for scaling, values in {operator: labels.u.reshape(-1, 1), **channels}.items():
            rows = values.movedim(1, 0).flatten(1)
            # As plain numbers: small tensors would pin each freed piece in the C heap.
            own = rows.shape[1], rows.mean(1).tolist(), rows.var(1, correction=0).tolist()
            moments.setdefault(scaling, []).append(own)
    if not surrogate.ranges:  # fine-tuning keeps the scale that its weights assume
        for scaling, parts in moments.items():
            counts, means, variances = (torch.tensor(column) for column in zip(*parts, strict=True))
            shares = (counts / counts.sum())[:, None]
            mean = (shares * means).sum(0)
            spread = (shares * (variances + (means - mean) ** 2)).sum(0)
            spread = (spread * counts.sum() / (counts.sum() - 1).clamp_min(1)).sqrt()
            spread = torch.where(spread <= 1e-6 * mean.abs(), mean.abs() + (mean == 0), spread)
            scaling.mean.copy_(mean.view(scaling.mean.shape))
            scaling.std.copy_(spread.view(scaling.std.shape))
    surrogate.ranges = {key: _hull(*(each[key] for each in found)) for key in found[0]}
    if data.file is None:
        wide = [data.wide] * (data.family == "wide")
        sources = wide + [data] * (not wide or data.wide.published > 0)
        for key in "alpha", "s":
            surrogate.ranges[key] = _hull(*(getattr(source, key) for source in sources))


def _hull(*spans: Sequence[float]) -> list[float]:
    return [min(span[0] for span in spans), max(span[1] for span in spans)]
