"""The Jacobian of N's finite differences, found by colouring the nodes.

Nodes of one colour lie too far apart to share a neighbour, so one call of N moves them all.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.numerics.grids import Grid
from frfno.runtime.devices import upload

_WAVES = 16  # wavenumbers on each axis at which growth is looked for


@dataclass(frozen=True)
class Pattern:
    """For each offset within the reach: every node's neighbour there or -1, and its colour."""

    offsets: np.ndarray  # (offset, axis)
    columns: np.ndarray  # (offset, node)
    colours: np.ndarray  # (node,)


@dataclass(frozen=True)
class Stencil:
    """∂N[row] / ∂u[column] at the nodes of a `Pattern`."""

    pattern: Pattern
    values: Float[Tensor, "batch row column offset node"]

    def growth(self, grid: Grid) -> np.ndarray:
        """That of the fastest wave under the mean stencil, as in a spinodal instability."""
        mean, waves = self.values.mean(-1).cpu().double().numpy(), []
        for axis, count in enumerate(grid.intervals):
            angles = np.geomspace(math.pi / count, math.pi, _WAVES)
            waves.append(np.exp(1j * self.pattern.offsets[:, axis, None] * angles))
        symbols = np.nan_to_num(np.moveaxis(mean @ np.concatenate(waves, 1), -1, 1))
        rates = symbols[..., 0] if mean.shape[1] == 1 else np.linalg.eigvals(symbols)
        return rates.real.max((1, 2))


@lru_cache(maxsize=8)
def pattern(shape: tuple[int, ...], rings: tuple[bool, ...], reach: int) -> Pattern:
    width, colours, index = 2 * reach + 1, np.zeros(shape, int), np.indices(shape)
    for position, n, ring in zip(index, shape, rings, strict=True):
        whole = n - n % width if ring else n  # a ring's last nodes need colours of their own
        colours = colours * 2 * width + np.where(
            position < whole, position % width, width + position - whole
        )
    offsets, columns = (
        np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(shape)))),
        [],
    )
    for offset in offsets:
        moved = [position + step for position, step in zip(index, offset, strict=True)]
        inside = [
            ring | ((p >= 0) & (p < n)) for p, n, ring in zip(moved, shape, rings, strict=True)
        ]
        columns.append(
            np.where(np.all(inside, 0), np.ravel_multi_index(moved, shape, "wrap"), -1).ravel()
        )
    return Pattern(offsets, np.array(columns), np.unique(colours.ravel(), return_inverse=True)[1])


def stencil(
    term: Callable[[State], State], u: State, nudge: Tensor, grid: Grid, reach: int
) -> Stencil:
    """By moving each component of u by its `nudge`."""
    found = pattern(grid.state_shape, tuple(not axis.ends for axis in grid.axes), reach)
    colours, columns = (upload(index, u.device) for index in (found.colours, found.columns))
    base, blocks = term(u), []
    for c in range(u.shape[1]):
        changes, step = [], nudge[:, c % nudge.shape[1]]
        for colour in range(found.colours.max() + 1):
            moved = u.clone()
            moved[:, c] += step * (colours == colour).view(u.shape[2:])
            changes.append((term(moved) - base).flatten(2))
        index = colours[columns].expand(*u.shape[:2], -1, -1)
        blocks.append(
            torch.stack(changes, 2).gather(2, index) * (columns >= 0) / step.view(-1, 1, 1, 1)
        )
    return Stencil(found, torch.stack(blocks, 2).to(u.dtype).nan_to_num_(0, 0, 0))
