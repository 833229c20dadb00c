"""What a step asks of an approximate inverse of its Jacobian."""

import math
from functools import partial
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.numerics import tridiagonal
from frfno.numerics.grids import Grid
from frfno.solver.implicit import fused
from frfno.solver.implicit.linearisation import Jacobian

# A reaction may cancel this share of the memory's weight, so that the matrix stays positive.
MOST_GROWTH = 0.8


class Preconditioner(Protocol):
    """correction ≈ right(left(inverse·residual)). The iteration mixes the y in between.

    Attributes:
        inverse: A number or a matrix at each node.
        shift: The p with  A·right(y) = p·coefficient·(y - right(y)),  which saves applying A; or
            None if there is none.
        drift: How far, relatively, each sample's Jacobian has moved from the one that it inverts.
    """

    inverse: Float[Tensor, "batch component #column *interior"]
    shift: np.ndarray | None
    drift: np.ndarray | float

    def prepare(self, weights: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """Adapt to the memory's `weights`. Returns how fast each sample's reaction grows."""

    def left(self, residual: State) -> State: ...

    def right(self, y: State) -> State: ...

    def inherit(self, earlier: "Preconditioner", kept: np.ndarray) -> None:
        """Take over what is costly to prepare, from the one for a larger batch."""


def upwind_lines(
    grid: Grid, velocities: dict[int, State], diagonal: State, courant: float = math.inf
) -> list[Any]:
    """For each axis of advection, what solves  x + ∂(velocity·x)/diagonal = b  along it."""
    line: Any = fused.Upwind if grid.fused else partial(tridiagonal.Upwind, courant=courant)
    return [
        line(velocity, grid.spacing[axis], diagonal, grid.dims[axis], not grid.axes[axis].ends)
        for axis, velocity in velocities.items()
    ]
