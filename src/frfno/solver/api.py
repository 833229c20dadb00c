"""`frfno.solve` and `frfno.propagate`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from frfno import equations
from frfno.equations import Equation
from frfno.equations.arguments import Array, make_problem, require
from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.equations.values import holds_tracked
from frfno.labelled.data_arrays import unlabelled
from frfno.labelled.records import record
from frfno.memory.propagator import linear_operator, require_dissipative
from frfno.runtime.autograd import require_reverse_mode
from frfno.solver import uniform
from frfno.solver.chunks import where_to_solve
from frfno.solver.forcing import Forcing
from frfno.solver.linear import base_field, has_exact_response
from frfno.solver.report import AccuracyWarning, SolveInfo, missed
from frfno.solver.requests import TOL, Asked, on_steps, require_count
from frfno.solver.slope import is_learned, source
from frfno.solver.solution import Solution

_RESPONSE_TOL = 1e-5


def solve(
    equation: str | Equation,
    u0: Array,
    nu: Array = None,
    alpha: Array = None,
    s: Array = None,
    *,
    rate0: Array | None = None,
    nodes: int | Sequence[int] | None = None,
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
) -> Array:
    """Solve D_t^α u = -ν (-Δ)^s u - J u + N(u) + f up to the equation's horizon.

    The result has the dtype and device of `u0`, and is differentiable in `u0`, `nu`, `alpha`, `s`,
    the forcing, the equation's parameters that are tensors, and any weights in its N. An
    `xarray.DataArray` is placed by its coordinates, and comes back as one.

    Args:
        u0: The initial field, `([batch,] [component,] x, y[, z])`, with its zero walls if any.
            Or a formula in x, y and z; for a system, a list or a mapping of them.
        nu: The coefficient, which may be zero: a number, one per sample, a field or a formula.
        alpha: The order in time, in (0, 2]: a number, one per sample, or (batch, component). Up to
            1 it may also be a field, or a formula in x and t.
        s: The order in space, in (0, 1]: a number, or one per sample. With `ndim=0` there is no
            `nu` and no `s`.
        rate0: ∂u/∂t at the start, for the samples with an order above 1; zero by default.
        nodes: The grid of a `u0` that is a formula or a number: for all axes, or for each.
        origin: The corner of the box, in place of the equation's.
        tol: The relative L2 error allowed to the time integration, for each sample and component
            at every snapshot. It says nothing of the grid: see `SolveInfo.unresolved`.
        snapshots: Times in [0, horizon], or a count n for the times T/n, …, T.
        forcing: f, as a field, a function of time that returns one, or a formula in x and t.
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
    given = {"u0": u0, "nu": nu, "alpha": alpha, "s": s, "forcing": forcing, "rate0": rate0}
    require_reverse_mode(given.values())
    moved = {} if origin is None else {"origin": origin}
    plain = unlabelled(equations.equation(equation, **moved), given, resample)
    plain.equation.require_known("solve")
    forcing = plain.arguments.pop("forcing")
    problem, restore = make_problem(plain.equation, **plain.arguments, nodes=nodes)
    _require_well_given(problem)
    problem = problem.to(where_to_solve(problem, problem.u0.device))
    asked = Asked.of(problem, tol, snapshots, breakpoints, max_steps, scheme, steps)
    _require_dissipative(problem)
    driving = None if forcing is None else Forcing(problem, forcing)
    if asked.adaptive:
        found, complaint = _to_tolerance(problem, asked, driving, torch.is_tensor(u0))
    else:
        found, complaint = _uniformly(problem, asked, driving, torch.is_tensor(u0), full_output)
    if complaint:
        warnings.warn(complaint, AccuracyWarning, stacklevel=2)
    how = {"tol": asked.tol} if asked.adaptive else {"scheme": scheme, "steps": found.steps}
    u, times = problem.grid.embed(found.u), None if snapshots is None else asked.times
    result = plain.restore(restore(u if times else u[0]), times, lambda: record(problem, **how))
    return (result, SolveInfo.of(problem.grid, found)) if full_output else result


def _to_tolerance(
    problem: Problem, asked: Asked, forcing: Forcing | None, torch_in: bool
) -> tuple[Solution, str | None]:
    from frfno.solver.adjoint.node import differentiable  # these load numba
    from frfno.solver.methods import integrate
    from frfno.solver.signs import ripple_checked

    unforced = partial(integrate, times=asked.times, tol=asked.tol, max_steps=asked.max_steps)
    solve = partial(unforced, problem, forcing=forcing, breakpoints=asked.breakpoints)

    def attached() -> Solution:
        found = None if _wants_gradient(problem, forcing, max(asked.times), torch_in) else solve()
        if found is None or (
            forcing and forcing.tracked
        ):  # perhaps at other times than the probe's
            return differentiable(solve, problem, asked, forcing)
        return found

    found, spoilt = (attached(), None) if forcing else ripple_checked(problem, unforced, attached)
    return found, spoilt or missed(found.error, found.steps, asked.tol, asked.max_steps)


def _uniformly(
    problem: Problem, asked: Asked, forcing: Forcing | None, torch_in: bool, measured: bool
) -> tuple[Solution, str | None]:
    if _wants_gradient(problem, forcing, 0, torch_in):
        warnings.warn(
            "uniform steps give no gradient: leave out steps and scheme, or detach the inputs",
            stacklevel=3,
        )
    scheme, steps = asked.scheme, asked.steps
    uniform.require_offered(problem, f"steps={steps}" if scheme.accurate else "scheme='paper'")
    at = on_steps(asked.times, problem.equation.horizon, steps)
    made = uniform.integrate(problem, scheme, steps, retry=steps is None, times=at, forcing=forcing)
    error, complaint = uniform.audit(
        problem, scheme, made, asked.times, forcing, everything=measured
    )
    return Solution(problem.grid.interior(made.u), error, made.steps.numpy()), complaint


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
        found, complaint = _to_tolerance(part, asked, None, True)
        if complaint:
            warnings.warn(complaint, AccuracyWarning, stacklevel=3)
        response[rows] = found.u[0]
    return response


def _wants_gradient(problem: Problem, forcing: Forcing | None, end: float, torch_in: bool) -> bool:
    """Weights in N alone do not turn a NumPy result into a tensor, so they need `torch_in`."""
    if not torch.is_grad_enabled():
        return False
    if forcing is not None and end > 0:
        forcing(end / 2)
    tensors = any(tensor.requires_grad for tensor in problem.tensors().values())
    tensors |= holds_tracked(problem.equation.formula_constants)
    tensors |= bool(problem.equation.tracked) or (forcing is not None and forcing.tracked)
    return tensors or (torch_in and is_learned(problem))


def _require_well_given(problem: Problem) -> None:
    """A model may be asked on any grid, but a solve takes fields and wall values as they are."""
    grid, equation = problem.grid, problem.equation
    for name, value in equation.formula_constants.items():
        shape = tuple(getattr(value, "shape", ()))
        if any(n not in (1, own) for n, own in zip(shape, grid.shape, strict=False)):
            raise ValueError(
                f"{name} has shape {shape}, and u0 {grid.shape} nodes: give a field on those, "
                "or a number"
            )
    if grid.data is None and not equation.component_names:
        return
    with torch.no_grad():
        start = problem[:1].started().at(np.array([equation.horizon * 1e-9]))
        u0, inflow = (u0 := grid.interior(start.u0)), start.grid.inflow(u0)
        for name, value in (
            ("the walls' g", u0),
            ("the walls' g", inflow),
            ("terms", source(start, u0)),
        ):
            if value is not None and not bool(
                grid.free(value).isfinite().all() if name == "terms" else value.isfinite().all()
            ):
                raise ValueError(
                    f"{name} is not finite at the start: look for a division by zero, or a "
                    "root or logarithm of a negative number"
                )


def _require_dissipative(problem: Problem) -> None:
    equation = problem.equation
    if equation.diffusion is None and equation.coupling is None:
        return
    # The lowest and highest modes, and a ladder between them.
    symbol = problem.grid.eigenvalues(problem.s).flatten().sort().values
    rungs = torch.logspace(0, 1, 24, base=len(symbol)).long().clamp_max(len(symbol)) - 1
    rate = symbol[rungs, None, None] ** problem.s[:, None] * problem.mean_nu()
    operator = linear_operator(rate.detach().double(), equation.diffusion, equation.coupling)
    require_dissipative(torch.linalg.eigvals(operator.cpu()))
