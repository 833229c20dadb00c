"""Choosing how to meet a tolerance: each sample gets the cheapest method that succeeds on it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from frfno.equations.problem import Problem
from frfno.solver import collocation, exact, exponential, krylov, tolerance
from frfno.solver.chunks import in_chunks
from frfno.solver.forcing import Forcing
from frfno.solver.solution import Solution
from frfno.solver.tape import Tape

# For unforced problems, in the order in which they are tried. Each has `suits` and `solve`.
_SHORTCUTS = exact, krylov, exponential, collocation
_CHUNK = 2**16  # values


def integrate(
    problem: Problem,
    times: Sequence[float],
    tol: float,
    max_steps: int,
    forcing: Forcing | None = None,
    breakpoints: Sequence[float] = (),
    tapes: dict[int, Tape] | None = None,
) -> Solution:
    """Solve each sample to `tol` if `max_steps` allow. Raises `UnstableError` on a blow-up.

    Samples that take implicit steps leave them in `tapes`.
    """
    problem, (distinct, slots) = (
        problem.fused(),
        np.unique(np.asarray(times, float), return_inverse=True),
    )
    u0, later = problem.grid.interior(problem.u0), distinct[distinct > 0]
    u = u0.new_empty(len(distinct), *u0.shape)
    u[: len(distinct) - len(later)] = u0
    error = np.full(len(u0), np.inf if len(later) else 0.0)
    solution = Solution(u[len(distinct) - len(later) :], error, np.zeros(len(u0), int))
    for method in _SHORTCUTS if forcing is None else ():
        if (error > tol).any() and len(
            samples := ((error > tol) & method.suits(problem)).nonzero()[0]
        ):
            work = partial(
                method.solve, problem, times=later, tol=tol, max_steps=max_steps, solution=solution
            )
            in_chunks(problem, samples, work, _CHUNK, threads=False)
    if len(samples := (error > tol).nonzero()[0]):
        task = tolerance.task_for(
            problem, later, tol, max_steps, forcing, np.asarray(breakpoints, float)
        )
        task = replace(task, tapes=tapes)
        samples = samples[problem.alpha.cpu().numpy()[samples].argsort(kind="stable")]  # like steps
        work = partial(tolerance.refine, task, solution=solution)
        in_chunks(problem, samples, work, _CHUNK, threads=forcing is None or not forcing.function)
    ordered = len(slots) == len(distinct) and (np.diff(slots) > 0).all()
    return Solution(u if ordered else u[slots], error, solution.steps)


def retrace(
    problem: Problem,
    samples: np.ndarray,
    times: np.ndarray,
    tol: float,
    max_steps: int,
    tapes: dict[int, Tape],
) -> None:
    """Take implicit steps for samples that a shortcut solved, as only those can be taken back."""
    u0, task = (
        problem.grid.interior(problem.u0),
        tolerance.task_for(problem, times, tol, max_steps, None, np.empty(0)),
    )
    scratch = Solution(
        u0.new_empty(len(times), *u0.shape), np.full(len(u0), np.inf), np.zeros(len(u0), int)
    )
    work = partial(tolerance.refine, replace(task, tapes=tapes), solution=scratch)
    in_chunks(problem, samples, work, _CHUNK, threads=True)
