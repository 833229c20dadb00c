"""`frfno train`: a run, a sweep, a resumed run or a fine-tuning."""

import itertools
import os
import sys
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from frfno.cli import compose
from frfno.cli.errors import describe
from frfno.cli.plugins import load_plugin
from frfno.evaluation.run_folder import CONFIG, read_config
from frfno.surrogate.loading import LAST_CHECKPOINT, load
from frfno.training import launch
from frfno.training.config import check

WORKER = [sys.executable, "-m", "frfno.cli.rank"]


def run(arguments: list[str]) -> None:
    if (folder := compose.pop(arguments, "resume")) is not None:
        return _resume(Path(folder).expanduser(), arguments)
    if (source := compose.pop(list(arguments), "checkpoint")) is not None:
        arguments = _inherited(source, arguments) + arguments
    saved = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    ordered = _overrides_first(compose.for_hydra(arguments))
    sys.argv = ["frfno train", *ordered]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and the caller words the error
    try:
        return hydra.main(str(compose.CONF), "config", version_base="1.3")(job)()
    finally:
        sys.argv = saved[0]
        if saved[1] is None:
            del os.environ["HYDRA_FULL_ERROR"]


def job(composed: DictConfig) -> None:
    """One job, in whichever process the launcher gave it."""
    runtime = HydraConfig.get()
    folder, swept = Path(runtime.runtime.output_dir), runtime.mode == RunMode.MULTIRUN
    search = [source.path for source in runtime.runtime.config_sources if source.schema == "file"]
    try:
        config = compose.plain(composed, search)
        if not swept:
            check(config)
        if swept and config["logger"].get("group", "") is None:
            config["logger"]["group"] = folder.parent.name
        if config["trainer"]["threads"] is None and "LocalLauncher" in runtime.launcher._target_:
            config["trainer"]["threads"] = runtime.launcher.cpus_per_task or 1  # all run at once
        launch.train(config, folder, WORKER)
        if launch.is_leader(config):
            print(f"The run is in {folder}")
    except Exception as error:
        if swept and (message := describe(error)):
            print(f"error in job {runtime.job.num}: {message}", file=sys.stderr)
        if swept and (number := getattr(error, "signal_number", 0)):
            print(error.args[0], file=sys.stderr)
            raise SystemExit(128 + number) from None  # or the launcher would start the next job
        raise
    finally:
        if not any(key.startswith("hydra.run.dir") for key in runtime.overrides.hydra):
            with suppress(OSError):
                folder.rmdir()  # if empty: after a refused config, or on another node


def _resume(folder: Path, arguments: list[str]) -> None:
    if folder.is_file() and folder.name in (LAST_CHECKPOINT.name, CONFIG):
        folder = folder.parent if folder.name == CONFIG else folder.resolve().parents[1]
    if (experiment := compose.pop(arguments, "experiment")) is not None:
        print(f"Resuming with the stored config, not experiment={experiment}", file=sys.stderr)
    config = compose.amended(read_config(folder), arguments)
    check(config)
    launch.train(config, folder.resolve(), WORKER)


def _inherited(source: str, arguments: list[str]) -> list[str]:
    """The settings that a fine-tuning takes from its checkpoint unless they are given."""
    load_plugin(compose.pop(list(arguments), "plugin"))
    surrogate = load(source)
    description = surrogate.describe()
    equation = description["equation"]
    settings = {"model": surrogate.name, "equation": equation.pop("name")}
    settings["ablation"] = surrogate.ablation
    settings |= {f"++model.{key}": value for key, value in surrogate.options.items()}
    settings |= {f"++equation.{key}": v for key, v in equation.items() if v is not None}
    if surrogate.config:
        settings["labels"] = surrogate.config["labels"]["kind"]
        settings["optimizer.lr"] = surrogate.config["optimizer"]["lr"] / 10
        settings["data.snapshots"] = surrogate.config["data"]["snapshots"]
    if any("${" in str(value) for value in settings.values()):
        raise ValueError(f"checkpoint={source} holds an interpolation, which is never resolved")
    given = {argument.partition("=")[0].lstrip("+") for argument in arguments}
    return [f"{key}={value}" for key, value in settings.items() if key.lstrip("+") not in given]


def _overrides_first(arguments: list[str]) -> list[str]:
    """Hydra's parser takes its overrides in one run, so gather them before any flags."""
    overrides = [a for a in arguments if not a.startswith("-") and ("=" in a or a.startswith("~"))]
    valued = {b for a, b in itertools.pairwise(arguments) if a in ("-cd", "--config-dir")}
    overrides = [a for a in overrides if a not in valued]
    return overrides + [a for a in arguments if a not in overrides]
