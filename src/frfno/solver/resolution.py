"""The error in space: from a second solve on half the nodes, unless all is evidently resolved."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.runtime.devices import download
from frfno.solver.forcing import Forcing
from frfno.solver.solution import FLOOR

Snapshots = Float[Tensor, "time batch component *nodes"]
Again = Callable[[Problem, Forcing | None], Snapshots]  # solves another problem alike, or raises

LIMIT = 0.01  # the error that is warned of
CHECK_TOL = 4e-3  # in time, for the second solve
_RESOLVED = 2e-4  # the `roughness` below which the second solve is spared
_GAP = 1.5  # the two solves' distance over the error: 1 at first order, and 3 at second
_LOOKS = 4  # at a forcing that varies, and at the snapshots


def roughness(grid: Grid, field: Tensor, order: int = 4) -> np.ndarray:
    """For each sample, the share of a field that half the nodes would miss, by its differences."""
    if not any(field.stride()[-grid.ndim :]):
        return np.zeros(field.shape[-grid.ndim - 2])
    rows = field if field.stride(-grid.ndim - 2) else field.narrow(-grid.ndim - 2, 0, 1)
    values = rows.detach().cpu().numpy()  # NumPy's calls cost less, and most fields are small
    values = values / (np.abs(values).max(grid.dims, keepdims=True) + np.finfo(values.dtype).tiny)
    total = 0.0
    for dim, axis in zip(grid.dims, grid.axes, strict=True):
        ring = (
            values
            if axis.ends
            else np.concatenate([values, values.take(range(order), dim, mode="wrap")], dim)
        )
        total = total + np.square(np.diff(ring, order, dim)).sum(grid.dims)
    share = np.sqrt(total / np.square(values).sum(grid.dims).clip(1)) / 2**order
    return np.broadcast_to(
        share.reshape(-1, *share.shape[-2:]).max((0, 2)), field.shape[-grid.ndim - 2]
    )


@dataclass(frozen=True)
class GridCheck:
    """Of the solution `u` of a problem."""

    problem: Problem
    forcing: Forcing | None
    u: Snapshots
    end: float
    floor: float = FLOOR

    def signs(self) -> dict[str, np.ndarray]:
        """How rough each input is, and the result."""
        problem, grid, nu = self.problem, self.problem.grid, self.problem.nu
        found = {
            "u0": roughness(grid, problem.u0),
            "result": roughness(grid, self.u[:: -(-len(self.u) // _LOOKS)]),
        }
        if len(self.u) > _LOOKS:
            found["result"] = np.maximum(found["result"], roughness(grid, self.u[-1]))
        if any(nu.stride()[2:]):
            found["nu"] = roughness(
                grid, 1 / (nu + 1e-9 * nu.amax(grid.dims, keepdim=True) + 1e-30)
            )
        if problem.rate0 is not None:
            found["rate0"] = roughness(grid, problem.rate0)
        if (forcing := self.forcing) is not None:
            times = self.end * np.arange(0.5, _LOOKS) / _LOOKS if forcing.function else [0.0]
            found["the forcing"] = np.max([roughness(grid, forcing(float(t))) for t in times], 0)
        return found

    def _of_the_scheme(self) -> np.ndarray | float:
        """Second differences are off on smooth fields too, the more as u decays or moves."""
        problem, grid = self.problem, self.problem.grid
        if not (
            grid.differences
            or problem.traits().reach
            or grid.leak(problem.u0) is not None
            or not problem.operator().has_modes()
        ):
            return 0.0
        first, last = download(*(u.flatten(1).norm(dim=1) for u in (problem.u0, self.u[-1])))
        folds = np.abs(np.log((first + 1e-300) / (last + 1e-300))).clip(max=10) * (first > 0)
        return (
            np.maximum(roughness(grid, problem.u0, 2), roughness(grid, self.u[-1], 2))
            * (1 + folds + 10 * (problem.memory().order > 1))
            / 3
        )

    def errors(self, again: Again, known: Mapping[int, float] = {}) -> np.ndarray:
        """The estimate for each sample, where it is not `known`."""
        problem, grid = self.problem.detached(), self.problem.grid
        if not problem.equation.ndim:
            return np.zeros(len(problem))
        error = np.zeros(len(problem))
        if len(known) < len(problem):
            error = np.maximum(np.max(list(self.signs().values()), 0), self._of_the_scheme())
        error[list(known)] = 0
        rough, error[list(known)] = (error > _RESOLVED).nonzero()[0], list(known.values())
        if not len(rough):
            return error
        # An axis that is too short to halve is doubled.
        counts = [
            (a.intervals // 2 if a.intervals > 7 else 2 * a.intervals) + a.ends for a in grid.axes
        ]
        other = replace(grid, shape=tuple(counts))
        waiting = [rough]
        while waiting:
            samples = waiting.pop()
            forcing = (
                self.forcing
                if self.forcing is None or len(samples) == len(problem)
                else self.forcing.of(samples)
            )
            try:
                part = problem[samples].regridded(other)
                found = again(part, None if forcing is None else forcing.on(part))
            except ValueError:  # it blows up, or the region is lost
                error[samples] = 1
                waiting += np.array_split(samples, 2) if len(samples) > 1 else []
            else:
                own = grid.by_cubics(self.u[:, samples], other)
                error[samples] = distance(found, own, part, self.floor) / _GAP
        return error

    def complaint(self, error: np.ndarray, *, steady: bool = False) -> str | None:
        if not (count := int((error > LIMIT).sum())):
            return None
        b, grid = int(error.argmax()), self.problem.grid
        signs = {name: values[b] for name, values in self.signs().items()}
        signs["u0"] *= not steady
        result, cause = signs.pop("result"), max(signs, key=lambda name: signs[name])
        if (
            signs[cause] > result / 2
            and signs[cause] > 10 * _RESOLVED
            and not (cause == "u0" and self._at_a_wall(self.problem.u0[b]))
        ):
            cause, order = f"{cause} has steps or features of a few cells", 1.0
        elif self._at_a_wall(self.u[-1, b]):
            cause, order = "u is steep at a wall", 1.0
        else:
            cause, order = "u forms a front or fine structure", 1.5
        factor = 2 ** math.ceil(math.log2(2 * min(error[b], 0.5) / LIMIT) / order)
        nodes = list(grid.refined(factor).shape)
        return (
            f"the error in space is about {100 * min(error[b], 1):.2g} % in sample {b} on "
            f"{grid.shape} nodes, and above {100 * LIMIT:g} % in {count} of {len(error)} "
            f"sample(s), likely as {cause}: nodes={nodes[0] if len(set(nodes)) == 1 else nodes} "
            "should do. To skip this check, pass check_grid=False"
        )

    def _at_a_wall(self, field: Tensor) -> bool:
        """Whether it bends most within a few nodes of one."""
        grid = self.problem.grid
        free = grid.confined(torch.ones_like(field))
        for dim, axis in zip(grid.dims, grid.axes, strict=True):
            if axis.ends:
                free.movedim(dim, 0)[[0, -1]] = 0
        bends = [(field.diff(3, dim).abs(), free.unfold(dim, 4, 1).amin(-1)) for dim in grid.dims]
        return max(float((v * (1 - f)).max()) for v, f in bends) >= max(
            float((v * f).max()) for v, f in bends
        )


def distance(u: Snapshots, truth: Snapshots, problem: Problem, floor: float = FLOOR) -> np.ndarray:
    """Relative L2, at the worst snapshot and component that has not died away."""
    apart, size = (
        torch.linalg.vector_norm(v.flatten(3), dim=3, dtype=torch.float64)
        for v in (u - truth, truth)
    )
    peak = torch.maximum(size.amax(0), problem.u0.flatten(2).norm(dim=2)).amax(1, keepdim=True)
    return download((apart / torch.maximum(size, floor * peak + 1e-300)).amax((0, 2)))[0]
