"""An axis with a condition of its own at each end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics.axes import Fixed, mirrored, turned
from frfno.numerics.transforms import Operator
from frfno.runtime.allocator import require_memory
from frfno.runtime.precision import constant


@dataclass(frozen=True)
class Condition:
    """a u + b ∂u/∂n = g, where n points outwards. With b = 0 the end's node is held.

    Args:
        given: Whether the grid has a g for it. If not, a held node keeps its initial value, and
            otherwise g is zero.
    """

    a: float
    b: float
    given: bool = False


@dataclass(frozen=True)
class Ends(Fixed):
    """Its modes are those of the three-point Laplacian, with a ghost node for each derivative.

    Their wavenumbers are those of the waves that they sample. So they are exact without a Robin
    condition, and of second order with one.
    """

    conditions: tuple[Condition, Condition]

    fast = False

    @property
    def held_ends(self) -> tuple[int, int]:
        return int(not self.conditions[0].b), int(not self.conditions[1].b)

    @property
    def leaks(self) -> tuple[float, float]:
        first, last = (2 * c.a / (c.b * self.spacing) if c.b else 0.0 for c in self.conditions)
        return first, last

    @property
    def transforms(self) -> tuple[Operator, Operator]:
        return _Product(self, 0), _Product(self, 1)

    def wavenumbers(self, accurate: bool) -> Float[Tensor, "modes"]:
        k = self.three_point_wavenumbers()
        waves = 2 / self.spacing * (k * self.spacing / 2).clamp_max(1).asin()
        return torch.maximum(waves, k) if accurate else k

    def three_point_wavenumbers(self) -> Float[Tensor, "modes"]:
        return torch.from_numpy(np.sqrt(_eigenvalues(self)))

    def ghosts(self, u: Tensor, dim: int, count: int) -> Tensor:
        """For advection, which takes no derivative from the walls: u goes on as it came."""
        before, after = (
            (mirrored if c == Condition(0, 1) else turned)(u, dim, count, end)
            for c, end in zip(self.conditions, (0, -1), strict=True)
        )
        return torch.cat([before, u, after], dim)

    def continuation(
        self, u: Tensor, dim: int, count: int, data: Sequence[Tensor | float]
    ) -> Tensor:
        sides = []
        for c, g, end in zip(self.conditions, data, (0, -1), strict=True):
            if not c.b:
                sides.append(turned(u, dim, count, end))
                continue
            away = torch.arange(1, count + 1, dtype=u.dtype, device=u.device).view(
                -1, *[1] * (-1 - dim)
            )
            rise = (g - c.a * u.narrow(dim, end, 1)) * (2 * self.spacing / c.b)
            sides.append(mirrored(u, dim, count, end) + rise * (away if end else away.flip(0)))
        return torch.cat([sides[0], u, sides[1]], dim)


@dataclass(frozen=True)
class _Product:
    """The analysis or the synthesis, as a dense matrix."""

    axis: Ends
    way: int

    def __call__(self, u: Tensor) -> Tensor:
        return u @ _matrices(self.axis, u.dtype, u.device)[self.way]


def _symmetric(axis: Ends) -> tuple[np.ndarray, np.ndarray, np.ndarray, slice]:
    """-Δ on the free nodes, scaled by the roots of their cells: its two diagonals, and those."""
    free = slice(axis.held_ends[0], axis.nodes - axis.held_ends[1])
    roots, centre = np.ones(axis.nodes), np.full(axis.nodes, 2 / axis.spacing**2)
    roots[[0, -1]] = math.sqrt(0.5)
    centre[[0, -1]] += axis.leaks
    roots = roots[free]
    return centre[free], -1 / axis.spacing**2 / (roots[1:] * roots[:-1]), roots, free


@lru_cache(maxsize=32)
def _eigenvalues(axis: Ends) -> np.ndarray:
    from scipy.linalg import eigvalsh_tridiagonal

    values = eigvalsh_tridiagonal(*_symmetric(axis)[:2]).clip(0)
    values[0] *= any(c.a for c in axis.conditions)  # a constant, to the last digit
    return values


@constant
def _matrices(axis: Ends, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    from scipy.linalg import eigh_tridiagonal

    require_memory("nodes", axis.nodes, 40.0 * axis.nodes**2)
    centre, beside, roots, free = _symmetric(axis)
    vectors = eigh_tridiagonal(centre, beside)[1]
    both = np.zeros((2, axis.nodes, len(centre)))
    both[0, free], both[1, free] = vectors * roots[:, None], vectors / roots[:, None]
    there, back = torch.from_numpy(both).to(device, dtype)
    return there, back.T.contiguous()
