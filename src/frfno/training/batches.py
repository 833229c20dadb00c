"""Training batches, each a pure function of the seed and the step.

So every model sees the same batches, a resumed run needs no loader state, and any number of
ranks share one global batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from frfno.data.labels import Labels
from frfno.equations import Symmetry
from frfno.equations.problem import Fields, Problem
from frfno.numerics.grids import Grid


@dataclass(frozen=True)
class Batch:
    """One rank's part of a step.

    `problem` and `target` are `labels` at one stored time per sample. `weight` makes the mean
    of the ranks' losses equal the loss of the global batch, however unevenly it divides.
    """

    labels: Labels
    problem: Problem
    target: Fields
    weight: float


class Batches:
    """Draws batches without replacement, optionally moved by the equation's symmetries.

    Args:
        schedule: The grid and global batch size of each step, in a cycle.
        fields_per_pair: If set, the samples come in runs of this length that share their
            orders, and each batch is drawn from one run, as in the paper.
    """

    def __init__(
        self,
        labels: Labels,
        schedule: Sequence[tuple[Grid, int]],
        seed: int,
        fields_per_pair: int | None = None,
        augment: bool = False,
    ) -> None:
        self.seed, self.fields_per_pair = seed, fields_per_pair
        self.pool = fields_per_pair or len(labels)
        self.schedule = [(labels.sampled(grid), min(size, self.pool)) for grid, size in schedule]
        self.symmetries = labels.problem.equation.symmetries if augment else ()

    def at(self, step: int, rank: int = 0, ranks: int = 1) -> Batch:
        labels, size = self.schedule[step % len(self.schedule)]
        random = np.random.default_rng([self.seed, step])
        first = self.pool * random.integers(len(labels) // self.pool)
        chosen = first + random.choice(self.pool, size, replace=False)
        levels = random.integers(labels.u.shape[1], size=size)
        # Copied without blocking, so that a GPU's queue is not drained.
        index, level = (
            torch.from_numpy(values[rank::ranks].copy()).to(labels.u.device, non_blocking=True)
            for values in (chosen, levels)
        )
        part = labels[index]
        for symmetry in self.symmetries:
            if symmetry.shift or random.integers(2):
                cells = [int(random.integers(part.u.shape[3 + axis])) for axis in symmetry.shift]
                part = transformed(part, symmetry, cells)
        problem = part.problem
        if self.fields_per_pair:  # one number, broadcast, lets a network do its part once
            alpha, s = (order[:1].expand(len(index)) for order in (problem.alpha, problem.s))
            part = replace(part, problem=(problem := replace(problem, alpha=alpha, s=s)))
        problem = replace(problem, time=problem.time * (level + 1) / labels.u.shape[1])
        target = part.u[torch.arange(len(index), device=index.device), level]
        return Batch(part, problem, target, len(index) * ranks / size)


def transformed(labels: Labels, symmetry: Symmetry, cells: Sequence[int] = ()) -> Labels:
    """The image of labelled samples under a symmetry, which shifts them by `cells`."""
    problem, grid = labels.problem, labels.problem.grid

    def moved(u: Fields) -> Fields:
        for axis in symmetry.mirror:
            u = grid.mirror(u, axis)
        for axis, count in zip(symmetry.shift, cells, strict=True):
            u = u.roll(count, grid.dims[axis])
        return u

    def image(u: Fields) -> Fields:
        parts = moved(u).unbind(-grid.ndim - 1)
        signs = symmetry.signs * (len(parts) // len(symmetry.signs))
        return torch.stack([p * sign for p, sign in zip(parts, signs, strict=True)], -grid.ndim - 1)

    problem = replace(problem, u0=image(problem.u0), nu=moved(problem.nu))
    history = None if labels.history is None else image(labels.history)
    return replace(labels, problem=problem, u=image(labels.u), history=history)
