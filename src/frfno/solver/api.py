"""`frfno.solve` and `frfno.propagate`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from frfno import equations
from frfno.equations import Equation
from frfno.equations.arguments import Array, make_problem, require
from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.labelled.data_arrays import unlabelled
from frfno.labelled.records import record
from frfno.runtime.autograd import require_reverse_mode
from frfno.solver import automatic, uniform
from frfno.solver.chunks import where_to_solve
from frfno.solver.drivers import in_space, solved, to_tolerance
from frfno.solver.forcing import Forcing
from frfno.solver.linear import base_field, has_exact_response
from frfno.solver.refusals import require_damped, require_well_given
from frfno.solver.report import AccuracyWarning, ResolutionWarning, SolveInfo
from frfno.solver.requests import TOL, Asked, require_count
from frfno.solver.resolution import Snapshots

_RESPONSE_TOL = 1e-5


def solve(
    equation: str | Equation,
    u0: Array,
    nu: Array = None,
    alpha: Array = None,
    s: Array = None,
    *,
    rate0: Array | None = None,
    nodes: int | Sequence[int] | str | None = None,
    origin: Sequence[float] | None = None,
    tol: float | None = TOL,
    snapshots: int | Sequence[float] | None = None,
    forcing: Array | Callable[[float], Array] | None = None,
    breakpoints: Sequence[float] | None = None,
    max_steps: int | None = None,
    full_output: bool = False,
    scheme: str = "accurate",
    steps: int | None = None,
    resample: bool | None = None,
    coarse: int | Sequence[int] | None = None,
    check_grid: bool = True,
    floor: float | None = None,
) -> Array:
    """Solve D_t^α u = -ν (-Δ)^s u - J u + N(u) + f up to the equation's horizon.

    The result has the dtype and device of `u0`, and is differentiable in `u0`, `nu`, `alpha`, `s`,
    the forcing, the equation's parameters that are tensors, and any weights in its N. An
    `xarray.DataArray` is placed by its coordinates, and comes back as one.

    Args:
        u0: The initial field, `([batch,] [component,] x, y[, z])`, with its zero walls if any.
            Or a formula or a function of x, y and z; for a system, a list or a mapping of them.
        nu: The coefficient, which may be zero: a number, one per sample, a field or a formula.
        alpha: The order in time, in (0, 2]: a number, one per sample, or (batch, component). Up to
            1 it may also be a field, or a formula in x and t.
        s: The order in space, in (0, 1]: a number, or one per sample. With `ndim=0` there is no
            `nu` and no `s`.
        rate0: ∂u/∂t at the start, for the samples with an order above 1; zero by default.
        nodes: The grid of a `u0` that is a formula or a number: for all axes, or for each. With
            "auto", the grid is refined until `tol` holds in space as well.
        origin: The corner of the box, in place of the equation's.
        tol: The relative L2 error allowed to the time integration, for each sample and component
            at every snapshot. For the grid, see `SolveInfo.grid_error`.
        snapshots: Times in [0, horizon], or a count n for the times T/n, …, T.
        forcing: f, as a field, a function of time that returns one, or a formula or function of x
            and t.
        breakpoints: Times at which the forcing jumps. Most are found without this.
        max_steps: The most steps that a sample may take to meet `tol`; 10,000 by default.
        full_output: Return a `SolveInfo` as well.
        scheme: "accurate", or "paper" for the published first-order scheme on uniform steps.
        steps: Take exactly this many uniform steps instead of meeting `tol`.
        resample: Interpolate `DataArray`s that are not on our nodes; False takes them as they are.
        coarse: Take the steps on so many nodes, and then one correction on the grid of `u0`.
        check_grid: Estimate the error in space, by a solve on half the nodes where that is needed.
        floor: Errors are relative to no less than this share of u's largest norm so far; 1e-6 by
            default. A larger one spares the steps for what has washed out.

    Returns:
        u(T) in the form of `u0`. With `snapshots`, time is an added first axis.

    Raises:
        UnstableError: If a sample blows up, or goes unstable with the given `steps`.

    Warns:
        AccuracyWarning: If `tol` was not met, or uniform steps are found to be far too few.
        ResolutionWarning: If the error in space is above about 1 %.
    """
    given = {"u0": u0, "nu": nu, "alpha": alpha, "s": s, "forcing": forcing, "rate0": rate0}
    require_reverse_mode(given.values())
    moved = {} if origin is None else {"origin": origin}
    plain = unlabelled(equations.equation(equation, **moved), given, resample)
    plain.equation.require_known("solve")
    arguments, torch_in = (
        {k: v for k, v in plain.arguments.items() if k != "forcing"},
        torch.is_tensor(u0),
    )

    def on(nodes: Any) -> tuple[Problem, Snapshots, tuple[Any, ...]]:
        problem, restore = make_problem(plain.equation, **arguments, nodes=nodes)
        require_well_given(problem)
        problem = problem.to(where_to_solve(problem, problem.u0.device))
        asked = Asked.of(
            problem, tol, snapshots, breakpoints, max_steps, scheme, steps, coarse, floor
        )
        require_damped(problem)
        driving = None if forcing is None else Forcing(problem, plain.arguments["forcing"])
        found, complaint, left = solved(problem, asked, driving, torch_in, full_output)
        u = problem.grid.embed(found.u)
        return problem, u, (problem, restore, asked, driving, found, u, complaint, left)

    if automatic.is_asked(nodes, check_grid=check_grid, steps=steps, coarse=coarse, scheme=scheme):
        candidates = automatic.grids(plain.equation, plain.arguments)
        made, grid_error, unresolved = automatic.refined(
            candidates, on, TOL if tol is None else tol
        )
    else:
        made, grid_error, unresolved = on(nodes)[2], None, None
    problem, restore, asked, driving, found, u, complaint, left = made
    if check_grid and grid_error is None and (asked.adaptive or full_output):
        grid_error, unresolved = in_space(problem, asked, driving, u.detach(), left, found)
    for text, kind in (complaint, AccuracyWarning), (unresolved, ResolutionWarning):
        if text:
            warnings.warn(text, kind, stacklevel=2)
    how = {"tol": asked.tol} if asked.adaptive else {"scheme": scheme, "steps": found.steps}
    how |= {} if coarse is None else {"coarse": coarse}
    times = None if snapshots is None else asked.times
    result = plain.restore(restore(u if times else u[0]), times, lambda: record(problem, **how))
    return (result, SolveInfo.of(problem.grid, found, grid_error)) if full_output else result


def propagate(
    equation: str | Equation,
    u0: Array,
    nu: Array = None,
    alpha: Array = None,
    s: Array = None,
    *,
    rate0: Array | None = None,
    nodes: int | Sequence[int] | None = None,
    steps: int | None = None,
    time: Array | None = None,
) -> Array:
    """The exact response of the equation without N, and with ν at its mean.

    It is differentiable in `u0`, `nu`, `alpha` and `s`, which are as in `solve`. For one order it
    is a Mittag-Leffler function of each mode. An operator without modes, or an order that is not
    the same throughout, takes a solve to 1e-5.

    Args:
        steps: Give instead what `solve(scheme="paper", steps=steps)` gives for that equation.
        time: A time in (0, horizon], or one per sample; the horizon by default.
    """
    require_count("steps", steps)
    given = {"u0": u0, "nu": nu, "alpha": alpha, "s": s, "time": time, "rate0": rate0}
    plain = unlabelled(equations.equation(equation), given, None)
    plain.equation.require_known("propagate")
    problem, restore = make_problem(plain.equation, **plain.arguments, nodes=nodes)
    if (data := problem.grid.data) is not None and (problem.grid.floats or "t" in data.names):  # type: ignore[attr-defined]
        raise ValueError(
            "walls that vary in time, or fill an insulated box, have no such response: use solve"
        )
    if steps is not None:
        uniform.require_offered(problem, f"steps={steps}")
    if has_exact_response(problem):
        response = base_field(problem.discretised(accurate=steps is None), steps=steps)
    else:
        response = _frozen_solve(problem)
    require("the response", response, response.isfinite(), "finite; scale u0 or nu down")
    return plain.restore(restore(problem.grid.embed(response)), None, lambda: record(problem))


def _frozen_solve(problem: Problem) -> State:
    """The response of a problem that has none in closed form, from the solver."""
    if problem.time.requires_grad and torch.is_grad_enabled():
        raise ValueError("this response gives no gradient in time: detach it")
    nu = problem.per_sample(problem.mean_nu()).expand(-1, -1, *problem.grid.shape)
    frozen = replace(problem, equation=problem.equation.without_terms(), nu=nu)
    response = torch.zeros_like(problem.grid.interior(problem.u0))
    for time in problem.time.unique().tolist():
        part = frozen[rows := problem.time == time]
        asked = Asked.of(part, _RESPONSE_TOL, [time], None, None, "accurate", None)
        found, complaint = to_tolerance(part, asked, None, True)
        if complaint:
            warnings.warn(complaint, AccuracyWarning, stacklevel=3)
        response[rows] = found.u[0]
    return response
