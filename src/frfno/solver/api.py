"""`frfno.solve` and `frfno.propagate`."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch

from frfno import equations
from frfno.equations import Equation
from frfno.equations.arguments import Array, make_problem, require
from frfno.equations.problem import Problem
from frfno.numerics.propagator import linear_operator, require_dissipative
from frfno.solver import requests, uniform
from frfno.solver.forcing import Forcing
from frfno.solver.linear import base_field
from frfno.solver.report import AccuracyWarning, SolveInfo, missed, unresolved
from frfno.solver.requests import MAX_STEPS, TOL, require_count
from frfno.solver.schemes import scheme_named


def solve(
    equation: str | Equation,
    u0: Array,
    nu: Array,
    alpha: Array,
    s: Array,
    *,
    tol: float | None = TOL,
    snapshots: int | Sequence[float] | None = None,
    forcing: Array | Callable[[float], Array] | None = None,
    breakpoints: Sequence[float] | None = None,
    max_steps: int | None = None,
    full_output: bool = False,
    scheme: str = "accurate",
    steps: int | None = None,
) -> Array:
    """Solve D_t^α u = -ν (-Δ)^s u - J u + N(u) + f up to the equation's horizon.

    The result has the dtype and device of `u0`, and is not differentiable.

    Args:
        u0: The initial field, ([batch,] [component,] x, y[, z]), with its zero walls if any.
        nu: The positive coefficient: a number, one per sample, or a field.
        alpha: The order in time, in (0, 1]: a number, or one per sample.
        s: The order in space, likewise.
        tol: The relative L2 error allowed to the time integration, for each sample and component
            at every snapshot. It says nothing of the grid: see `SolveInfo.unresolved`.
        snapshots: Times in [0, horizon], or a count n for the times T/n, …, T.
        forcing: f, as a field or as a function of time that returns one.
        breakpoints: Times at which the forcing jumps. Most are found without this.
        max_steps: The most steps that a sample may take to meet `tol`; 10,000 by default.
        full_output: Return a `SolveInfo` as well.
        scheme: "accurate", or "paper" for the published first-order scheme on uniform steps.
        steps: Take exactly this many uniform steps instead of meeting `tol`.

    Returns:
        u(T) in the form of `u0`. With `snapshots`, time is an added first axis.

    Raises:
        UnstableError: If a sample blows up, or goes unstable with the given `steps`.

    Warns:
        AccuracyWarning: If `tol` was not met, or uniform steps are found to be far too few.
    """
    method = scheme_named(scheme)
    require_count("steps", steps)
    require_count("max_steps", max_steps, 4)
    problem, restore = make_problem(equations.equation(equation), u0, nu, alpha, s)
    horizon = problem.equation.horizon
    times = requests.snapshot_times(snapshots, horizon)
    _require_dissipative(problem)
    source = None if forcing is None else Forcing(problem, forcing)
    jumps = (
        [] if breakpoints is None else requests.checked_times("breakpoints", breakpoints, horizon)
    )
    if method.accurate and steps is None:
        from frfno.solver.methods import integrate  # loads numba

        tol = requests.checked_tolerance(TOL if tol is None else tol, problem.u0.dtype)
        max_steps = int(max_steps or MAX_STEPS)
        found = integrate(problem, times, tol, max_steps, source, jumps)
        u, error, taken = problem.grid.embed(found.u), found.error, found.steps
        complaint = missed(error, taken, tol, max_steps)
    else:
        given = {"tol": None if tol is TOL else tol, "max_steps": max_steps, "breakpoints": jumps}
        if unused := [name for name, value in given.items() if value not in (None, [])]:
            fixed = f"steps={steps}" if method.accurate else f"scheme={scheme!r}"
            raise ValueError(
                f"{unused[0]} has no effect with {fixed}, which takes uniform steps: leave one out"
            )
        at = requests.on_steps(times, horizon, steps)
        made = uniform.integrate(
            problem, method, steps, retry=steps is None, times=at, forcing=source
        )
        u, taken = made.u, made.steps.numpy()
        error, complaint = uniform.audit(
            problem, method, made, times, source, everything=full_output
        )
    if complaint:
        warnings.warn(complaint, AccuracyWarning, stacklevel=2)
    result = restore(u[0] if snapshots is None else u)
    if not full_output:
        return result
    shares = unresolved(problem.grid, problem.grid.interior(u.detach())).double().cpu().numpy()
    return result, SolveInfo(np.maximum(error, torch.finfo(u.dtype).eps), taken, shares)


def propagate(
    equation: str | Equation,
    u0: Array,
    nu: Array,
    alpha: Array,
    s: Array,
    *,
    steps: int | None = None,
    time: Array | None = None,
) -> Array:
    """The exact Mittag-Leffler response of the equation without N, and with ν at its mean.

    It is differentiable in `u0`, `nu`, `alpha` and `s`, which are as in `solve`.

    Args:
        steps: Give instead what `solve(scheme="paper", steps=steps)` gives for that equation.
        time: A time in (0, horizon], or one per sample; the horizon by default.
    """
    require_count("steps", steps)
    problem, restore = make_problem(equations.equation(equation), u0, nu, alpha, s, time)
    response = base_field(problem.discretised(accurate=steps is None), steps=steps)
    require("the response", response, response.isfinite(), "finite; scale u0 or nu down")
    return restore(problem.grid.embed(response))


def _require_dissipative(problem: Problem) -> None:
    equation = problem.equation
    if equation.diffusion is None and equation.coupling is None:
        return
    # The lowest and highest modes, and a ladder between them.
    symbol = problem.grid.symbol(problem.s).flatten().sort().values
    rungs = torch.logspace(0, 1, 24, base=len(symbol)).long().clamp_max(len(symbol)) - 1
    rate = symbol[rungs, None, None] ** problem.s[:, None] * problem.mean_nu()
    operator = linear_operator(rate.detach().double(), equation.diffusion, equation.coupling)
    require_dissipative(torch.linalg.eigvals(operator.cpu()))
