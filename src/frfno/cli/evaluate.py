"""frfno evaluate checkpoint=RUN_OR_FILE [out=FOLDER] [key=value ...]

Scores a run folder, a checkpoint or shipped weights with the config stored in it. Useful keys:

  labels=paper|accurate           the kind of truth to score against
  resolution.evaluate=[33,257]    the grids
  evaluation.split=validation     or test, or fresh for new draws
  evaluation.rollout=4            also apply the model four times, against the truth at 4T
  evaluation.nodes=49             run the network on a coarser grid, and interpolate
  data.test_alpha=[0.9,1]         other test orders; data.test_s likewise
  experiment=near_integer         what a preset changes about the data and the grids
  data.file=PAIRS                 the held-out part of your own pairs
  model.padding=proportional      the same Fourier weights under the other padding
  paths.data=FOLDER               the label cache
  trust_paths=true                take those two from a file of weights too, as from a run folder
"""

import copy
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from frfno.cli import compose
from frfno.cli.plugins import load_plugin
from frfno.data.plan import plan
from frfno.equations import describe
from frfno.evaluation import record
from frfno.evaluation.run_folder import CONFIG, new_folder, read_config
from frfno.evaluation.tables import run_table
from frfno.settings.base import flatten
from frfno.settings.run import upgraded
from frfno.surrogate.loading import load, locate
from frfno.training.config import check
from frfno.training.devices import claim_device


def run(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        return print(__doc__)
    source = compose.pop(arguments, "checkpoint")
    out = compose.pop(arguments, "out") or compose.pop(arguments, "hydra.run.dir")
    if source is None:
        raise ValueError("checkpoint is missing: pass checkpoint=RUN_OR_FILE")
    outputs = compose.pop(arguments, "paths.outputs") or "outputs"
    folder = Path(out or new_folder(outputs, "_evaluation")).expanduser()
    run_table(evaluate(source, arguments, folder)).show()
    return print(f"The results are in {folder}")


def evaluate(source: str | Path, arguments: Sequence[str], folder: Path) -> dict[str, Any]:
    if (folder / CONFIG).exists():
        raise ValueError(f"out={folder} holds a run, whose results would be lost: use a new folder")
    load_plugin(compose.pop(list(arguments), "plugin"))
    surrogate = load(source)
    equation = describe(surrogate.equation)
    stored = upgraded(surrogate.config or compose.fresh([f"equation={equation['name']}"]))
    own = {"equation": equation, "model": {"name": surrogate.name, **surrogate.options}}
    own["trainer"] = stored["trainer"] | {"accelerator": "auto", "threads": None}  # this machine
    arguments = list(arguments)
    stored = _with_confirmed_paths(stored, source, arguments)
    if (experiment := compose.pop(arguments, "experiment")) is not None:
        arguments = _test_settings(experiment) + arguments
    settings = check(compose.amended(stored | own, arguments))
    if (settings.model.name, describe(settings.equation.build())) != (surrogate.name, equation):
        raise ValueError("the model and equation are the checkpoint's: leave their settings out")
    if settings.data.snapshots > 1 and not surrogate.timed:
        raise ValueError("this model answers only at its horizon: leave data.snapshots out")
    device = claim_device(settings.trainer)
    surrogate = surrogate.with_options(settings.model.parameters).to(device)
    return record.evaluate(surrogate, plan(settings, device), settings, folder)


def _with_confirmed_paths(
    stored: dict[str, Any], source: str | Path, arguments: list[str]
) -> dict[str, Any]:
    """Weights do not choose what is read or written.

    A path that they hold counts if the user confirms it, or if they lie in a run folder whose
    config.yaml, which `resume` follows too, states the same.
    """
    trusted = (compose.pop(arguments, "trust_paths") or "false").lower()
    if trusted not in ("true", "false"):
        raise ValueError(f"trust_paths={trusted} is not allowed: give true or false")
    if trusted == "true":
        return stored
    run, stored = locate(source).resolve().parent.parent, copy.deepcopy(stored)
    stated = dict(flatten(read_config(run))) if (run / CONFIG).is_file() else {}
    typed = {argument.partition("=")[0].lstrip("+") for argument in arguments}
    for key, value in list(flatten(stored)):
        if value is None or key in typed or stated.get(key) == value:
            continue
        if key == "paths.data":
            stored["paths"]["data"] = compose.fresh([])["paths"]["data"]
        elif key in ("data.file", "data.test_file"):
            raise ValueError(
                f"checkpoint={source} names {value!r} as its {key}, and weights do not choose what "
                f"is read: give {key}=FILE yourself, or confirm that one with trust_paths=true"
            )
    return stored


def _test_settings(experiment: str) -> list[str]:
    """What a preset changes about the labels that a model is scored on, as overrides."""
    default = dict(flatten(compose.fresh([])))
    return [
        f"{key}={json.dumps(value)}"
        for key, value in flatten(compose.fresh([f"experiment={experiment}"]))
        if key.startswith(("data.", "labels.", "resolution.", "evaluation."))
        and value != default[key]
    ]
