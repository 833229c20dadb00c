"""Turning command-line arguments into a plain config, fresh or on top of a stored one."""

import copy
import functools
import re
import secrets
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from frfno.cli import structured
from frfno.cli.errors import describe
from frfno.cli.options import unquoted
from frfno.cli.plugins import load_plugin
from frfno.evaluation.run_folder import CONFIG, read_config
from frfno.formulas.spelling import nearest
from frfno.settings.base import flatten
from frfno.settings.run import Settings, upgraded
from frfno.surrogate.loading import LAST_CHECKPOINT, load, shipped
from frfno.surrogate.models import MODELS

_PACKAGED = Path(__file__).parents[1] / "conf"
CONF = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "conf"

PATH_KEYS = (
    "checkpoint",
    "resume",
    "plugin",
    "data.file",
    "data.test_file",
    "paths.data",
    "paths.outputs",
)
_TEXT_KEYS = (*PATH_KEYS, "notes", "data.axes")
_PLUS = "-plus"  # for the + of a wall such as x+, which Hydra takes in no key
_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")

# Keeps apart the folders of launches in the same second.
OmegaConf.register_new_resolver("token", lambda: secrets.token_hex(2), use_cache=True, replace=True)
OmegaConf.register_new_resolver("equal", lambda a, b: a == b, replace=True)
OmegaConf.register_new_resolver("either", lambda a, b: b if a is None else a, replace=True)


def pop(arguments: list[str], key: str) -> str | None:
    """Remove `key=value` from the arguments, and return the value."""
    found = [a for a in arguments if a.lstrip("+").startswith(f"{key}=")]
    for argument in found:
        arguments.remove(argument)
    value = unquoted(found[-1].partition("=")[2]) if found else "null"
    return None if value == "null" else value


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Quote texts, which Hydra's grammar would otherwise split, and name presets by number."""
    result = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if equals and key.lstrip("+") in _TEXT_KEYS + _FOLDER_KEYS and value != "null":
            value = _quoted(unquoted(value), text=key.lstrip("+") in _TEXT_KEYS)
        elif equals and structured.is_structured(key):
            key, value = (
                key[:1] + key[1:].replace("+.", f"{_PLUS}.").replace("+equation", "equation"),
                ",".join(map(_choice, structured.pieces(value))),
            )
            key = key.removesuffix("+") + _PLUS * key.endswith("+")
        elif key == "resolution":
            value = ",".join(f"train{v}" if v.isdigit() else v for v in value.split(","))
        elif key == "dimension":
            value = ",".join(f"{v}d" if v.isdigit() else v for v in value.split(","))
        result.append((_forced(key) if equals else key) + equals + value)
    return result


def _quoted(value: str, *, text: bool) -> str:
    if text:  # and not an interpolation
        value = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + m[2].replace("'", "\\'"), value) + "'"


def _choice(value: str) -> str:
    """One value of a sweep. Numbers, words and Hydra's own sweeps go as they are."""
    own = re.fullmatch(
        r"[\w.+-]*|\[[a-z, ]*\]|(range|choice|interval|tag)\(.*\)|\$\{[\w.]+\}", value, re.ASCII
    )
    return value if own else _quoted(unquoted(value), text=True)


def _decoded(value: Any) -> Any:
    """What went through Hydra as text, or under a key that it can spell."""
    if isinstance(value, dict):
        return {re.sub(f"{_PLUS}$", "+", key): _decoded(item) for key, item in value.items()}
    return structured.parsed(value) if isinstance(value, str) else value


def sized(arguments: Sequence[str]) -> list[str]:
    """The arguments, with the grids and budgets that suit `equation.ndim`, and labels that do."""
    ndim = pop(list(arguments), "equation.ndim")
    wanted = ndim in ("0", "1", "3") and pop(list(arguments), "dimension") is None
    accurate = _beyond_the_paper(arguments) and pop(list(arguments), "labels") is None
    return [f"dimension={ndim}"] * wanted + ["labels=accurate"] * accurate + list(arguments)


def _beyond_the_paper(arguments: Sequence[str]) -> bool:
    """Whether they ask for something that the paper's scheme cannot solve."""

    def given(key: str) -> str:
        return pop(list(arguments), key) or ""

    alphas = re.findall(
        r"\d*\.?\d+(?:e-?\d+)?", f"{given('data.alpha')} {given('data.test_alpha')}"
    )
    return (
        any(given(f"equation.{key}") for key in ("region", "memory", "tempering", "time_order"))
        or "two_grid" in given("model")
        or bool(re.search("integral|stable", given("equation.operator")))
        or any(float(alpha) > 1 for alpha in alphas)
    )


def _forced(key: str) -> str:
    """Let a key that the YAML may lack through with or without "+": the settings check it."""
    bare = key.lstrip("+")
    if bare.startswith(("~", "-", "hydra")) or {"/", "@"} & set(bare) or (CONF / bare).is_dir():
        return key
    if bare in _always_there():
        return bare
    return key if key != bare and "." not in bare else f"++{bare}"  # "+name" may be a user's group


@functools.cache
def _always_there() -> set[str]:
    return set(dict(flatten(yaml.safe_load((CONF / "config.yaml").read_text()))))


def offer_models(arguments: Sequence[str], search: Sequence[str]) -> None:
    """Make each registered model that has no YAML a choice of the group `model`."""
    if (plugin := pop(list(arguments), "plugin")) is not None:
        load_plugin(_found(plugin, search))
    for name, model in MODELS.items():
        if not any(
            Path(folder, "model", f"{name}.yaml").is_file() for folder in (str(CONF), *search)
        ):
            node = {"model": {"name": name, **model.options}}
            ConfigStore.instance().store(name, node, "model", "_global_")


def _found(plugin: str, search: Sequence[str]) -> str:
    candidates = [Path(folder, plugin).expanduser() for folder in (".", *search)]
    return str(next((c for c in candidates if c.is_file()), plugin))


def config_dirs(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The arguments without --config-dir, and its folders."""
    overrides, search = [], []
    remaining = iter(arguments)
    for argument in remaining:
        flag, _, value = argument.partition("=")
        if flag in ("--config-dir", "-cd"):
            search.append(str(Path(value or next(remaining, ".")).resolve()))
        else:
            overrides.append(argument)
    return overrides, search


def plain(config: DictConfig, search: Sequence[str] = ()) -> dict[str, Any]:
    """Resolve a composed config, and import its plugin, which may lie beside its YAML."""
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    resolved.pop("hydra", None)
    known = _always_there()
    for key, _ in flatten({name: resolved.pop(name, {}) for name in ("backbone", "recipe")}):
        if key not in known:  # these two only feed other keys, and have done so by now
            raise ValueError(f"{key} is not a setting.{nearest(key, known)}")
    _join_loggers(resolved["logger"])
    equation = resolved["equation"]
    equation.update({key: _decoded(equation[key]) for key in structured.KEYS if key in equation})
    if resolved["plugin"] is not None:
        resolved["plugin"] = _found(str(resolved["plugin"]), search)
        load_plugin(resolved["plugin"])
    return resolved


def _join_loggers(logger: dict[str, Any]) -> None:
    """Each logger's YAML overwrites `name`, and adds itself to `chosen`."""
    if len(chosen := logger.pop("chosen", {})) > 1:
        logger["name"] = list(chosen)


def fresh(arguments: Sequence[str]) -> dict[str, Any]:
    """The config that `frfno train` would run for these arguments, as plain values."""
    overrides, search = config_dirs(arguments)
    offer_models(overrides, search)
    if search:
        paths = ",".join(for_hydra([f"plugin=file://{p}"])[0].partition("=")[2] for p in search)
        overrides.append(f"hydra.searchpath=[{paths}]")
    outer = GlobalHydra.instance().hydra  # set if the caller is a Hydra application itself
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return plain(compose("config", for_hydra(sized(overrides))), search)
    except HydraException as error:
        raise ValueError(describe(error)) from None
    finally:
        GlobalHydra.instance().hydra = outer


def resumed(folder: Path, arguments: list[str]) -> tuple[dict[str, Any], Path]:
    """The config with which to continue a run, and its folder."""
    if folder.is_file() and folder.name in (LAST_CHECKPOINT.name, CONFIG):
        folder = folder.parent if folder.name == CONFIG else folder.resolve().parents[1]
    if (experiment := pop(arguments, "experiment")) is not None:
        print(f"Resuming with the stored config, not experiment={experiment}", file=sys.stderr)
    return amended(read_config(folder), arguments), folder.resolve()


def inheriting(arguments: list[str]) -> list[str]:
    """The arguments, after what a fine-tuning takes from its checkpoint unless it is given."""
    if (source := pop(list(arguments), "checkpoint")) is None:
        return arguments
    load_plugin(pop(list(arguments), "plugin"))
    if pop(list(arguments), "model") == "duhamel" and source in shipped():
        arguments = [*arguments, f"checkpoint=duhamel/{source}"]
        source = f"duhamel/{source}"
    surrogate = load(source)
    equation = surrogate.describe()["equation"]
    taken = {
        "model": surrogate.name,
        "equation": equation.pop("name"),
        "ablation": surrogate.ablation,
    }
    taken |= {f"model.{key}": value for key, value in surrogate.options.items()}
    taken |= {
        key: value for key, value in flatten(equation, "equation.") if value not in (None, {})
    }
    if surrogate.config:
        stored = Settings.of(upgraded(surrogate.config))
        taken |= {"labels": stored.labels.kind, "data.snapshots": stored.data.snapshots}
        taken["optimizer.lr"] = stored.optimizer.lr / 10
    if any("${" in str(value) for value in taken.values()):
        raise ValueError(f"checkpoint={source} holds an interpolation, which is never resolved")
    given = {argument.partition("=")[0].lstrip("+") for argument in arguments}
    shown = {key: "null" if value is None else value for key, value in taken.items()}
    return [f"{key}={value}" for key, value in shown.items() if key not in given] + arguments


def amended(stored: Mapping[str, Any], arguments: Sequence[str]) -> dict[str, Any]:
    """A stored config with overrides. It is never resolved, and its plugin is never imported."""
    config = copy.deepcopy(upgraded(stored))
    arguments = [a for a in arguments if not a.startswith("hydra")]
    for key in _TEXT_KEYS:
        if (path := pop(arguments, key)) is not None or key == "plugin":
            _assign(config, key, path)
    load_plugin(config["plugin"])
    for override in OverridesParser.create().parse_overrides(for_hydra(arguments)):
        key, value = override.key_or_group, override.value()
        if override.is_sweep_override():
            raise ValueError(
                f"{override.input_line} is a sweep: give one value, or [a,b] for a list"
            )
        if key in ("logger", "callbacks"):
            names = value if isinstance(value, list) else [value]
            presets = [_preset(key, str(name)) for name in names]
            if key == "logger":
                config[key]["name"] = value
            else:
                config[key] = {
                    k: config[key].get(k, v) for preset in presets for k, v in preset.items()
                }
        elif key in ("trainer", "labels", "resolution"):
            preset = _preset(key, str(value))
            if value not in (config[key].get("name"), config[key].get("kind")):
                config[key].update(preset)
        elif structured.is_structured(key):
            _assign(config, key.replace(_PLUS, "+"), _decoded(value))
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
    if not isinstance(section, dict) or (last not in section and parents != ["trainer"]):
        hint = nearest(key, dict(flatten(config)))
        raise ValueError(f"{key} is not a setting of the stored run: see its config.yaml.{hint}")
    if isinstance(section.get(last), dict):
        if value != section[last].get("name"):
            raise ValueError(f"{key}={value} cannot change a stored run: leave it out")
    else:
        section[last] = value
