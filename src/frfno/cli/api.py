"""`frfno.configure`, `frfno.build` and `frfno.train`: the command line's work, from Python."""

from pathlib import Path
from typing import Any

from frfno.cli import compose
from frfno.evaluation.run_folder import new_folder
from frfno.settings import Config, Settings
from frfno.surrogate.building import new_surrogate
from frfno.training import launch
from frfno.training.config import check
from frfno.training.datamodule import LabelDataModule
from frfno.training.modules import SurrogateModule, module_for


def configure(*overrides: str) -> Settings:
    """The checked settings that `frfno train` would run for these arguments.

    Examples:
        >>> configure("model=frfno", "equation=burgers", "seed=1")
    """
    if not all(isinstance(override, str) for override in overrides):
        raise ValueError(f"{overrides!r} is not allowed: give strings, as in configure('seed=1')")
    arguments = list(overrides)
    if (run := compose.pop(arguments, "resume")) is not None:
        config, folder = compose.resumed(Path(run).expanduser(), arguments)
        return check(config | {"folder": folder})
    named = compose.pop(arguments, "hydra.run.dir")
    return check(compose.fresh(compose.inheriting(arguments)) | {"folder": named})


def build(settings: Config) -> tuple[SurrogateModule, LabelDataModule]:
    """The LightningModule and LightningDataModule, for a `lightning.Trainer` of your own.

    That Trainer takes the place of the sections `trainer`, `callbacks` and `logger`.
    """
    checked = check(settings)
    return module_for(new_surrogate(checked), checked), LabelDataModule(checked)


def train(settings: Config, folder: str | Path | None = None) -> dict[str, Any]:
    """Train and score as `frfno train` does.

    Args:
        folder: The run's folder. By default that of `hydra.run.dir` or `resume`, or a new one.

    Returns:
        What `metrics.json` holds, and the run's `folder`.
    """
    checked = check(settings)
    place = (
        Path(folder or checked.folder or new_folder(checked.paths.outputs)).expanduser().resolve()
    )
    return {**(launch.train(checked, place) or {}), "folder": str(place)}
