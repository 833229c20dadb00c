"""Keeping u from undershooting zero, and noticing a front that ripple has spoilt."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from frfno.equations import equation
from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.runtime.devices import download
from frfno.solver.implicit.linearisation import AMPLIFYING, Linearisation, e_folds
from frfno.solver.report import UnstableError
from frfno.solver.slope import source
from frfno.solver.solution import Solution

_QUIET, _SPOILT = 1e-3, 1e-2  # of u's range: still ahead of a front, and too far off to be there
_REMEDY = (
    "on this grid, the spectral operator's ripple runs ahead of a front into an unstable state, "
    "and is amplified there. Use operator=flux, which has none, or smooth u0 over more nodes"
)


def without_undershoot(problem: Problem, found: Solution) -> Solution:
    """Where the unforced equation keeps u ≥ 0, what is below is error in time, and is removed."""
    grid, u0 = problem.grid, problem.grid.interior(problem.u0)
    if (
        u0.shape[1] > 1
        or not (chosen := problem.operator().keeps_sign() & (problem.memory().order <= 1)).any()
    ):
        return found
    lowest, reached = download(u0.flatten(1).amin(1), found.u.transpose(0, 1).flatten(1).amin(1))
    chosen = chosen & (lowest >= 0) & (reached < 0)
    if not chosen.any() or not Linearisation(problem.equation, grid, u0).is_pointwise(u0):
        return found
    chosen &= download(source(problem, torch.zeros_like(u0)).flatten(1).amin(1))[0] >= 0
    u, weights = found.u.clone(), grid.quadrature(u0)
    for b in chosen.nonzero()[0].tolist():
        kept = u[:, b].clamp_min(0)
        before, after = ((v * weights).sum(grid.dims, keepdim=True) for v in (u[:, b], kept))
        u[:, b] = grid.hold(kept * (before / after).nan_to_num(1, 1, 1).clamp(0, 1), kept)
    return replace(found, u=u)


def ripple_checked(
    problem: Problem, solve: Callable[[Problem], Solution], found: Callable[[], Solution]
) -> tuple[Solution, str | None]:
    """What is `found`, and what to say if ripple has spoilt it.

    A sample that starts with a front into an unstable state is solved again without ripple.
    """
    try:
        solution = found()
    except UnstableError as failure:
        one = problem[failure.sample : failure.sample + 1].detached()
        if _fronts(one) and _without_ripple(one, solve) is not None:
            raise UnstableError(
                f"has no solution on {one.grid.shape} nodes: {_REMEDY}", failure.sample
            ) from None
        raise
    for b, level in _fronts(problem := problem.detached()).items():
        if (smooth := _without_ripple(problem[b : b + 1], solve)) is None:
            continue
        size = (
            (problem.grid.interior(problem.u0[b]) - level)
            .abs()
            .max()
            .maximum((smooth - level).abs().max())
        )
        ahead = (smooth - level).abs() < _QUIET * size
        if (
            off := float(((solution.u[:, b].detach() - smooth).abs() * ahead).max() / size)
        ) > _SPOILT:
            where = f"sample {b} on {problem.grid.shape} nodes"
            return solution, f"{where} is off by {100 * off:.0f} % of its range: {_REMEDY}"
    return solution, None


def _fronts(problem: Problem) -> dict[int, float]:
    """The samples whose least or greatest value is an unstable rest state, with that value."""
    grid, u0 = problem.grid, problem.grid.interior(problem.u0)
    if (
        problem.equation.is_linear
        or u0.shape[1] > 1
        or problem.equation.flow_axes
        or problem.traits().reach
        or problem.is_driven()
        or not problem.operator().has_modes()
        or problem.memory().order.max() > 1
    ):
        return {}
    found: dict[int, float] = {}
    with torch.no_grad():
        low, high = (end(grid.dims, keepdim=True) for end in (u0.amin, u0.amax))
        for level in low, high:
            flat = level.expand_as(u0).contiguous()
            # More than a node or two lie at it, as they do not at the tip of a wave.
            wide = ((u0 - level).abs() <= 1e-6 * (high - low)).flatten(1).sum(1) > max(
                4, u0[0].numel() // 20
            )
            if not bool(wide.any()):
                continue
            folds = e_folds(problem, flat, problem.equation.horizon)
            pace, values, size, wide = download(
                source(problem, flat).flatten(1).abs().amax(1),
                level.flatten(),
                (high - low).flatten(),
                wide.to(u0),
            )
            resting = pace * problem.equation.horizon ** problem.memory().order <= _QUIET * size
            chosen = (
                (folds > AMPLIFYING)
                & resting
                & (size > 0)
                & (wide > 0)
                & ~problem.operator().keeps_sign()
            )
            found |= {b: float(values[b]) for b in np.flatnonzero(chosen).tolist()}
    return found


def _without_ripple(one: Problem, solve: Callable[[Problem], Solution]) -> State | None:
    """The same equation with the three-point Laplacian, or None if that blows up too."""
    twin = replace(one, grid=replace(one.grid, differences=True))
    if one.operator().is_diagonal().all():
        twin = replace(twin, equation=equation(one.equation, operator="flux"))
    try:
        return solve(twin.to(one.u0.device, torch.float64)).u[:, 0].to(one.u0)
    except UnstableError:
        return None
