"""`metrics.json`: a run's results with what is needed to trust them."""

import json
import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from frfno.data.plan import Plan
from frfno.equations import describe
from frfno.evaluation import figures, scoring
from frfno.evaluation.run_folder import METRICS
from frfno.files.storage import DamagedFileError, require_format, write_json
from frfno.settings import Config, Settings
from frfno.surrogate.surrogate import Surrogate
from frfno.version import __version__

VERSION = 1


def hardware(device: torch.device) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    found = {"cpu": processor, "cores": os.cpu_count(), "threads": torch.get_num_threads()}
    if preloaded := os.environ.get("LD_PRELOAD"):  # an allocator or BLAS shim changes timings
        found["preloaded"] = Path(preloaded).name
    return {
        **found,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
    }


def stamp(kind: str) -> dict[str, Any]:
    """The format and software versions that head every results file."""
    versions = {name: metadata.version(name) for name in ("torch", "lightning", "numpy")}
    software = {"frfno": __version__, "python": platform.python_version(), **versions}
    return {"format": f"frfno-{kind}", "version": VERSION, "versions": software}


def evaluate(
    surrogate: Surrogate, plan: Plan, config: Config, folder: Path, **extra: Any
) -> dict[str, Any]:
    """Score a surrogate, and write its figures and `metrics.json` into `folder`."""
    settings = Settings.of(config)
    scores, example = scoring.score(surrogate, plan, settings.evaluation)
    record = {
        **stamp("metrics"),
        "equation": describe(surrogate.equation),
        "model": surrogate.name,
        "ablation": surrogate.ablation,
        **scores,
        **extra,
        **surrogate.provenance,
        "config": settings.plain(),
    }
    figures.comparison(folder / "fields.png", example)
    figures.phase(folder / "phase.png", {surrogate.name: record}, surrogate.options.get("modes"))
    write_json(folder / METRICS, record)  # last, since it marks a run as finished
    return record


def read_metrics(path: Path, kind: str = "metrics") -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedFileError(f"{path} is damaged or cut short ({error})") from error
    require_format(path, record, kind, VERSION)
    return record
