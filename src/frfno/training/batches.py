"""Training batches, each a pure function of the seed and the step.

So every model sees the same batches, a resumed run needs no loader state, and any number of
ranks share one global batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from frfno.data.augmentation import transformed
from frfno.data.datasets.streams import Streamed
from frfno.data.labels import Labels
from frfno.equations.problem import Fields, Problem
from frfno.numerics.grids import Grid
from frfno.runtime.devices import CPU, upload


@dataclass
class Batch:
    """One rank's part of a step.

    `problem` and `target` are `labels` at one stored time per sample. `weight` makes the mean
    of the ranks' losses equal the loss of the global batch, however unevenly it divides.
    A step accumulates the gradients of `parts` batches.
    """

    labels: Labels
    problem: Problem
    target: Fields
    weight: float
    part: int = 0
    parts: int = 1
    seed: int = 0

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        if self.target.device == device:
            return self
        moved = self.labels.to(device), self.problem.to(device), upload(self.target, device)
        return Batch(*moved, self.weight, self.part, self.parts, self.seed)


class Batches:
    """Draws batches without replacement, optionally moved by the equation's symmetries.

    Args:
        schedule: The grid and global batch size of each step, in a cycle.
        fields_per_pair: If set, the samples come in runs of this length that share their
            orders, and each batch is drawn from one run, as in the paper.
        prepare: Adds to the labels on each grid what the model would compute in every step.
    """

    def __init__(
        self,
        labels: Labels | Streamed,
        schedule: Sequence[tuple[Grid, int]],
        seed: int,
        fields_per_pair: int | None = None,
        augment: bool = False,
        prepare: Callable[[Any], Any] = lambda labels: labels,
    ) -> None:
        self.seed, self.fields_per_pair = seed, fields_per_pair
        self.pool = fields_per_pair or len(labels)
        self.schedule = [(prepare(labels.sampled(grid)), size) for grid, size in schedule]
        first = labels[:1]
        self.symmetries = first.problem.equation.symmetries if augment else ()
        self.levels = first.u.shape[1]

    def move_if_room(self, device: torch.device) -> None:
        """Keep the labels on a GPU if they take under a third of its free memory."""
        held = [(labels, size) for labels, size in self.schedule if isinstance(labels, Labels)]
        needed = sum(7 * labels.u.nbytes for labels, _ in held)  # with their inputs
        if held and device.type == "cuda" and 3 * needed < torch.cuda.mem_get_info(device)[0]:
            self.schedule = [(labels.to(device), size) for labels, size in held]

    def at(self, step: int, rank: int = 0, ranks: int = 1, part: int = 0, parts: int = 1) -> Batch:
        labels, size = self.schedule[step % len(self.schedule)]
        slot, slots = part * ranks + rank, parts * ranks
        size = max(min(max(size, ranks) * parts, self.pool), slots)
        random = np.random.default_rng([self.seed, step])
        first = self.pool * random.integers(len(labels) // self.pool)
        chosen = first + np.resize(
            random.choice(self.pool, min(size, self.pool), replace=False), size
        )
        levels = random.integers(self.levels, size=size)
        device = labels.u.device if isinstance(labels, Labels) else CPU
        index, level = upload(np.array([chosen[slot::slots], levels[slot::slots]]), device)
        drawn = labels[index]
        for symmetry in self.symmetries:
            if symmetry.shift or random.integers(2):
                cells = [int(random.integers(drawn.u.shape[3 + axis])) for axis in symmetry.shift]
                drawn = transformed(drawn, symmetry, cells)
        problem = drawn.problem
        if self.fields_per_pair:  # one number, broadcast, lets a network do its part once
            alpha, s = (order[:1].expand(len(index)) for order in (problem.alpha, problem.s))
            drawn = replace(drawn, problem=(problem := replace(problem, alpha=alpha, s=s)))
        problem = replace(problem, time=problem.time * (level + 1) / self.levels)
        target = drawn.u[rows := torch.arange(len(index), device=index.device), level]
        problem = (
            problem if drawn.bases is None else replace(problem, base=drawn.bases[rows, level])
        )
        seed = int(random.integers(2**31)) + slot
        return Batch(drawn, problem, target, len(index) * slots / size, part, parts, seed)
