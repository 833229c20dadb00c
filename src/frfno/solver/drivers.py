"""Solving a checked problem as asked, with its gradient, and with what there is to say of it."""

import warnings
from functools import partial

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.equations.values import holds_tracked
from frfno.solver import uniform
from frfno.solver.forcing import Forcing
from frfno.solver.report import missed
from frfno.solver.requests import Asked, on_steps
from frfno.solver.resolution import CHECK_TOL, LIMIT, GridCheck, Snapshots
from frfno.solver.slope import is_learned
from frfno.solver.solution import Solution


def solved(
    problem: Problem, asked: Asked, forcing: Forcing | None, torch_in: bool, measured: bool
) -> tuple[Solution, str | None, np.ndarray | None]:
    """The solution, any complaint of its error in time, and the error that `coarse` leaves."""
    if not asked.adaptive:
        return *uniformly(problem, asked, forcing, torch_in, measured), None
    if asked.coarse is None:
        return *to_tolerance(problem, asked, forcing, torch_in), None
    from frfno.solver.two_grids import TwoGrids  # loads numba

    grids = TwoGrids(problem, asked.coarse, forcing)
    found, complaint = to_tolerance(grids.coarse, asked, grids.coarse_forcing, torch_in)
    found, _, left = grids.corrected(found, asked.times, asked.tol)
    return found, complaint, left


def in_space(
    problem: Problem,
    asked: Asked,
    forcing: Forcing | None,
    u: Snapshots,
    left: np.ndarray | None,
    found: Solution,
) -> tuple[np.ndarray, str | None]:
    """The error in space, and any complaint of it."""
    if left is not None:
        count, worst = int((left > LIMIT).sum()), int(left.argmax())
        return left, None if not count else (
            f"coarse={asked.coarse} leaves an error of about {100 * min(left[worst], 1):.2g} % in "
            f"sample {worst}, and above {100 * LIMIT:g} % in {count} of {len(left)} sample(s): "
            "double coarse, or leave it out"
        )

    def again(other: Problem, driving: Forcing | None) -> Snapshots:
        from frfno.solver.methods import integrate

        if not asked.adaptive:
            return other.grid.embed(uniformly(other, asked, driving, False, False)[0].u)
        tol = max(asked.tol, CHECK_TOL)
        made = integrate(
            other,
            asked.times,
            tol,
            asked.max_steps,
            driving,
            asked.breakpoints,
            checked=False,
            floor=asked.floor,
        )
        return other.grid.embed(made.u)

    with torch.no_grad():
        check = GridCheck(problem, forcing, u, max(asked.times), asked.floor)
        return (error := check.errors(again, found.in_space)), check.complaint(error)


def to_tolerance(
    problem: Problem, asked: Asked, forcing: Forcing | None, torch_in: bool
) -> tuple[Solution, str | None]:
    from frfno.solver.adjoint.node import differentiable  # these load numba
    from frfno.solver.methods import integrate
    from frfno.solver.signs import ripple_checked

    unforced = partial(
        integrate, times=asked.times, tol=asked.tol, max_steps=asked.max_steps, floor=asked.floor
    )
    solve = partial(unforced, problem, forcing=forcing, breakpoints=asked.breakpoints)

    def attached() -> Solution:
        found = None if wants_gradient(problem, forcing, max(asked.times), torch_in) else solve()
        if found is None or (
            forcing and forcing.tracked
        ):  # perhaps at other times than the probe's
            return differentiable(solve, problem, asked, forcing)
        return found

    found, spoilt = (attached(), None) if forcing else ripple_checked(problem, unforced, attached)
    return found, spoilt or missed(found.error, found.steps, asked.tol, asked.max_steps)


def uniformly(
    problem: Problem, asked: Asked, forcing: Forcing | None, torch_in: bool, measured: bool
) -> tuple[Solution, str | None]:
    if wants_gradient(problem, forcing, 0, torch_in):
        warnings.warn(
            "uniform steps give no gradient: leave out steps and scheme, or detach the inputs",
            stacklevel=5,
        )
    scheme, steps = asked.scheme, asked.steps
    uniform.require_offered(problem, f"steps={steps}" if scheme.accurate else "scheme='paper'")
    at = on_steps(asked.times, problem.equation.horizon, steps)
    made = uniform.integrate(problem, scheme, steps, retry=steps is None, times=at, forcing=forcing)
    error, complaint = uniform.audit(
        problem, scheme, made, asked.times, forcing, everything=measured
    )
    return Solution(problem.grid.interior(made.u), error, made.steps.numpy()), complaint


def wants_gradient(problem: Problem, forcing: Forcing | None, end: float, torch_in: bool) -> bool:
    """Weights in N alone do not turn a NumPy result into a tensor, so they need `torch_in`."""
    if not torch.is_grad_enabled():
        return False
    if forcing is not None and end > 0:
        forcing(end / 2)
    tensors = any(tensor.requires_grad for tensor in problem.tensors().values())
    tensors |= holds_tracked(problem.equation.formula_constants)
    tensors |= bool(problem.equation.tracked) or (forcing is not None and forcing.tracked)
    return tensors or (torch_in and is_learned(problem))
