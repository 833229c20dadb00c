"""Formulas without u, such as an initial field or a coefficient, at the nodes of a grid."""

from collections.abc import Mapping

import torch
from torch import Tensor

from frfno.formulas.tree import AXES, Node, Value, evaluated
from frfno.numerics.grids import Grid
from frfno.runtime.devices import with_float64


def on_nodes(
    tree: Node,
    grid: Grid,
    parameters: Mapping[str, Value],
    device: torch.device,
    wall: tuple[int, int] | None = None,
) -> Value:
    """At the grid's time, in float64, to broadcast against (batch, component, *nodes).

    Args:
        wall: An axis, and 0 or -1: give only the nodes of that wall.
    """
    like, values = torch.empty(0, dtype=torch.float64, device=with_float64(device)), {}
    for name in tree.names:
        if name == "t":
            value = grid.time
        elif name in AXES and name not in parameters:
            value = grid.coordinates(like)[AXES.index(name)]
        else:
            value = parameters[name]
        if isinstance(value, Tensor):
            value = value.to(like.device).to(like.dtype)
            value = interpolated(value, grid) if name in parameters and value.ndim else value
            if wall is not None and value.ndim and value.shape[grid.dims[wall[0]]] > 1:
                value = value.narrow(grid.dims[wall[0]], wall[1], 1)
        values[name] = value
    return evaluated(tree, values)


def interpolated(field: Tensor, grid: Grid) -> Tensor:
    """A field that was given on other nodes of the same box, by straight lines between them."""
    for dim, axis in zip(grid.dims, grid.axes, strict=True):
        if (count := field.shape[dim]) not in (1, axis.nodes):
            at = axis.positions().to(field.device) * (count - axis.ends)
            cell = at.floor().clamp_max(count - 1 - axis.ends)
            behind, ahead = (field.index_select(dim, (cell.long() + i) % count) for i in (0, 1))
            field = torch.lerp(behind, ahead, (at - cell).view(-1, *[1] * (-1 - dim)))
    return field
