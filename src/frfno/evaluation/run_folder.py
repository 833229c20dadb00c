"""The files that make a folder a run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from frfno.data.storage import DamagedFileError, require_format, write_bytes
from frfno.surrogate.loading import MissingFileError

VERSION = 1
CONFIG, METRICS, FAILURE = "config.yaml", "metrics.json", "failure.txt"
# Settings that say where and how a run executes, not what it computes.
OPERATIONAL = (
    "paths.",
    "logger.",
    "plugin",
    *(f"trainer.{key}" for key in ("accelerator", "devices", "num_nodes", "threads")),
    *(f"trainer.{key}_every" for key in ("validate", "checkpoint")),
)


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys with their values."""
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    document = {"format": "frfno-config", "version": VERSION, **config}
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True)
    write_bytes(folder / CONFIG, text.encode())


def read_config(folder: Path) -> dict[str, Any]:
    """The stored config, as data: nothing in it is resolved, imported or called."""
    path = folder / CONFIG
    if not path.is_file():
        raise MissingFileError(f"{folder} is not a run folder: it has no {CONFIG}")
    try:
        document = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise DamagedFileError(f"{path} is damaged: it is not plain YAML") from error
    require_format(path, document, "config", VERSION)
    return {key: value for key, value in document.items() if key not in ("format", "version")}
