"""All the settings of a run, and those that earlier releases stored."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from frfno.settings.base import Section, Whole
from frfno.settings.problem import (
    DataSettings,
    EquationSettings,
    EvaluationSettings,
    LabelSettings,
    Named,
    ResolutionSettings,
)
from frfno.settings.training import (
    CallbackSettings,
    LoggerSettings,
    LossSettings,
    OptimizerSettings,
    TrainerFlags,
    TrainerSettings,
)

_SAME_RESULT = "accelerator devices num_nodes threads validate_every checkpoint_every strategy "
_SAME_RESULT += "profiler detect_anomaly log_every_n_steps num_sanity_val_steps enable_"
# The beginnings of keys that say where and how a run executes, not what it computes.
OPERATIONAL = (
    *("paths.", "logger.", "plugin", "tags", "notes"),
    *("callbacks.best_checkpoint", "callbacks.lr_monitor"),
    *(f"trainer.{key}" for key in _SAME_RESULT.split()),
)


class PathSettings(Section):
    data: str
    """The label cache."""
    outputs: str
    """Where runs go."""


class Settings(Section):
    """What `frfno.configure` returns. Assigning to a field checks the new value."""

    seed: Whole
    """The initial weights and the batches. Labels do not depend on it."""
    plugin: str | None
    """A Python file that registers your own equation or model."""
    checkpoint: str | None
    """Weights to fine-tune."""
    tags: list[str] | str = Field(default_factory=list)
    """Words of your own, stored with the run and sent to W&B."""
    notes: str | None = None
    """Text of your own, likewise."""
    paths: PathSettings
    equation: EquationSettings
    """Its `name`, and the parameters of `frfno.equation`."""
    model: Named
    """Its `name`, and the network's options."""
    ablation: str
    """What is left out of the model; set by the group `ablation`."""
    data: DataSettings
    labels: LabelSettings
    resolution: ResolutionSettings
    loss: LossSettings
    optimizer: OptimizerSettings
    trainer: TrainerSettings
    callbacks: CallbackSettings = Field(default_factory=CallbackSettings)
    logger: LoggerSettings
    evaluation: EvaluationSettings
    folder: Path | None = Field(None, exclude=True)  # from hydra.run.dir or resume; never stored

    def plain(self) -> dict[str, Any]:
        """Plain values, as they are stored."""
        values = self.model_dump(mode="json")
        values["callbacks"] = self.callbacks.model_dump(exclude_none=True)
        for flag in set(TrainerFlags.model_fields) - set(self.trainer.flags()):
            del values["trainer"][flag]
        return values


Config = Settings | Mapping[str, Any]  # public functions take plain values too


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config with today's keys.

    Version 1, which has no `callbacks`, took any key and ignored those that it did not know. They
    had no effect on the run, so they move to its notes.
    """
    if "callbacks" in stored:
        return dict(stored)
    kept: dict[str, Any] = {}
    ignored = {key: v for key, v in stored.items() if key not in Settings.model_fields}
    for key, field in Settings.model_fields.items():
        value, kind = stored.get(key), field.annotation
        if key in ("tags", "notes", "folder") and key in stored:
            ignored[key] = value
        elif isinstance(value, Mapping) and isinstance(kind, type) and not issubclass(kind, Named):
            known = set(getattr(kind, "model_fields", value)) - set(TrainerFlags.model_fields)
            known -= {"tol", "variant"} | ({"max_steps"} if key == "labels" else set())
            kept[key] = {name: v for name, v in value.items() if name in known}
            ignored |= {f"{key}.{name}": v for name, v in value.items() if name not in known}
        elif key in stored:
            kept[key] = value
    notes = ", ".join(f"{key}={value}" for key, value in ignored.items())
    return Settings.of(kept | {"notes": f"Had no effect: {notes}" if notes else None}).plain()
