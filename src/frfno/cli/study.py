"""frfno study name=NAME [budget=cpu] [key=value ...]

Runs a study through the ordinary configs, skipping runs that are finished. Dotted keys, seed,
trainer and logger are passed on to every run.
"""

import shlex
from pathlib import Path

from frfno.cli import compose
from frfno.cli.evaluate import evaluate
from frfno.cli.options import Option, parse
from frfno.evaluation.tables import Table
from frfno.settings import Settings
from frfno.studies import STUDIES
from frfno.studies.harness.bench import BUDGETS, Bench
from frfno.training import launch

OPTIONS = {
    "name": Option("the study; leave it out to list them"),
    "budget": Option("full (the paper's), cpu (reduced) or toy (seconds)", "full"),
    "only": Option("the models or equations to run, as in frfno,fno; tables keep those in out", ""),
    "out": Option("the folder for the results; outputs/studies/NAME by default"),
}


def run(arguments: list[str]) -> None:
    values, overrides = parse(
        __doc__, OPTIONS, arguments, lambda key: "." in key or key in ("seed", "trainer", "logger")
    )
    name, budget = values["name"], values["budget"]
    if name is None:
        rows = [[key, str(study.__doc__), study.COST] for key, study in STUDIES.items()]
        header = ["name", "content", "rough cost on one CPU core: full, or budget=cpu"]
        return Table("frfno study name=NAME [budget=cpu]", header, rows).show()
    if name not in STUDIES:
        raise ValueError(f"name={name} is unknown: choose from {', '.join(STUDIES)}")
    if budget not in BUDGETS:
        raise ValueError(f"budget={budget} is unknown: choose from {', '.join(BUDGETS)}")
    outputs = Settings.of(compose.fresh(overrides)).paths.outputs
    out = Path(values["out"] or Path(outputs, "studies", name)).expanduser()
    bench = Bench(
        budget,
        out,
        overrides,
        [kept for kept in values["only"].strip("[]").split(",") if kept],
        compose.fresh,
        lambda settings, folder: launch.train(settings, folder),
        evaluate,
    )
    outcome = STUDIES[name].run(bench)
    shown = [argument for argument in arguments if not argument.startswith("out=")]
    bench.finish(name, shlex.join(["frfno", "study", *shown]), outcome)
    for table in outcome.tables:
        table.show()
    return print(f"The results are in {out}")
