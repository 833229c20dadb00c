"""The files that make a folder a run."""

import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from frfno.files.storage import DamagedFileError, require_format, write_bytes
from frfno.settings.base import flatten
from frfno.settings.run import OPERATIONAL, Settings, upgraded
from frfno.surrogate.loading import LAST_CHECKPOINT, MissingFileError

VERSION = 2
CONFIG, METRICS, FAILURE = "config.yaml", "metrics.json", "failure.txt"
# What may differ when a run is continued.
_LENGTH = "trainer.max_steps", "trainer.max_time", "trainer.min_steps"
_ADJUSTABLE = (*OPERATIONAL, *_LENGTH, "trainer.precision", "evaluation.", "labels.max_steps")


def new_folder(outputs: str, suffix: str = "") -> Path:
    """A name that no launch in the same second shares."""
    return Path(outputs, f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(2)}{suffix}")


def claim(folder: Path, settings: Settings) -> None:
    """Make `folder` the run of these settings, unless it holds another."""
    if (folder / CONFIG).is_file():
        stored, wanted = decisive(upgraded(read_config(folder)), ()), decisive(settings.plain(), ())
        changed = [key for key in wanted | stored if stored.get(key) != wanted.get(key)]
        fixed = [key for key in changed if not key.startswith(_ADJUSTABLE)]
        if fixed and (folder / LAST_CHECKPOINT).is_file():
            raise ValueError(
                f"{folder} holds a run with {fixed[0]}={stored.get(fixed[0])!r}, not "
                f"{wanted.get(fixed[0])!r}: a continued run keeps its settings, so use a new folder"
            )
        if set(changed) & set(_LENGTH):
            (folder / METRICS).unlink(missing_ok=True)  # no longer finished
    write_config(folder, settings.plain())
    (folder / FAILURE).unlink(missing_ok=True)


def decisive(config: Mapping[str, Any], idle: tuple[str, ...] = OPERATIONAL) -> dict[str, Any]:
    """The dotted keys of a plain config that decide a run's results."""
    return {key: v for key, v in flatten(config) if v != {} and not key.startswith(idle)}


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    document = {"format": "frfno-config", "version": VERSION, **config}
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True)
    write_bytes(folder / CONFIG, text.encode())


def read_config(folder: Path) -> dict[str, Any]:
    """The stored config, as data: nothing in it is resolved, imported or called. See `upgraded`."""
    path = folder / CONFIG
    if not path.is_file():
        raise MissingFileError(f"{folder} is not a run folder: it has no {CONFIG}")
    try:
        document = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise DamagedFileError(f"{path} is damaged: it is not plain YAML") from error
    require_format(path, document, "config", VERSION)
    config = {key: value for key, value in document.items() if key not in ("format", "version")}
    if document["version"] == 1 and "callbacks" in config:  # a user's own key, which was ignored
        config["+callbacks"] = config.pop("callbacks")
    return config
