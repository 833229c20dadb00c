"""`frfno train`: a run, a sweep, a resumed run or a fine-tuning."""

import itertools
import math
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from frfno.cli import compose
from frfno.cli.errors import describe
from frfno.evaluation.run_folder import FAILURE
from frfno.files.storage import write_bytes
from frfno.settings import Settings
from frfno.settings.training import TrainerSettings
from frfno.training import launch, sharing
from frfno.training.callbacks import DivergedError
from frfno.training.config import check
from frfno.training.preemption import requeueable

WORKER = launch.WORKER


def run(arguments: list[str]) -> None:
    if (folder := compose.pop(arguments, "resume")) is not None:
        config, place = compose.resumed(Path(folder).expanduser(), arguments)
        launch.train(check(config), place)
        return
    arguments = compose.inheriting(arguments)
    compose.offer_models(*compose.config_dirs(arguments))
    saved = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    ordered = _overrides_first(compose.for_hydra(compose.sized(arguments)))
    sys.argv = ["frfno train", *ordered]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and the caller words the error

    gpus = sharing.allowed_gpus()  # here, as submitit hides them from its jobs

    def task(composed: DictConfig) -> float:
        return job(composed, ordered, gpus)

    try:
        hydra.main(str(compose.CONF), "config", version_base="1.3")(task)()
    finally:
        sys.argv = saved[0]
        if saved[1] is None:
            del os.environ["HYDRA_FULL_ERROR"]


def job(composed: DictConfig, typed: Sequence[str] = (), gpus: Sequence[str] = ()) -> float:
    """One job, in whichever process the launcher gave it. Returns its validation error in %.

    Args:
        typed: The command line.
        gpus: Those that the command may use on the machine where it was typed.
    """
    runtime = HydraConfig.get()
    folder, swept = Path(runtime.runtime.output_dir), runtime.mode == RunMode.MULTIRUN
    search = [source.path for source in runtime.runtime.config_sources if source.schema == "file"]
    try:
        config = compose.plain(composed, search)
        settings = Settings.of(config) if swept else check(config)
        if swept:
            logger = settings.logger
            logger.group = logger.group or os.environ.get("WANDB_RUN_GROUP", folder.parent.name)
            logger.variant = _variant(runtime.overrides.task, typed) or f"job {runtime.job.num}"
        if settings.trainer.threads is None and "LocalLauncher" in runtime.launcher._target_:
            settings.trainer.threads = runtime.launcher.cpus_per_task or 1  # all run at once
        with ExitStack() as stack:
            mine: list[str] = []
            if swept and (count := _gpus_wanted(settings.trainer, runtime.launcher, len(gpus))):
                locks, name = Path(runtime.sweep.dir, ".gpus"), f"job {runtime.job.num}"
                mine = stack.enter_context(sharing.lease(gpus, count, locks, name))
            record = requeueable(partial(launch.train, settings, folder, leased=len(mine)))
        if record is None:
            return math.nan
        print(f"The run is in {folder}")
        return record["validation_percent"]
    except Exception as error:
        if swept and (message := describe(error)):
            print(f"error in job {runtime.job.num}: {message}", file=sys.stderr)
            with suppress(OSError):  # so that a report lists a job whose settings were refused
                write_bytes(folder / FAILURE, f"{message}\n".encode())
        if swept and (number := getattr(error, "signal_number", 0)):
            print(error.args[0], file=sys.stderr)
            raise SystemExit(128 + number) from None  # or the launcher would start the next job
        if isinstance(error, DivergedError) and "BasicSweeper" not in runtime.sweeper._target_:
            return math.inf  # a search learns from it, and goes on
        raise
    finally:
        if not any(key.startswith("hydra.run.dir") for key in runtime.overrides.hydra):
            with suppress(OSError):
                folder.rmdir()  # if empty: after a refused config, or on another node


def _gpus_wanted(trainer: TrainerSettings, launcher: DictConfig, allowed: int) -> int:
    """How many GPUs a job takes for itself, if the launcher runs jobs at once on this machine."""
    at_once = launcher._target_.endswith(("LocalLauncher", "JoblibLauncher"))
    asked = launcher.get("gpus_per_node")
    if not at_once or not allowed or trainer.accelerator == "cpu" or asked == 0:
        return 0
    return (asked or allowed) if trainer.devices == "auto" else max(asked or 0, trainer.devices)


def _variant(overrides: Sequence[str], typed: Sequence[str]) -> str:
    """Those of a job's overrides that the command line did not fix for the whole sweep."""
    given = [a for a in compose.config_dirs(typed)[0] if "=" in a and not a.startswith("-")]
    parsed = OverridesParser.create().parse_overrides(given)
    fixed = {override.key_or_group for override in parsed if not override.is_sweep_override()}
    bare = [override.lstrip("+") for override in overrides]
    return " ".join(o for o in bare if "=" in o and o.partition("=")[0] not in fixed)


def _overrides_first(arguments: list[str]) -> list[str]:
    """Hydra's parser takes its overrides in one run, so gather them before any flags."""
    overrides = [a for a in arguments if not a.startswith("-") and ("=" in a or a.startswith("~"))]
    valued = {b for a, b in itertools.pairwise(arguments) if a in ("-cd", "--config-dir")}
    overrides = [a for a in overrides if a not in valued]
    return overrides + [a for a in arguments if a not in overrides]
