"""frfno solve equation=NAME u0=FILE nu=FILE_OR_NUMBER alpha=0.8 s=0.6 out=FILE

Solves the equation for each field. Set its parameters as in equation.horizon=0.06.
With formulas it needs no file:

frfno solve equation=formula equation.terms='u*(1 - u)' equation.ndim=1 u0='sin(pi*x)' nodes=65 \\
    nu=0.1 alpha=0.8 s=1 out=u.csv
"""

from typing import Any

import numpy as np

import frfno
from frfno.cli import files, odes
from frfno.cli.options import Option, count, parse, real, times
from frfno.cli.plugins import load_plugin
from frfno.cli.structured import parsed
from frfno.solver.requests import TOL, snapshot_times

_COARSE = 0.01  # see SolveInfo.unresolved
OPTIONS = {
    "equation": Option("the equation's name", "burgers"),
    **files.FIELDS,
    **files.ORDERS,
    "forcing": Option("a formula in x and t", None, parsed),
    **files.GRID,
    **files.OUTPUTS,
    "tol": Option(f"the relative error allowed in time; {TOL:g} by default", None, real),
    "snapshots": Option("times, as in [0.001,0.01], or a count; adds a first axis", None, times),
    "max_steps": Option("the most steps that a sample may take to meet tol", None, count),
    "scheme": Option("accurate or paper", "accurate"),
    "steps": Option("take so many uniform steps instead of meeting tol", None, count),
    **files.LAYOUT,
}


def run(arguments: list[str]) -> None:
    values, extra = parse(
        __doc__, files.optional_for_odes(OPTIONS, arguments), arguments, files.is_parameter
    )
    load_plugin(values["plugin"])
    equation = files.chosen_equation(values, files.equation_parameters(extra))
    equation.require_known("solve")
    settings = {
        key: values[key] for key in ("tol", "snapshots", "max_steps", "scheme", "steps", "forcing")
    }
    measured = values["scheme"] == "accurate" and values["steps"] is None
    infos: list[frfno.SolveInfo] = []

    def solve(*given: Any) -> Any:
        result = frfno.solve(*given, full_output=measured, **settings)
        if measured:
            infos.append(result[1])
        return result[0] if measured else result

    at = (
        None
        if values["snapshots"] is None
        else snapshot_times(values["snapshots"], equation.horizon)
    )
    if not equation.ndim:
        odes.answer(
            equation,
            values,
            lambda u0, alpha: solve(equation, u0, values["nu"], alpha, values["s"]),
            at,
        )
    else:
        uniform = {"scheme": values["scheme"], "steps": values["steps"] or "automatic"}
        how = {"tol": values["tol"] or TOL} if measured else uniform
        with files.open_queries(equation, values) as queries:
            files.stream(
                queries, values, lambda p: solve(p.equation, p.u0, p.nu, p.alpha, p.s), at, how
            )
    print(_summary(infos) if measured else "The error of uniform steps is not estimated.")


def _summary(infos: list[frfno.SolveInfo]) -> str:
    error, steps, unresolved = (
        np.concatenate([getattr(info, key) for info in infos])
        for key in ("error", "steps", "unresolved")
    )
    text = f"Estimated error in time: at most {error.max():.2g}, with up to {steps.max()} steps."
    if unresolved.max() > _COARSE:
        text += (
            f" The grid may be too coarse: sample {unresolved.argmax()} has "
            f"{100 * unresolved.max():.2g} % of its norm in the shortest waves. Compare "
            "with a finer one."
        )
    return text
