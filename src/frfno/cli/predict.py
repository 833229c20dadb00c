"""frfno predict checkpoint=burgers u0=FILE nu=FILE_OR_NUMBER alpha=0.8 s=0.6 out=FILE

Predicts the final field for each input with a trained model.
"""

import warnings
from collections.abc import Callable

import numpy as np

import frfno
from frfno.cli import files
from frfno.cli.options import REQUIRED, Option, count, parse, real
from frfno.cli.plugins import load_plugin
from frfno.equations.problem import Fields, Problem
from frfno.evaluation.metrics import relative_l2
from frfno.files.queries import Queries

OPTIONS = {
    "checkpoint": Option("shipped weights by name, a run folder or a file", REQUIRED),
    **files.FIELDS,
    **files.ORDERS,
    **files.OUTPUTS,
    "check": Option("also solve this many of the inputs, and report the error", 0, count),
    "outside": Option("for samples outside the trained ranges: warn, raise or solve", "warn"),
    "time": Option("the time, for a space-time model", None, real),
    "nodes": Option("run the network on this many nodes per axis, and interpolate", None, count),
    **files.LAYOUT,
}


def run(arguments: list[str]) -> None:
    values, _ = parse(__doc__, OPTIONS, arguments)
    load_plugin(values["plugin"])
    model = frfno.load(values["checkpoint"], values["device"])

    def compute(p: Problem) -> Fields:
        return model.predict(
            p.u0, p.nu, p.alpha, p.s, **{k: values[k] for k in ("time", "nodes", "outside")}
        )

    with files.open_queries(model.equation, values) as queries:
        files.stream(queries, values, compute)
        if values["check"]:
            _check(queries, compute, values["check"], values["time"])


def _check(
    queries: Queries, compute: Callable[[Problem], Fields], wanted: int, time: float | None
) -> None:
    equation = frfno.equation(queries.equation, horizon=time or queries.equation.horizon)
    errors = {}
    for i in np.linspace(0, queries.count - 1, min(wanted, queries.count)).round().astype(int):
        p = queries.problem(slice(int(i), int(i) + 1))
        try:
            truth = frfno.solve(equation, p.u0, p.nu, p.alpha, p.s)
        except frfno.UnstableError as error:
            raise frfno.UnstableError(error.reason, int(i)) from None
        if not truth.flatten(2).any(2).all():
            print(f"Sample {i} has a zero solution, so no relative error.")
            continue
        with warnings.catch_warnings(action="ignore"):  # they were given with the predictions
            errors[i] = 100 * float(relative_l2(compute(p), truth))
    if errors:
        worst = max(errors, key=errors.__getitem__)
        print(
            f"Check against the accurate solver on {len(errors)} of {queries.count} sample(s): "
            f"mean error {np.mean(list(errors.values())):.3g} %, largest {errors[worst]:.3g} % "
            f"(sample {worst}). The solver ran on your grid, so on a coarse one some of this is "
            "its own."
        )
