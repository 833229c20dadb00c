"""Answers for models, which pose each sample at a time of its own: by two grids, or in full."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.runtime.devices import download
from frfno.solver.chunks import where_to_solve
from frfno.solver.drivers import to_tolerance, wants_gradient
from frfno.solver.report import AccuracyWarning, UnstableError
from frfno.solver.requests import Asked
from frfno.solver.solution import MAX_STEPS, TOL, Solution

COARSE_TOL = 1e-2  # for the coarse steps; their true error is about a tenth of it
_STEP_TOL = 1e-3


@dataclass(frozen=True)
class Answer:
    """u, the fine step's part in it, and the estimated error of each sample."""

    u: Float[Tensor, "time batch component *interior"]
    correction: Float[Tensor, "time batch component *interior"]
    error: np.ndarray


def answer(
    problem: Problem,
    intervals: int | None,
    shares: Sequence[float] = (1.0,),
    *,
    checked: bool = True,
) -> Answer:
    """At these shares of each sample's time, from a coarse grid; or without one, in full.

    `checked` is as in `Request`, for the coarse steps.
    """
    from frfno.solver.two_grids import TwoGrids  # loads numba

    home, end = problem.u0.device, float(problem.time.detach().max())
    if end > problem.equation.horizon and problem.equation.time_order is not None:
        problem = replace(problem, equation=problem.equation.with_values({"horizon": end}))
    problem = problem.to(where_to_solve(problem, home))
    shape = tuple(
        min(axis.nodes, (intervals or axis.nodes) + axis.ends) for axis in problem.grid.axes
    )
    if shape == problem.grid.shape:
        found = _solved(problem, shares, TOL)
        if (worst := found.error.max()) > TOL:
            warnings.warn(
                f"the solver's error in time is about {worst:.2g}: use frfno.solve",
                AccuracyWarning,
                stacklevel=2,
            )
        return Answer(found.u.to(home), torch.zeros_like(found.u).to(home), found.error)
    grids = TwoGrids(problem, shape, None)
    found = _solved(grids.coarse, shares, COARSE_TOL, checked)
    fine, correction, error = grids.corrected(
        found, [share * problem.equation.horizon for share in shares], _STEP_TOL
    )
    return Answer(
        fine.u.to(home),
        correction.to(home),
        np.where(found.error > COARSE_TOL, np.maximum(error, found.error), error),
    )


def _solved(
    problem: Problem, shares: Sequence[float], tol: float, checked: bool = True
) -> Solution:
    """Samples with different times go together only where their steps can be stretched."""
    from frfno.solver.methods import integrate

    ends = download(problem.time)[0]
    if not (wants_gradient(problem, None, 0, True) or problem.is_timed()) and ends.all():
        return integrate(
            problem,
            [share * ends[0] for share in shares],
            tol,
            MAX_STEPS,
            stretch=ends / ends[0],
            checked=checked,
        )
    u0 = problem.grid.interior(problem.u0)
    whole = Solution(
        u0.new_zeros(len(shares), *u0.shape), np.zeros(len(ends)), np.zeros(len(ends), int)
    )
    asked = Asked.of(problem, tol, None, None, None, "accurate", None)
    for end in np.unique(ends).tolist():
        rows = np.flatnonzero(ends == end)
        try:
            found = to_tolerance(
                problem[rows], replace(asked, times=[share * end for share in shares]), None, True
            )[0]
        except UnstableError as error:
            raise UnstableError(error.reason, int(rows[error.sample])) from None
        whole.put(rows, found.u, found.error, found.steps)
    return whole
