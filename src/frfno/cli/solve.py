"""frfno solve equation=NAME u0=FILE nu=FILE_OR_NUMBER alpha=0.8 s=0.6 out=FILE

Solves the equation for each field. Set its parameters as in equation.horizon=0.06.
With formulas it needs no file:

frfno solve equation=formula equation.terms='u*(1 - u)' equation.ndim=1 u0='sin(pi*x)' nodes=65 \\
    nu=0.1 alpha=0.8 s=1 out=u.csv
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import frfno
from frfno.cli import files, odes
from frfno.cli.options import REQUIRED, Option, count, counts, parse, real, times
from frfno.cli.plugins import load_plugin
from frfno.cli.structured import parsed
from frfno.solver.requests import TOL, snapshot_times
from frfno.solver.resolution import LIMIT

OPTIONS = {
    "equation": Option("the equation's name", "burgers"),
    **files.FIELDS,
    **files.ORDERS,
    "alpha": Option(
        "a number, a file with one per sample, or a formula in x and t; or [one,each] for the "
        "components",
        REQUIRED,
    ),
    "rate0": Option(
        "∂u/∂t at the start, for an order above 1: a formula, or a file with one field"
    ),
    "forcing": Option("a formula in x and t, or a file with one field"),
    **files.GRID,
    **files.OUTPUTS,
    "tol": Option(f"the relative error allowed in time; {TOL:g} by default", None, real),
    "snapshots": Option("times, as in [0.001,0.01], or a count; adds a first axis", None, times),
    "max_steps": Option("the most steps that a sample may take to meet tol", None, count),
    "floor": Option("errors are relative to no less than this share of u's peak", None, real),
    "scheme": Option("accurate or paper", "accurate"),
    "steps": Option("take so many uniform steps instead of meeting tol", None, count),
    "coarse": Option(
        "take the steps on so many nodes, and one correction on those of u0", None, counts
    ),
    **files.LAYOUT,
}


def run(arguments: list[str]) -> None:
    values, extra = parse(
        __doc__, files.optional_for_odes(OPTIONS, arguments), arguments, files.is_parameter
    )
    load_plugin(values["plugin"])
    equation = files.chosen_equation(values, files.equation_parameters(extra))
    equation.require_known("solve")
    if equation.ndim and files.is_formula("alpha", values):
        if equation.time_order is not None:
            raise ValueError("alpha is a formula, and the equation has a time_order: leave one out")
        equation, values["alpha"] = (
            frfno.equation(equation, time_order=parsed(values["alpha"])),
            None,
        )
    keys = "tol", "snapshots", "max_steps", "floor", "scheme", "steps", "coarse", "check_grid"
    settings: Any = {key: values[key] for key in keys}
    settings |= {key: files.one_field(key, values, equation) for key in ("forcing", "rate0")}
    measured = values["scheme"] == "accurate" and values["steps"] is None
    infos: list[frfno.SolveInfo] = []

    def solve(posed: frfno.Equation, u0: Any, nu: Any, alpha: Any, s: Any, **more: Any) -> Any:
        result = frfno.solve(posed, u0, nu, alpha, s, full_output=measured, **settings, **more)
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
        chosen = automatic(values, equation, partial(solve, equation))
        with files.open_queries(equation, values) as queries:
            files.stream(
                queries,
                values,
                chosen or (lambda p: solve(p.equation, p.u0, p.nu, p.alpha, p.s)),
                at,
                how,
            )
    print(summary(infos) if measured else "The error of uniform steps is not estimated.")


def automatic(
    values: dict[str, Any], equation: frfno.Equation, solve: Callable[..., Any]
) -> Callable[[Any], Any] | None:
    """With nodes=auto, solve now, and put the grid that was chosen in the `values`."""
    if values["nodes"] != "auto":
        return None
    given = {
        k: None if values.get(k) is None else files.one_field(k, values, equation)
        for k in ("u0", "nu", "alpha", "s")
    }
    u = solve(**given, nodes="auto")
    values["nodes"] = list(u.shape[-equation.ndim :])
    print(f"Chose nodes={values['nodes']}")
    return lambda problem: torch.from_numpy(u)


def summary(infos: list[frfno.SolveInfo], what: str = "in time", steps: str = "steps") -> str:
    error, count = (
        np.concatenate([getattr(info, key) for info in infos]) for key in ("error", "steps")
    )
    text = f"Estimated error {what}: at most {error.max():.2g}, with up to {count.max()} {steps}."
    if (
        infos[0].grid_error is not None
        and (space := np.concatenate([i.grid_error for i in infos])).any()
    ):
        text += f" In space: about {space.max():.2g}."
        text += f" The grid may be too coarse for sample {space.argmax()}." * bool(
            space.max() > LIMIT
        )
    return text
