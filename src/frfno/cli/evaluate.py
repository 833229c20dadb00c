"""frfno evaluate checkpoint=RUN_OR_FILE [out=FOLDER] [key=value ...]

Scores a run folder, a checkpoint or shipped weights with the config stored in it. Useful keys:

  labels=paper|accurate           the kind of truth to score against
  resolution.evaluate=[33,257]    the grids
  evaluation.split=validation     or test, or fresh for new draws
  evaluation.rollout=4            also apply the model four times, against the truth at 4T
  data.test_alpha=[0.9,1]         other test orders; data.test_s likewise
  data.file=PAIRS                 the held-out part of your own pairs
  paths.data=FOLDER               the label cache
"""

import secrets
import time
from pathlib import Path

from frfno.cli import compose
from frfno.data.plan import plan
from frfno.equations import describe
from frfno.evaluation.record import evaluate
from frfno.evaluation.tables import run_table
from frfno.surrogate.loading import load
from frfno.training.config import check
from frfno.training.devices import claim_device


def run(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        return print(__doc__)
    source = compose.pop(arguments, "checkpoint")
    out = compose.pop(arguments, "out") or compose.pop(arguments, "hydra.run.dir")
    if source is None:
        raise ValueError("checkpoint is missing: pass checkpoint=RUN_OR_FILE")
    compose.load_plugin(compose.pop(list(arguments), "plugin"))
    surrogate = load(source)
    name = surrogate.equation.name
    stored = surrogate.config or compose.fresh([f"equation={name}", f"model={surrogate.name}"])
    # Where and on what a run was trained does not bind its evaluation.
    here = {"trainer": stored["trainer"] | {"accelerator": "auto", "threads": None}}
    config = compose.amended({**stored, **here, "equation": describe(surrogate.equation)}, arguments)
    if (config["model"], config["equation"]) != (stored["model"], describe(surrogate.equation)):
        raise ValueError("the model and equation are the checkpoint's: leave their settings out")
    if config["data"]["snapshots"] > 1 and not surrogate.timed:
        raise ValueError("this model answers only at its horizon: leave data.snapshots out")
    check(config)
    device = claim_device(config)
    stamp = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(2)}_evaluation"
    folder = Path(out or Path(config["paths"]["outputs"], stamp)).expanduser()
    if (folder / "config.yaml").exists():
        raise ValueError(f"out={folder} holds a run, whose results would be lost: use a new folder")
    run_table(evaluate(surrogate.to(device), plan(config, device), config, folder)).show()
    return print(f"The results are in {folder}")
