"""Moving fields between a query grid and a fixed coarse one, by a matrix on each axis."""

from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics.axes import Axis
from frfno.numerics.grids import Grid, Interior
from frfno.numerics.transforms import multiply_along
from frfno.runtime.precision import constant

Matrix = Float[Tensor, "source target"]
_RIDGE = 0.05  # settles coarse values that the fine nodes leave open


@dataclass(frozen=True)
class Levels:
    """A `fine` grid, and a `coarse` one on the same box. All fields are on interior nodes.

    A `state` obeys the walls and moves as a series of their modes; others move by cubics.
    """

    fine: Grid
    coarse: Grid

    @staticmethod
    @lru_cache(maxsize=64)
    def of(fine: Grid, intervals: int, unit: float = 1.0) -> "Levels":
        """With lengths counted in `unit`s."""
        fine = replace(fine, lengths=tuple(side / unit for side in fine.lengths), fused=False)
        return Levels(fine, replace(fine, shape=tuple(intervals + a.ends for a in fine.axes)))

    def down(self, u: Interior, *, state: bool) -> Interior:
        """The coarse field that is nearest to `u` by least squares."""
        for dim, fine, coarse in zip(self.fine.dims, self.fine.axes, self.coarse.axes, strict=True):
            u = multiply_along(u, _restriction(fine, coarse, state, u.dtype, u.device), dim)
        return u

    def up(self, u: Interior, *, state: bool, columns: slice | None = None) -> Interior:
        """The interpolant on the fine grid, or on some `columns` of its last axis."""
        for dim in reversed(self.fine.dims):
            axes = self.coarse.axes[dim], self.fine.axes[dim]
            weights = _prolongation(*axes, state, u.dtype, u.device)
            u = multiply_along(u, weights[:, columns] if columns and dim == -1 else weights, dim)
        return u


@constant
def wall_nearness(
    grid: Grid, intervals: int, rates: tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "1 rate_and_axis *interior"]:
    """exp(-rate·d), for the distance d to the walls of each axis in cells of a coarse grid."""
    fields = []
    for x, axis in zip(grid.offsets(), grid.axes, strict=True):
        distance = intervals * torch.minimum(x, axis.length - x) / axis.length
        fields += [(axis.ends * (-rate * distance).exp()).expand(grid.shape) for rate in rates]
    return grid.interior(torch.stack(fields))[None].to(device, dtype).contiguous()


def _interpolation(source: Axis, target: Axis, state: bool) -> Matrix:
    inner = [slice(axis.trimmed, axis.nodes - axis.trimmed) for axis in (source, target)]
    if state:
        return source.interpolation(target, state)[inner[0], inner[1]]
    position = target.positions()[inner[1]] * source.intervals
    cell = position.floor()
    t, count = position - cell, source.nodes - 2 * source.trimmed
    index = cell.long() + torch.arange(-1, 3)[:, None] - source.trimmed
    catmull_rom = t.new_tensor([[0, -1, 2, -1], [2, 0, -5, 3], [0, 1, 4, -3], [0, 0, -1, 1]]) / 2
    return t.new_zeros(count, len(t)).scatter_add_(
        0,
        index.clamp(0, count - 1) if source.ends else index % count,
        catmull_rom @ t ** torch.arange(4)[:, None],
    )


@constant
def _prolongation(
    coarse: Axis, fine: Axis, state: bool, dtype: torch.dtype, device: torch.device
) -> Matrix:
    return _interpolation(coarse, fine, state).to(device, dtype).contiguous()


@constant
def _restriction(
    fine: Axis, coarse: Axis, state: bool, dtype: torch.dtype, device: torch.device
) -> Matrix:
    if fine.nodes <= coarse.nodes:
        return _prolongation(fine, coarse, state, dtype, device)
    up = _interpolation(coarse, fine, state)
    gram = up @ up.T
    if not state:
        gram = gram + _RIDGE * torch.eye(len(up))
        up = up + _RIDGE * _interpolation(fine, coarse, state).T
    return torch.linalg.solve(gram, up).T.to(device, dtype).contiguous()
