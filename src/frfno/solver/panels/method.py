"""Which samples take panels, and when their result is believed."""

import math

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.solver.implicit.linearisation import must_stay_local
from frfno.solver.implicit.march import Task
from frfno.solver.implicit.refinement import task_for
from frfno.solver.panels.march import Collocation
from frfno.solver.panels.panel import TINY
from frfno.solver.panels.system import System
from frfno.solver.solution import Request, Solution

_MOST_NODES, _MOST_VALUES = 520, 6000  # of a line, and in the whole batch
_APART = 4  # samples, up to which each has panels of its own, and so the answer that it has alone
_MOST_WORK = 1e7  # for factors: the batch, times the square of its values, times their reach
_MOST_MISMATCH = 8.0  # of ν and of the operator, up to which the modes of a uniform ν will do
_LOWEST_ORDER, _TIGHTEST = 0.1, 1e-8  # beyond which times underflow, and the weights' error shows
# Up to so many e-folds of growth, errors merely add, and one pass will do. Growth by finite
# differences is not seen, so there the panels are counted instead.
_FEW_FOLDS, _FEW_PANELS = 2.5, 4
_TIGHTER = 30  # each further pass, which checks the one before
_MOST_PASSES, _TIGHTEST_PASS = 5, 1e-12


def suits(problem: Problem) -> np.ndarray:
    grid = problem.grid
    small = grid.ndim == 1 and grid.shape[0] <= _MOST_NODES and problem.u0.numel() <= _MOST_VALUES
    if not (small and grid.fused and (memory := problem.memory()).is_tabled):
        return np.zeros(len(problem), bool)
    return (memory.order >= _LOWEST_ORDER) & (problem.spectral_term() is None)


def solve(request: Request) -> Solution | None:
    if request.tol < _TIGHTEST:
        return None
    task, solution = task_for(request), Solution.pending(request)
    local, samples = must_stay_local(request.problem, request.ends), np.arange(len(request))
    for group in samples[:, None] if len(samples) <= _APART else (samples[local], samples[~local]):
        if len(group):
            _solve(task, group, solution, bool(local[group[0]]))
    return solution


def _solve(task: Task, samples: np.ndarray, solution: Solution, local: bool) -> None:
    system = System(task, samples, 8 if task.tol > 2e-6 else 10)
    values, operator = system.u0.shape[1], system.operator
    banded = operator.grid.axes[0].ends and operator.differences and operator.is_classical
    may_factorise = len(samples) * values**2 * min(values, 30 if banded else values) <= _MOST_WORK
    factorising = local or values <= TINY or not _modes_suit(system)
    if (factorising and not may_factorise) or (local and not banded):
        return
    few = _FEW_PANELS if system.linearisation.reach else math.inf
    before, tolerance = None, task.tol / 2
    for _ in range(_MOST_PASSES):
        found = Collocation(system, tolerance, factorising, may_factorise)
        try:
            if not found.run():
                return
        except np.linalg.LinAlgError:
            return
        if before is not None:
            error = (system.norms(found.u - before.u) / found.size).max((1, 2)) / 2
        else:
            error = (found.error / found.size).max((1, 2))
            doubted = (found.folds > _FEW_FOLDS) | (len(found.past) > few)
            tolerance /= max(error.max() / task.tol / _TIGHTER, 1)  # as what has washed out needs
            error = np.where(doubted & task.checked, np.inf, error)
        if (error <= task.tol).all() or not (tolerance := tolerance / _TIGHTER) > _TIGHTEST_PASS:
            break
        before, factorising = found, found.factorising
    met = (error <= task.tol) & (found.peak.max(1) < torch.finfo(solution.u.dtype).max)
    u = system.fields(found.u[met].swapaxes(0, 1)).unflatten(0, (found.u.shape[1], int(met.sum())))
    solution.put(samples[met], u, error[met], len(found.past) * system.degree)


def _modes_suit(system: System) -> bool:
    alike = (system.nu.max(2) <= _MOST_MISMATCH * system.nu.min(2)).all()
    return alike and not system.linearisation.reach and system.operator.mismatch() <= _MOST_MISMATCH
