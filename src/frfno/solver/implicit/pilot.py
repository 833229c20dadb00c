"""On a large grid, the error in time is measured on a coarse one, and one fine pass is enough.

That is believed only where the fine pass then gives nearly the same u, in about as many steps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.solver.resolution import LIMIT, Snapshots, distance
from frfno.solver.solution import Solution

_FEWEST_NODES, _LEAST_SAVING = 9000, 7  # of the fine grid; and its nodes over the pilot's
_FACTOR, _INTERVALS = {1: 16, 2: 4, 3: 4}, {1: 512, 2: 32, 3: 16}  # the most, and the fewest
_AIM = 0.4  # of the tolerance; the fine pass's error is within twice the pilot's
_WAVE = 0.3  # a share of u that is too large for a layer
_UNSEEN = 4  # tolerances, the relative error in time of what the pilot's grid does not hold


@dataclass(frozen=True)
class Forecast:
    """For a sample: the level of its fine pass, and what the pilot has at that level."""

    level: float
    error: float
    steps: float
    u: Snapshots
    grid: Grid

    def errors(self, problem: Problem, u: Snapshots, steps: int, tol: float) -> tuple[float, float]:
        """Of the fine pass that gave `u`: in time; and in space, or NaN if that may be large."""
        grid, u = problem.grid, problem.grid.embed(u)
        fine = grid.by_cubics(u, self.grid)
        apart = float(distance(self.u, fine, problem.regridded(self.grid))[0])
        # What lies between the pilot's nodes may be a whole wave, or no more than a wall's layer.
        between = float(distance(self.grid.by_cubics(fine, grid), u, problem)[0])
        apart = max(apart, between * min(between / _WAVE, 1) ** 2)
        in_time = 1.5 * self.error * max(steps / self.steps, 1) + _UNSEEN * tol * apart
        factor = max(problem.grid.intervals) / max(self.grid.intervals)
        return in_time, apart / factor if apart < LIMIT else math.nan


def grid_for(problem: Problem) -> Grid | None:
    """On a GPU, further passes cost more than large ones."""
    grid = problem.grid
    if math.prod(grid.shape) < _FEWEST_NODES or not grid.fused:
        return None
    least, factor = _INTERVALS[grid.ndim], _FACTOR[grid.ndim]
    shape = tuple(min(a.intervals, max(a.intervals // factor, least)) + a.ends for a in grid.axes)
    return (
        replace(grid, shape=shape)
        if _LEAST_SAVING * math.prod(shape) <= math.prod(grid.shape)
        else None
    )


def forecast(
    problem: Problem,
    passes: list[tuple[float, int, torch.Tensor]],
    found: Solution,
    b: int,
    tol: float,
) -> Forecast:
    """From the level, the steps and the result of each pass of a sample on the pilot's grid."""
    levels, steps, fields = zip(*passes, strict=True)
    *earlier, last = (problem.grid.embed(u[:, None]) for u in fields)
    errors = [1.25 * float(distance(u, last, problem[b : b + 1])[0]) for u in earlier]
    # From the finest pass, whose own estimate is a cautious one, to the coarsest.
    logs = np.log(np.maximum.accumulate([found.error[b] / 2, *errors[::-1]]) + 1e-300)
    aim = float(np.clip(math.log(_AIM * tol), logs[0], logs[-1]))
    level, count = (np.exp(np.interp(aim, logs, np.log(v[::-1]))) for v in (levels, steps))
    level = levels[0] if aim == logs[-1] else level
    return Forecast(float(level), math.exp(aim), float(count), last, problem.grid)
