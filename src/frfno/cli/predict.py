"""frfno predict checkpoint=burgers u0=FILE nu=FILE_OR_NUMBER alpha=0.8 s=0.6 out=FILE

Predicts with a trained model. Set the equation's parameters as in equation.horizon=2, if the
model is free of units, as the shipped ones are.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import frfno
from frfno.cli import files, odes
from frfno.cli.options import Option, count, parse, real, times
from frfno.cli.plugins import load_plugin
from frfno.cli.structured import parsed
from frfno.equations import EQUATIONS
from frfno.equations.problem import Fields, Problem
from frfno.evaluation.metrics import relative_l2
from frfno.files.queries import Queries
from frfno.solver.requests import snapshot_times

OPTIONS = {
    "checkpoint": Option("shipped weights by name, a run folder or a file"),
    "equation": Option(
        "in place of checkpoint: any equation, by two grids and any shipped weights"
    ),
    **files.FIELDS,
    **files.ORDERS,
    **files.OUTPUTS,
    "check": Option("also solve this many of the inputs, and report the error", 0, count),
    "outside": Option("for samples that it doubts: warn, raise or solve", "warn"),
    "time": Option(
        "another time than the horizon, or a list as for snapshots",
        None,
        lambda t: times(t) if set(t) & set(",[") else real(t),
    ),
    "snapshots": Option("times, as in [0.001,0.01], or a count; adds a first axis", None, times),
    "nodes": Option(
        "run the network on this many nodes per axis; also a formula's grid", None, count
    ),
    "extra": Option("a file with the further fields that the model was trained with"),
    **files.selectors("extra"),
    **files.LAYOUT,
}
OPTIONS |= {name: replace(OPTIONS[name], default=None) for name in ("nu", "alpha", "s")}


def chosen_model(values: Mapping[str, Any], parameters: Mapping[str, Any]) -> frfno.Surrogate:
    if (source := values["checkpoint"] or values["equation"]) is None:
        raise ValueError("checkpoint must be given: pass checkpoint=… or equation=…, or see --help")
    if values["checkpoint"] is None and source in EQUATIONS:
        return frfno.load(frfno.equation(source, **parameters), values["device"])
    model = frfno.load(source, values["device"])
    if values["equation"] not in (None, model.equation.name):
        raise ValueError(
            f"checkpoint={source} is a model of {model.equation.name}, not of "
            f"equation={values['equation']}: leave one out"
        )
    return model.for_equation(frfno.equation(model.equation, **parameters))


def run(arguments: list[str]) -> None:
    values, parameters = parse(__doc__, OPTIONS, arguments, files.is_parameter)
    load_plugin(values["plugin"])
    model = chosen_model(values, files.equation_parameters(parameters))
    for name in "nu", "alpha", "s":
        values[name] = values[name] or repr(model.usual(name))
    if isinstance(values["time"], list) and values["snapshots"] is None:
        values["time"], values["snapshots"] = None, values["time"]
    horizon, at = model.equation.horizon, values["snapshots"]
    at = at if at is None else snapshot_times(at, math.inf if isinstance(at, list) else horizon)
    if values["check"]:
        model.equation.require_known("check")

    options = {key: values[key] for key in ("time", "nodes", "outside")}
    if not model.equation.ndim:
        nu, s = parsed(values["nu"]), parsed(values["s"])
        odes.answer(
            model.equation,
            values,
            lambda u0, alpha: model.predict(u0, nu, alpha, s, snapshots=at, **options),
            at,
        )
        return
    with files.open_queries(model.equation, values) as queries:
        model = model.for_equation(queries.equation)
        routes: Counter[str] = Counter()
        if not model.has_network and files.is_formula("u0", values):
            options["nodes"] = None  # it only gave the grid

        def compute(p: Problem) -> Fields:
            given = p.u0, p.nu, p.alpha, p.s
            u, info = model.predict(
                *given, snapshots=at, extra=p.extra, full_output=True, **options
            )
            routes.update(info.route)
            return u

        how = {
            "model": model.name,
            "checkpoint": Path(values["checkpoint"] or values["equation"]).name,
        }
        files.stream(
            queries, values, compute, at, how | ({"time": values["time"]} if values["time"] else {})
        )
        if model.two_grids:
            print("By " + ", ".join(f"{route}: {count}" for route, count in sorted(routes.items())))
        if values["check"]:
            last = compute if at is None else lambda p: compute(p)[-1]
            _check(queries, last, values["check"], at[-1] if at else values["time"])


def _check(
    queries: Queries, compute: Callable[[Problem], Fields], wanted: int, time: float | None
) -> None:
    equation = frfno.equation(queries.equation, horizon=time or queries.equation.horizon)
    errors = {}
    for i in np.linspace(0, queries.count - 1, min(wanted, queries.count)).round().astype(int):
        p = queries.problem(slice(int(i), int(i) + 1))
        try:
            truth = frfno.solve(equation, p.u0, p.nu, p.alpha, p.s, check_grid=False)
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
