"""Multiplying a field's modes by given numbers: a transform, a product, and the way back."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics import transforms
from frfno.numerics.axes import Axis
from frfno.numerics.grids import Grid, Interior
from frfno.runtime.precision import constant

# BLAS does a product up to this size on one thread with no packing, at twice torch's rate.
BLOCK = 65


class Filter:
    """The general form. Multipliers are in whatever order `arranged` gives."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def arranged(self, multiplier: Float[Tensor, "*modes batch #component"]) -> Tensor:
        return multiplier

    def per_sample(self, values: Float[Tensor, "batch component"]) -> Tensor:
        """Shaped to broadcast against an arranged multiplier."""
        return values

    def __call__(self, u: Interior, multiplier: Tensor) -> Interior:
        return self.grid.inverse(self.grid.transform(u).mul_(multiplier))


class SmallFilter(Filter):
    """For small lines and planes on a CPU, where NumPy's products cost least."""

    def __init__(self, grid: Grid, dtype: torch.dtype) -> None:
        super().__init__(grid)
        self.x, self.y = matrices(grid.axes[0], dtype), matrices(grid.axes[-1], dtype)
        self.left = None if grid.ndim == 1 else [matrix.T.copy() for matrix in self.x]
        self.spatial = (..., *[None] * grid.ndim)

    def arranged(self, multiplier: Float[Tensor, "*modes batch #component"]) -> Tensor:
        return multiplier.movedim((-2, -1), (0, 1)).contiguous()

    def per_sample(self, values: Float[Tensor, "batch component"]) -> Tensor:
        return values[self.spatial]

    def __call__(self, u: Interior, multiplier: Tensor) -> Interior:
        return torch.from_numpy(self._products(u.numpy(), multiplier.numpy()))

    def _products(self, u: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
        if self.left is None:  # all lines in one product
            spectrum = (u.reshape(-1, u.shape[-1]) @ self.y[0]).reshape(*u.shape[:-1], -1)
            spectrum *= multiplier
            return (spectrum.reshape(-1, spectrum.shape[-1]) @ self.y[1]).reshape(u.shape)
        spectrum = self.left[0] @ u @ self.y[0]
        spectrum *= multiplier
        return self.left[1] @ spectrum @ self.y[1]


class FoldedFilter(SmallFilter):
    """Between walls every mode is even or odd, so a plane splits into four of half the side.

    That halves the arithmetic.
    """

    def __init__(self, grid: Grid, dtype: torch.dtype) -> None:
        from frfno.numerics.folding import fold, unfold

        self.grid, self.fold, self.unfold = grid, fold, unfold
        self.x, self.y = (_halves(axis, dtype) for axis in grid.axes)
        self.left = [matrix.swapaxes(1, 2)[:, None].copy() for matrix in self.x]
        self.sides, self.spatial = (len(self.x[0][0]), len(self.y[0][0])), (..., *[None] * 4)

    def arranged(self, multiplier: Float[Tensor, "*modes batch #component"]) -> Tensor:
        whole, (m, n) = super().arranged(multiplier), self.sides
        padded = torch.nn.functional.pad(
            whole, (0, 2 * n - whole.shape[3], 0, 2 * m - whole.shape[2])
        )
        return padded.view(*whole.shape[:2], m, 2, n, 2).permute(0, 1, 3, 5, 2, 4).contiguous()

    def __call__(self, u: Interior, multiplier: Tensor) -> Interior:
        whole = u.contiguous().numpy()
        parts, out = (
            np.empty((*whole.shape[:2], 2, 2, *self.sides), whole.dtype),
            np.empty_like(whole),
        )
        self.fold(whole, parts)
        self.unfold(self._products(parts, multiplier.numpy()), out)
        return torch.from_numpy(out)


def filter_for(grid: Grid, like: Float[Tensor, "batch component *interior"]) -> Filter:
    """The fastest form for such fields."""
    rows, side = math.prod(like.shape[:2]), max(like.shape[2:])
    if not grid.fused or grid.ndim == 3:
        return Filter(grid)
    line = grid.ndim == 1
    if (
        (side <= transforms.LARGEST_MATRIX and rows * side**2 <= BLOCK**3)
        if line
        else side <= BLOCK
    ):
        return SmallFilter(grid, like.dtype)
    halved = (
        grid.ndim == 2 and BLOCK < side < 2 * BLOCK and all(a.ends and a.fast for a in grid.axes)
    )
    return FoldedFilter(grid, like.dtype) if halved else Filter(grid)


@constant
def matrices(axis: Axis, dtype: torch.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The analysis and the synthesis, each to multiply from the right."""
    (there, back), cpu = axis.transforms, torch.device("cpu")
    analysis = transforms.matrix(there, axis.nodes - 2 * axis.trimmed, dtype, cpu)
    return analysis.numpy(), transforms.matrix(back, analysis.shape[1], dtype, cpu).numpy()


@constant
def _halves(axis: Axis, dtype: torch.dtype) -> tuple[np.ndarray, np.ndarray]:
    """`matrices` for the even and the odd modes, on the first half of the nodes."""
    analysis, synthesis = matrices(axis, dtype)
    half = (len(analysis) + 1) // 2
    there, back = np.zeros((2, 2, half, half), analysis.dtype)
    for parity in range(2):
        modes = analysis[:half, parity::2]
        there[parity, :, : modes.shape[1]] = modes
        back[parity, : modes.shape[1]] = synthesis[parity::2, :half]
    there[:, -1] /= 1 + len(analysis) % 2  # a fold counts the middle node twice
    return there, back
