"""What the solver may ask of the linear part in space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics.filters import Filter, filter_for
from frfno.numerics.grids import Grid
from frfno.runtime.precision import constant

Matrix = tuple[tuple[float, ...], ...]
Field = Float[Tensor, "batch component *interior"]  # perhaps after an axis for time


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    """The A in  memory[u] = -A u + terms,  for each sample of a batch.

    Every operator is near to ν D Λ^s, where Λ is the Laplacian that the grid's transform
    diagonalises. Base fields and preconditioners start from that.

    A subclass must apply itself and its transpose. The other members say what more it can do, and
    by default claim nothing.

    Args:
        mixing: The matrix D, or None for the identity.
        u0: The initial field, for the values at which walls are held.
        skew: For each axis.
    """

    grid: Grid
    nu: Float[Tensor, "batch #component *nodes"]
    s: Float[Tensor, "batch"]
    mixing: Matrix | None
    u0: Float[Tensor, "batch component *nodes"]
    skew: tuple[float, ...] = ()

    differences: ClassVar[bool] = False  # whether its Λ is the three-point Laplacian
    walls: ClassVar[tuple[str, ...] | None] = None  # the only kinds that it takes, if not all
    regions: ClassVar[bool] = False  # whether it takes one
    skewed: ClassVar[bool] = False  # whether it takes a skew

    @abstractmethod
    def __call__(self, u: Field) -> Field:
        """A u, with the walls' values. Unless the grid is fused, autograd must follow it."""

    @abstractmethod
    def linear(self, u: Field) -> Field:
        """A u, with zero in place of the walls' values."""

    @abstractmethod
    def transposed(self, u: Field) -> Field:
        """The transpose of `linear`, under the trapezoidal rule."""

    def require_orders(self) -> None:
        """Refuse an s at which it is not offered."""
        return

    def has_modes(self) -> bool:
        """Whether the grid's transform diagonalises it where ν is uniform."""
        return self.grid.region is None

    def hardness(self) -> Tensor | None:
        """At each node, what it has on its diagonal beyond ν D Λ^s, as a share of that's."""
        return None

    def mismatch(self) -> float:
        """The factor within which A is `coefficient`·D Λ^s, in all samples; 1 only if exactly."""
        return 2.0

    def stencil(self, sample: int, component: int) -> Any:
        """A SciPy matrix K with A ≈ K D Λ^(s-1), for a large mismatch or for stiff terms."""
        from frfno.numerics import sparse

        nu = self.grid.interior(self.nu)[sample, component % self.nu.shape[1]]
        return sparse.assembled(nu.cpu().double().numpy(), []) @ sparse.diffusion(self.grid)

    def is_diagonal(self) -> np.ndarray:
        """The samples for which A is exactly a number times D Λ^s."""
        return np.zeros(len(self.nu), bool)

    def is_symmetric(self) -> np.ndarray:
        """The samples for which A·lift = 0, and `weigh` is a well-conditioned inner product."""
        return np.zeros(len(self.nu), bool)

    def weigh(self, u: Field) -> Field:
        """G u, where A is symmetric under ⟨v, u⟩ = Σ v·G u."""
        return u * self.grid.quadrature(u)

    def keeps_sign(self) -> np.ndarray:
        """The samples for which A is an M-matrix, so that it makes no new extremes."""
        return np.zeros(len(self.nu), bool)

    def is_conservative(self) -> bool:
        """Whether it keeps ∫u, and leaves a constant alone."""
        return False

    def at(self, time: Tensor | float) -> Self:
        """The same operator, with the walls as they are at another time."""
        if self.grid.data is None:
            return self
        other = object.__new__(type(self))
        vars(other).update(vars(self), grid=self.grid.at(time))
        vars(other).pop("lift", None)
        return other

    @cached_property
    def coefficient(self) -> Float[Tensor, "batch #component *interior"]:
        """See `mismatch`."""
        return self.grid.interior(self.nu).contiguous()

    @cached_property
    def eigenvalues(self) -> Float[Tensor, "*modes batch 1"]:
        """Those of Λ^s."""
        return self.grid.symbol_power(self.s)

    @cached_property
    def lift(self) -> Field | None:
        """The harmonic function that meets the walls' conditions, unless that is zero."""
        grid = self.grid
        return grid.lift(grid.imposed(grid.interior(self.u0))) if grid.lifted else None

    @cached_property
    def filter(self) -> Filter:
        return filter_for(self.grid, self.grid.interior(self.u0))

    @cached_property
    def arranged(self) -> Tensor:
        """`eigenvalues`, as `filter` takes them."""
        return self.filter.arranged(self.eigenvalues)

    def resolvent(self, p: Float[Tensor, "batch component"], transposed: bool) -> Tensor:
        """The multiplier with which `smoothed` gives (p + A/ν)⁻¹ p, or something near to that."""
        p = self.filter.per_sample(p)
        return p / (p + self.arranged)

    def smoothed(self, u: Field, multiplier: Tensor) -> Field:
        return self.filter(u, multiplier)

    @cached_property
    def is_classical(self) -> bool:
        """Whether s is 1 throughout, and needs no gradient."""
        return not self.s.requires_grad and bool((self.s == 1).all())

    def power(self, u: Field) -> Field:
        """Λ^s u."""
        return self._filtered(u, self.arranged)

    def fraction(self, u: Field, sign: int) -> Field:
        """Λ^(1-s) u, or its inverse for a `sign` of -1. A constant counts as the lowest mode."""
        if self.is_classical:
            return u
        filtered = self.grid.confined(self._filtered(u, self._fractions[sign > 0]))
        kept = (self.s == 1).view(-1, *[1] * (self.u0.ndim - 1))  # without a transform's rounding
        return filtered if self.s.requires_grad else torch.where(kept, u, filtered)

    @cached_property
    def _fractions(self) -> list[Tensor]:
        values = self.grid.eigenvalues(self.s).clamp_min(self.grid.eigenvalue_range()[0])
        exponent = values.log()[..., None, None] * (1 - self.s[:, None])
        return [self.filter.arranged((sign * exponent).exp()) for sign in (-1, 1)]

    def _filtered(self, u: Field, multiplier: Tensor) -> Field:
        return self.filter(u, multiplier if u.ndim == self.u0.ndim else multiplier.unsqueeze(-3))


def is_uniform(field: Float[Tensor, "batch component *nodes"]) -> np.ndarray:
    """For each sample, whether each component is the same at all nodes."""
    if not any(field.stride()[2:]):  # numbers, broadcast
        return np.ones(len(field), bool)
    return (field.flatten(2).amax(2) == field.flatten(2).amin(2)).all(1).cpu().numpy()


def transposed(matrix: Matrix | None) -> Matrix | None:
    return None if matrix is None else tuple(zip(*matrix, strict=True))


def mixed(matrix: Matrix | None, u: Field, ndim: int) -> Field:
    """A matrix applied to the components at each node."""
    if matrix is None:
        return u
    return (_tensor(matrix, u.dtype, u.device) @ u.flatten(-ndim)).view(u.shape)


@constant
def _tensor(matrix: Matrix, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(matrix, dtype=dtype).to(device)
