"""`frfno.steady`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from frfno import equations
from frfno.equations import Equation
from frfno.equations.arguments import Array, as_tensor, make_problem
from frfno.equations.fields import FieldFormula, grid_of, is_formula, takes
from frfno.equations.problem import Fields, Problem
from frfno.labelled.data_arrays import unlabelled
from frfno.labelled.records import record
from frfno.runtime.autograd import require_reverse_mode
from frfno.runtime.devices import with_float64
from frfno.runtime.precision import full_precision
from frfno.solver import automatic
from frfno.solver.forcing import Forcing
from frfno.solver.report import AccuracyWarning, ResolutionWarning, SolveInfo, UnstableError
from frfno.solver.requests import checked_tolerance
from frfno.solver.resolution import GridCheck, Snapshots
from frfno.solver.slope import right_hand_side
from frfno.solver.solution import TOL, Solution

STEADY_TOL = 1e-7


def steady(
    equation: str | Equation,
    nu: Array = None,
    s: Array = None,
    *,
    forcing: Array | None = None,
    nodes: int | Sequence[int] | str | None = None,
    guess: Array | None = None,
    origin: Sequence[float] | None = None,
    tol: float | None = None,
    full_output: bool = False,
    resample: bool | None = None,
    check_grid: bool = True,
) -> Array:
    """Solve 0 = -ν (-Δ)^s u - J u + N(u) + f, for any operator and walls.

    A linear problem is solved directly, and another by Newton's method; if that fails, the
    evolution is followed for a while first. The arguments, gradients and batches are as in `solve`.

    Args:
        forcing: f, as a number, a field or a formula.
        nodes: The grid, unless `guess`, `nu` or `forcing` is a field, which gives it. With
            "auto", it is refined until the error in space is below `tol`, or by default 1e-3.
        guess: Where to start; zero by default. It holds the values of `fixed` walls.
        tol: The relative error allowed to the iteration; 1e-7 by default.
        full_output: Return a `SolveInfo` as well, whose `steps` are Newton's.

    Raises:
        UnstableError: If a sample has no steady state, or none was found.

    Warns:
        AccuracyWarning: If the state is not unique, or is unstable.
        ResolutionWarning: If the error in space is above about 1 %.
    """
    given = {"nu": nu, "s": s, "forcing": forcing}
    require_reverse_mode([guess, *given.values()])
    equation = equations.equation(equation, **({} if origin is None else {"origin": origin}))
    equation.require_known("steady")
    if callable(forcing):
        if not takes(function := forcing, equation.ndim):
            raise ValueError(
                "forcing must be a function of the coordinates alone, as nothing varies"
            )
        given["forcing"] = FieldFormula.of("forcing", function, equation)
    accuracy = checked_tolerance(STEADY_TOL if tol is None else tol, torch.float64)

    def on(nodes: Any) -> tuple[Problem, Snapshots, tuple[Any, ...]]:
        start = zero_guess(equation, nodes, given) if guess is None else guess
        plain = unlabelled(equation, {"u0": start, **given, "alpha": 1.0}, resample)
        load = plain.arguments.pop("forcing")
        try:
            problem, restore = make_problem(plain.equation, **plain.arguments, nodes=nodes)
        except ValueError as error:
            raise ValueError(str(error).replace("u0", "guess")) from None
        load = load(problem.grid, problem.u0.device) if isinstance(load, FieldFormula) else load
        driving = None if load is None else Forcing(problem, load)
        if problem.is_timed() or (driving is not None and driving.function is not None):
            raise ValueError(
                "the terms, the walls or the forcing use t, so nothing is steady: use solve"
            )
        found, doubt = states(
            problem, None if driving is None else driving.attached(None), min(accuracy, 1e-4)
        )
        u = problem.grid.embed(found.u)
        return (
            replace(problem, u0=u[0].detach()),
            u,
            (problem, restore, plain, driving, found, u, doubt),
        )

    if automatic.is_asked(nodes, check_grid=check_grid):
        inputs = {"guess": guess, "nu": nu, "load" if callable(forcing) else "forcing": forcing}
        made, grid_error, unresolved = automatic.refined(
            automatic.grids(equation, inputs), on, tol or TOL
        )
    else:
        made, grid_error, unresolved = on(nodes)[2], None, None
    problem, restore, plain, driving, found, u, doubt = made
    if check_grid and grid_error is None:
        with torch.no_grad():
            check = GridCheck(replace(problem, u0=u[0]).detached(), driving, u.detach(), 0.0)
            unresolved = check.complaint(grid_error := check.errors(_again), steady=True)
    for text, kind in (doubt, AccuracyWarning), (unresolved, ResolutionWarning):
        if text:
            warnings.warn(text, kind, stacklevel=2)
    result = plain.restore(
        restore(u[0]), None, lambda: record(problem, tol=accuracy, steady="true")
    )
    return (result, SolveInfo.of(problem.grid, found, grid_error)) if full_output else result


def _again(problem: Problem, forcing: Forcing | None) -> Snapshots:
    load = None if forcing is None else forcing.value
    if (
        load is not None
        and problem.grid.floats
        and problem.equation.is_linear
        and problem.equation.coupling is None
    ):
        cells, zero = problem.grid.quadrature(load), torch.zeros_like(problem.u0)
        gain = (
            load + right_hand_side(problem, zero)
        ) * cells  # which sampling has put out of balance
        share = cells if problem.operator().differences else cells / problem.nu
        load = load - (gain * share / cells).sum(problem.grid.dims, keepdim=True) / share.sum(
            problem.grid.dims, keepdim=True
        )
    return problem.grid.embed(states(problem, load, 1e-4, doubting=False)[0].u)


def states(
    problem: Problem, forcing: Fields | None, tol: float, *, doubting: bool = True
) -> tuple[Solution, str | None]:
    """Those of a batch whose u0 is the guess, with their gradient; and what to say of them."""
    from frfno.solver.steady.gradient import attached, wants_gradient  # these load numba
    from frfno.solver.steady.newton import Newton

    problem = problem.to(with_float64(problem.u0.device), torch.float64).started()
    forcing = None if forcing is None else forcing.to(problem.u0)
    posed = replace(problem.fused(), equation=problem.equation.as_coupling())
    found, weights, doubt = [], [], None
    with torch.no_grad(), full_precision(problem.u0.device), np.errstate(all="ignore"):
        for b in range(len(problem)):
            newton = Newton(
                posed[b : b + 1], None if forcing is None else forcing[b : b + 1].detach(), tol
            )
            try:
                found.append(newton.find())
            except UnstableError as error:
                raise UnstableError(error.reason, b) from None
            weights.append(newton.weight)
            if doubting and doubt is None and (reason := newton.doubt(found[-1].u)):
                doubt = f"the steady state of sample {b} {reason}"
    u = torch.cat([each.u for each in found])
    if torch.is_grad_enabled() and wants_gradient(problem, forcing):
        # Where something is conserved, the guess gives its amount.
        further = problem.per_sample(u.new_tensor(weights)) * problem.u0 + (
            0 if forcing is None else forcing
        )
        u = attached(problem, problem.grid.interior(further), u, weights)
    errors, steps = (
        np.array([getattr(each, k) for each in found]) for k in ("error", "iterations")
    )
    return Solution(u[None], errors, steps), doubt


def zero_guess(equation: Equation, nodes: Any, given: dict[str, Any]) -> Array:
    """A guess with the grid, the batch, the kind and the precision of the other arguments."""
    ndim, count = equation.ndim, equation.components
    arrays = {k: v for k, v in given.items() if v is not None and not is_formula(v)}
    shapes = {k: tuple(as_tensor(k, v).shape) for k, v in arrays.items()}
    fields = [
        k
        for k, shape in shapes.items()
        if k != "s" and len(shape) >= ndim > 0 and min(shape[-ndim:]) > 3
    ]
    if nodes is None and ndim and not fields:
        raise ValueError("there is no grid: give one, as in nodes=129, or a guess")
    grid = (
        shapes[fields[-1]][-ndim:]
        if nodes is None and ndim
        else grid_of(equation, nodes).shape[:ndim]
    )
    for key in (
        key
        for key in fields
        if hasattr(arrays[key], "dims") and shapes[key] == (count,) * (count > 1) + grid
    ):
        return arrays[key] * 0  # a DataArray, whose coordinates give the box
    leads = [
        shape[: len(shape) - ndim] if k != "s" and shape[len(shape) - ndim :] == grid else shape
        for k, shape in shapes.items()
    ]
    batches = [
        lead[0]
        for lead, k in zip(leads, shapes, strict=True)
        if lead and (k == "s" or count == 1 or lead != (count,))
    ]
    shape = (*[max(batches, default=1)] * bool(batches), *[count] * (count > 1), *grid)
    like = next((v for v in arrays.values() if torch.is_tensor(v)), None)
    single = fields and all(as_tensor(k, arrays[k]).dtype == torch.float32 for k in fields)
    zeros = torch.zeros(shape, dtype=torch.float32 if single else torch.float64)
    return zeros.numpy() if like is None else zeros.to(like.device)
