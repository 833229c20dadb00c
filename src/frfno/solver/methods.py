"""Choosing how to meet a tolerance: each sample gets the cheapest method that succeeds on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.solver.chunks import in_chunks
from frfno.solver.forcing import Forcing
from frfno.solver.implicit import refinement
from frfno.solver.implicit.tape import Tape
from frfno.solver.panels import method as panels
from frfno.solver.shortcuts import Shortcut, exact, exponential, krylov
from frfno.solver.signs import without_undershoot
from frfno.solver.solution import FLOOR, Request, Solution

_SHORTCUTS: Sequence[Shortcut] = exact, krylov, panels, exponential  # as they are tried


def integrate(
    problem: Problem,
    times: Sequence[float],
    tol: float,
    max_steps: int,
    forcing: Forcing | None = None,
    breakpoints: Sequence[float] = (),
    tapes: dict[int, Tape] | None = None,
    stretch: np.ndarray | None = None,
    shortcuts: bool = True,
    checked: bool = True,
    floor: float = FLOOR,
) -> Solution:
    """Solve each sample to `tol` if `max_steps` allow. Raises `UnstableError` on a blow-up.

    Samples that take implicit steps leave them in `tapes`. The other options are as in `Request`.
    """
    distinct, slots = np.unique(np.asarray(times, float), return_inverse=True)
    posed = replace(problem.fused().started(), equation=problem.equation.as_coupling())
    stretch = np.ones(len(problem)) if stretch is None else stretch
    request = Request(
        posed, distinct[distinct > 0], tol, max_steps, stretch, checked, forcing, breakpoints, floor
    )
    solution, driven = Solution.pending(request), forcing is not None or posed.is_driven()
    if not len(request.times):
        solution.error[:] = 0
    for method in (m for m in _SHORTCUTS if shortcuts and (m is panels or not driven)):
        if (open_ := solution.error > tol).any() and (open_ := open_ & method.suits(posed)).any():
            _try(method, request, open_.nonzero()[0], solution)
            if method is panels and tapes is not None:  # what drives them needs the steps now
                retrace(request, (open_ & (solution.error <= tol)).nonzero()[0], tapes)
    if len(samples := (solution.error > tol).nonzero()[0]):
        refinement.solve(refinement.task_for(request, tapes), samples, solution)
    if forcing is None and len(request.times) and not (posed.is_timed() or posed.grid.data):
        with torch.no_grad():
            solution = without_undershoot(request.problem, solution)
    u = solution.u
    with torch.no_grad():
        for i, time in enumerate(request.times if posed.grid.data else ()):
            u[i] = posed.at(time * stretch).grid.imposed(u[i])
    if distinct[0] == 0:
        u = torch.cat([problem.grid.interior(problem.u0).detach()[None], u])
    ordered = len(slots) == len(distinct) and (np.diff(slots) > 0).all()
    return replace(solution, u=u if ordered else u[slots])


def _try(method: Shortcut, request: Request, samples: np.ndarray, solution: Solution) -> None:
    def work(chunk: np.ndarray) -> None:
        if (found := method.solve(request[chunk])) is not None:
            solution.put(chunk, found.u, found.error, found.steps)
            solution.in_space.update({int(chunk[b]): v for b, v in found.in_space.items()})

    in_chunks(request.problem, samples, work, threads=False)


def retrace(request: Request, samples: np.ndarray, tapes: dict[int, Tape]) -> None:
    """Take implicit steps for samples that a shortcut solved, as only those can be taken back."""
    if len(samples):
        refinement.solve(refinement.task_for(request, tapes), samples, Solution.pending(request))
