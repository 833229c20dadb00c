"""Stencils on a grid's state as SciPy matrices, with the nodes in C order."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import torch
from scipy import sparse

from frfno.numerics.grids import Grid

Sparse: TypeAlias = sparse.csr_array


@lru_cache(maxsize=32)
def neighbours(grid: Grid, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's neighbour behind and ahead: mirrored at a wall, or -1 where u is zero."""
    shape, own = grid.state_shape, grid.axes[axis]
    nodes, widths = np.arange(math.prod(shape)).reshape(shape), [(0, 0)] * grid.ndim
    widths[axis] = 1, 1
    if own.trimmed:
        padded = np.pad(nodes, widths, constant_values=-1)
    else:
        padded = np.pad(nodes, widths, "reflect") if own.ends else np.pad(nodes, widths, "wrap")
    return padded.take(range(shape[axis]), axis).ravel(), padded.take(
        range(2, shape[axis] + 2), axis
    ).ravel()


def assembled(centre: np.ndarray, others: Sequence[tuple[np.ndarray, np.ndarray]]) -> Sparse:
    """From the diagonal, and for each further entry of a row, its column and its value."""
    count = centre.size
    columns = np.stack([np.arange(count), *(column for column, _ in others)], 1)
    values = np.stack(
        [centre.ravel(), *(value.ravel() * (column >= 0) for column, value in others)], 1
    )
    starts = np.arange(count + 1, dtype=np.int32) * columns.shape[1]
    return Sparse(
        (values.ravel(), columns.clip(0).astype(np.int32).ravel(), starts), (count, count)
    )


def diffusion(
    grid: Grid, faces: Sequence[np.ndarray] | None = None, c: np.ndarray | float = 1.0
) -> Sparse:
    """-∇·(c∇), from c on the faces along each axis, and on the nodes for Robin walls; or -Δ."""
    leak = grid.leak(torch.zeros((), dtype=torch.float64))
    centre, others = np.zeros(grid.state_shape) + (0 if leak is None else c * leak.numpy()), []
    for axis, (h, n) in enumerate(zip(grid.spacing, grid.state_shape, strict=True)):
        for side, column in enumerate(neighbours(grid, axis)):
            own = (
                np.ones_like(centre)
                if faces is None
                else faces[axis].take(range(side, side + n), axis)
            )
            centre += own / h**2
            others.append((column, -own / h**2))
    return assembled(centre, others)


def upwind(grid: Grid, velocities: dict[int, np.ndarray], weight: np.ndarray) -> Sparse:
    """weight·u + Σ velocity·∂u, by one-sided differences."""
    centre, others = weight.copy(), []
    for axis, velocity in velocities.items():
        rate, (behind, ahead) = velocity / grid.spacing[axis], neighbours(grid, axis)
        centre += np.abs(rate)
        others += [(behind, -rate.clip(0)), (ahead, rate.clip(max=0))]
    return assembled(centre, others)


def blocks(rows: Sequence[Sequence[Sparse | None]]) -> Sparse:
    """The matrix of a system, with one component after another."""
    return rows[0][0] if len(rows) == 1 else sparse.block_array(rows, format="csr")


def each(matrices: Sequence[Sparse]) -> Sparse:
    """One matrix for each component, and nothing between them."""
    return matrices[0] if len(matrices) == 1 else sparse.block_diag(matrices, format="csr")
