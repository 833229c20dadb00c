"""`frfno.solve` and `frfno.propagate`."""

import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch

from frfno import equations
from frfno.equations import Equation
from frfno.equations.arguments import Array, make_problem, require
from frfno.equations.problem import Problem
from frfno.labelled.data_arrays import unlabelled
from frfno.labelled.records import record
from frfno.numerics.allocator import require_memory
from frfno.numerics.propagator import linear_operator, require_dissipative
from frfno.solver import requests, uniform
from frfno.solver.chunks import where_to_solve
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
    resample: bool | None = None,
) -> Array:
    """Solve D_t^α u = -ν (-Δ)^s u - J u + N(u) + f up to the equation's horizon.

    The result has the dtype and device of `u0`, and is differentiable in `u0`, `nu`, `alpha`, `s`,
    the forcing, and those parameters of the equation that are given as tensors. An
    `xarray.DataArray` is placed by its coordinates, and comes back as one.

    Args:
        u0: The initial field, `([batch,] [component,] x, y[, z])`, with its zero walls if any.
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
        resample: Interpolate `DataArray`s that are not on our nodes; False takes them as they are.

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
    given = {"u0": u0, "nu": nu, "alpha": alpha, "s": s, "forcing": forcing}
    plain = unlabelled(equations.equation(equation), given, resample)
    plain.equation.require_known("solve")
    forcing = plain.arguments.pop("forcing")
    problem, restore = make_problem(plain.equation, **plain.arguments)
    problem = problem.to(where_to_solve(problem, problem.u0.device))
    if isinstance(snapshots, Integral):
        require_memory("snapshots", snapshots, 3.0 * int(snapshots) * problem.u0.nbytes)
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
        tapes: dict[int, Any] | None = {} if _wants_gradient(problem, source, max(times)) else None
        found = integrate(problem, times, tol, max_steps, source, jumps, tapes)
        if (
            tapes is None and source is not None and source.tracked
        ):  # at other times than the probe's
            found = integrate(problem, times, tol, max_steps, source, jumps, tapes := {})
        u, error, taken = found.u, found.error, found.steps
        if tapes is not None:
            from frfno.solver.gradients import Solved, attached

            stretching = snapshots is None or isinstance(snapshots, Integral)
            u = attached(u, Solved(problem, times, tol, max_steps, source, tapes, stretching))
        u = problem.grid.embed(u)
        complaint = missed(error, taken, tol, max_steps)
    else:
        given = {"tol": None if tol is TOL else tol, "max_steps": max_steps, "breakpoints": jumps}
        if unused := [name for name, value in given.items() if value not in (None, [])]:
            fixed = f"steps={steps}" if method.accurate else f"scheme={scheme!r}"
            raise ValueError(
                f"{unused[0]} has no effect with {fixed}, which takes uniform steps: leave one out"
            )
        if _wants_gradient(problem, None, 0) or (source is not None and source.tracked):
            warnings.warn(
                "uniform steps give no gradient: leave out steps and scheme, or detach the inputs",
                stacklevel=2,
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
    how = {"tol": tol} if method.accurate and steps is None else {"scheme": scheme, "steps": taken}
    result = restore(u[0] if snapshots is None else u)
    result = plain.restore(
        result, None if snapshots is None else times, lambda: record(problem, **how)
    )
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
    given = {"u0": u0, "nu": nu, "alpha": alpha, "s": s, "time": time}
    plain = unlabelled(equations.equation(equation), given, None)
    plain.equation.require_known("propagate")
    problem, restore = make_problem(plain.equation, **plain.arguments)
    response = base_field(problem.discretised(accurate=steps is None), steps=steps)
    require("the response", response, response.isfinite(), "finite; scale u0 or nu down")
    return plain.restore(restore(problem.grid.embed(response)), None, lambda: record(problem))


def _wants_gradient(problem: Problem, forcing: Forcing | None, end: float) -> bool:
    if not torch.is_grad_enabled():
        return False
    if forcing is not None and end > 0:
        forcing(end / 2)
    tensors = any(tensor.requires_grad for tensor in problem.tensors().values())
    return tensors or bool(problem.equation.tracked) or (forcing is not None and forcing.tracked)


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
