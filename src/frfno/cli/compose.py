"""Turning command-line arguments into a plain config, fresh or on top of a stored one."""

import copy
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from frfno.cli.options import unquoted
from frfno.cli.plugins import load_plugin

_PACKAGED = Path(__file__).parents[1] / "conf"
CONF = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "conf"

PATH_KEYS = ("checkpoint", "resume", "plugin", "data.file", "paths.data", "paths.outputs")
_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")

# Keeps apart the folders of launches in the same second.
OmegaConf.register_new_resolver("token", lambda: secrets.token_hex(2), use_cache=True, replace=True)
OmegaConf.register_new_resolver("equal", lambda a, b: a == b, replace=True)


def pop(arguments: list[str], key: str) -> str | None:
    """Remove `key=value` from the arguments, and return the value."""
    found = [a for a in arguments if a.lstrip("+").startswith(f"{key}=")]
    for argument in found:
        arguments.remove(argument)
    value = unquoted(found[-1].partition("=")[2]) if found else "null"
    return None if value == "null" else value


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Quote paths, which Hydra's grammar would otherwise split, and name presets by number."""
    result = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if equals and key.lstrip("+") in PATH_KEYS + _FOLDER_KEYS and value != "null":
            value = unquoted(value)
            if key.lstrip("+") in PATH_KEYS:
                value = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)  # text, not an interpolation
            value = (
                "'"
                + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + m[2].replace("'", "\\'"), value)
                + "'"
            )
        elif key == "resolution":
            value = ",".join(f"train{v}" if v.isdigit() else v for v in value.split(","))
        result.append(key + equals + value)
    return result


def plain(config: DictConfig, search: Sequence[str] = ()) -> dict[str, Any]:
    """Resolve a composed config, and import its plugin, which may lie beside its YAML."""
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    for section in ("hydra", "backbone", "recipe"):  # these have done their work by now
        resolved.pop(section, None)
    if (plugin := resolved["plugin"]) is not None:
        candidates = [Path(folder, str(plugin)).expanduser() for folder in (".", *search)]
        resolved["plugin"] = str(next((c for c in candidates if c.is_file()), plugin))
        load_plugin(resolved["plugin"])
    return resolved


def fresh(arguments: Sequence[str]) -> dict[str, Any]:
    """The config that `frfno train` would run for these arguments."""
    overrides, search = [], []
    remaining = iter(arguments)
    for argument in remaining:
        flag, _, value = argument.partition("=")
        if flag in ("--config-dir", "-cd"):
            search.append(str(Path(value or next(remaining, ".")).resolve()))
        else:
            overrides.append(argument)
    if search:
        paths = ",".join(for_hydra([f"plugin=file://{p}"])[0].partition("=")[2] for p in search)
        overrides.append(f"hydra.searchpath=[{paths}]")
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose("config", for_hydra(overrides)), search)


def amended(stored: Mapping[str, Any], arguments: Sequence[str]) -> dict[str, Any]:
    """A stored config with overrides. It is never resolved, and its plugin is never imported."""
    config = copy.deepcopy(dict(stored))
    arguments = [a for a in arguments if not a.startswith("hydra")]
    for key in PATH_KEYS:
        if (path := pop(arguments, key)) is not None or key == "plugin":
            _assign(config, key, path)
    load_plugin(config["plugin"])
    for override in OverridesParser.create().parse_overrides(for_hydra(arguments)):
        key, value = override.key_or_group, override.value()
        if override.is_sweep_override():
            raise ValueError(
                f"{override.input_line} is a sweep: give one value, or [a,b] for a list"
            )
        if key in ("trainer", "logger", "labels", "resolution"):
            preset = _preset(key, str(value))
            if value not in (config[key].get("name"), config[key].get("kind")):
                config[key].update(preset)
        else:
            _assign(config, key, value)
    return config


def _preset(group: str, name: str) -> dict[str, Any]:
    options = {path.stem: path for path in sorted((CONF / group).glob("*.yaml"))}
    if name not in options:
        raise ValueError(f"{group}={name} is unknown: choose from {', '.join(options)}")
    return yaml.safe_load(options[name].read_text()) or {}


def _assign(config: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    section: Any = config
    for parent in parents:
        section = section.get(parent) if isinstance(section, dict) else None
    if not isinstance(section, dict) or last not in section:
        raise ValueError(f"{key} is not a setting of the stored run: see its config.yaml")
    if isinstance(section[last], dict):
        if value != section[last].get("name"):
            raise ValueError(f"{key}={value} cannot change a stored run: leave it out")
    else:
        section[last] = value
