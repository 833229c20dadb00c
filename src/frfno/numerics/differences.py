"""Finite differences of fields that carry ghost nodes, and the ghost nodes that walls give."""

import torch
from torch import Tensor

from frfno.numerics import stencils
from frfno.numerics.axes import mirrored, turned
from frfno.numerics.grids import Grid

Ghosts = tuple[int, ...]  # beyond the state's nodes, at both ends of each axis


def extended(u: Tensor, grid: Grid, ghosts: Ghosts) -> Tensor:
    """u continued as its walls' conditions say, at the grid's time."""
    done = [0] * grid.ndim
    for i, (axis, dim, count) in enumerate(zip(grid.axes, grid.dims, ghosts, strict=True)):
        if count >= u.shape[dim]:
            raise ValueError(
                f"{axis.nodes} nodes are too few for such derivatives: use {count + 3}"
            )
        if count:
            data = [grid.wall_value(i, end, u) for end in (0, -1)]
            data = [
                continued(g, grid, tuple(done), True) if torch.is_tensor(g) else g for g in data
            ]
            u, done[i] = axis.continuation(u, dim, count, data), count
    return u


def continued(field: Tensor, grid: Grid, ghosts: Ghosts, even: bool) -> Tensor:
    """A given field, from the stored nodes to those of `extended`.

    If `even` it is mirrored, so that nothing diffuses through a wall; otherwise it keeps its slope.
    """
    for axis, dim, count in zip(grid.axes, grid.dims, ghosts, strict=True):
        if field.ndim < -dim or field.shape[dim] == 1:
            continue
        if (count := count - axis.trimmed) < 0:
            field = field.narrow(dim, 1, axis.nodes - 2)
        elif count and not axis.ends:
            field = axis.ghosts(field, dim, count)
        elif count:
            before, after = (
                (mirrored if even else turned)(field, dim, count, end) for end in (0, -1)
            )
            field = torch.cat([before, field, after], dim)
    return field


def slope(field: Tensor, grid: Grid, axis: int) -> Tensor:
    """The central derivative of fourth order, which uses up two ghost nodes."""
    dim = grid.dims[axis]
    a, b, _, d, e = (field.narrow(dim, i, field.shape[dim] - 4) for i in range(5))
    return torch.add(a - e, d - b, alpha=8) / (12 * grid.spacing[axis])


def flux_derivative(flux: Tensor, u: Tensor, speed: Tensor, grid: Grid, axis: int) -> Tensor:
    """∂flux for waves of up to `speed`, by WENO, which uses up its three ghost nodes."""
    dim, h = grid.dims[axis], grid.spacing[axis]
    right, left = flux + speed * u, flux - speed * u
    if grid.accurate:
        return stencils.split_flux(right, left, dim, grid.dims) / (2 * h)
    count = flux.shape[dim] - 2 * stencils.GHOSTS + 1
    faces = right.narrow(dim, stencils.GHOSTS - 1, count) + left.narrow(dim, stencils.GHOSTS, count)
    return faces.diff(dim=dim) / (2 * h)
