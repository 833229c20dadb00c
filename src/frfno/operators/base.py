"""What the solver may ask of the linear part in space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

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

    Args:
        mixing: The matrix D, or None for the identity.
        u0: The initial field, for the values at which walls are held.
    """

    grid: Grid
    nu: Float[Tensor, "batch #component *nodes"]
    s: Float[Tensor, "batch"]
    mixing: Matrix | None
    u0: Float[Tensor, "batch component *nodes"]

    @abstractmethod
    def __call__(self, u: Field) -> Field:
        """A u, differentiable in u, ν, s and `u0` unless the grid is fused."""

    @abstractmethod
    def weigh(self, u: Field) -> Field:
        """G u, for the inner product ⟨v, u⟩ = Σ v·G u under which A is symmetric."""

    def is_diagonal(self) -> np.ndarray:
        """The samples for which A is exactly a number times D Λ^s."""
        return is_uniform(self.grid.interior(self.nu))

    @cached_property
    def coefficient(self) -> Float[Tensor, "batch #component *interior"]:
        """ν on the nodes of the state."""
        return self.grid.interior(self.nu).contiguous()

    @cached_property
    def eigenvalues(self) -> Float[Tensor, "*modes batch 1"]:
        """Those of Λ^s."""
        return self.grid.symbol_power(self.s)

    @cached_property
    def lift(self) -> Field | None:
        """The harmonic function with the walls' values, if they are not zero."""
        return self.grid.lift(self.grid.interior(self.u0)) if self.grid.holds else None

    @cached_property
    def filter(self) -> Filter:
        return filter_for(self.grid, self.grid.interior(self.u0))

    @cached_property
    def arranged(self) -> Tensor:
        """`eigenvalues`, as `filter` takes them."""
        return self.filter.arranged(self.eigenvalues)

    def power(self, u: Field) -> Field:
        """D Λ^s (u - lift)."""
        u = u if self.lift is None else u - self.lift
        rate = self.arranged if u.ndim == self.u0.ndim else self.arranged.unsqueeze(-3)
        return mixed(self.mixing, self.filter(u, rate), self.grid.ndim)


def is_uniform(field: Float[Tensor, "batch component *nodes"]) -> np.ndarray:
    """For each sample, whether each component is the same at all nodes."""
    if not any(field.stride()[2:]):  # numbers, broadcast
        return np.ones(len(field), bool)
    return (field.flatten(2).amax(2) == field.flatten(2).amin(2)).all(1).cpu().numpy()


def mixed(matrix: Matrix | None, u: Field, ndim: int) -> Field:
    """A matrix applied to the components at each node."""
    if matrix is None:
        return u
    return (_tensor(matrix, u.dtype, u.device) @ u.flatten(-ndim)).view(u.shape)


@constant
def _tensor(matrix: Matrix, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(matrix, dtype=dtype).to(device)
