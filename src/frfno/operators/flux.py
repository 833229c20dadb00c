"""Fick's law, -∇·(ν ∇ Λ^(s-1) u), by finite volumes about the nodes.

Λ is the three-point Laplacian on each axis. A face has the harmonic mean of its two nodes' ν, which
is exact for layers in series, and closes the face if either is zero. What leaves a cell enters its
neighbour, so mass is conserved at any s.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.operators.base import Field, Operator, is_uniform, mixed, transposed
from frfno.runtime.devices import download


class Flux(Operator):
    differences = regions = True

    def require_orders(self) -> None:
        if self.grid.region is not None and not self.is_classical:
            raise ValueError(
                "with a region, operator=flux is offered only at s=1, and with no gradient in s, "
                "as its power is taken in the box's modes: use operator=integral"
            )

    def __call__(self, u: Field) -> Field:
        if not self.is_classical:
            lift = 0 if self.lift is None else self.lift
            u = self.fraction(u - lift, -1) + lift
        value = self._outflow(mixed(self.mixing, u, self.grid.ndim))
        if self.grid.data is None or (inflow := self.grid.inflow(u)) is None:
            return value
        inflow = mixed(self.mixing, inflow, self.grid.ndim) * self.grid.interior(self.nu)
        return value - self.grid.free(inflow)

    def linear(self, u: Field) -> Field:
        return self._outflow(mixed(self.mixing, self.fraction(u, -1), self.grid.ndim))

    def transposed(self, u: Field) -> Field:
        return self.fraction(mixed(transposed(self.mixing), self._outflow(u), self.grid.ndim), -1)

    def weigh(self, u: Field) -> Field:
        return self.fraction(u, -1) * self.grid.quadrature(u)

    def is_diagonal(self) -> np.ndarray:
        return is_uniform(self.nu) & self.has_modes()

    def is_symmetric(self) -> np.ndarray:
        return self.is_diagonal() | (not self.grid.lifted)

    def keeps_sign(self) -> np.ndarray:
        return (self.is_diagonal() | (download(self.s)[0] == 1)) & (self.mixing is None)

    def is_conservative(self) -> bool:
        return self.grid.floats and not self.grid.lifted

    def mismatch(self) -> float:
        if not self.has_modes():
            return np.inf
        least, most = download(*self._extremes)
        return float(
            np.divide(most, least, out=np.where(most > 0, np.inf, 1), where=least > 0).max()
        )

    @cached_property
    def coefficient(self) -> Float[Tensor, "batch #component *interior"]:
        """Uniform, so that a preconditioner which uses it conserves mass too."""
        middle = (sum(self._extremes) / 2)[(..., *[None] * self.grid.ndim)]  # type: ignore[index]
        return middle.expand_as(self.grid.interior(self.nu)).contiguous()

    def stencil(self, sample: int, component: int) -> Any:
        from frfno.numerics import sparse

        faces = (face[sample, component % face.shape[1]] for face in self._faces)
        nu = self.grid.interior(self.nu)[sample, component % self.nu.shape[1]]
        on_nodes, *on_faces = (c.cpu().double().numpy() for c in (nu, *faces))
        return sparse.diffusion(self.grid, on_faces, on_nodes)

    @cached_property
    def _extremes(self) -> tuple[Tensor, Tensor]:
        return self.nu.amin(self.grid.dims), self.nu.amax(self.grid.dims)

    @cached_property
    def _faces(self) -> list[Tensor]:
        nu = self.grid.confined(self.nu)  # faces that a region's wall cuts are in the `leak`
        return [_harmonic(*self.grid.beside_faces(nu, axis)) for axis in range(self.grid.ndim)]

    @cached_property
    def _conductances(self) -> list[Tensor]:
        return [face / h**2 for face, h in zip(self._faces, self.grid.spacing, strict=True)]

    def _outflow(self, u: Field) -> Field:
        grid = self.grid
        terms = [
            (axis.insulated(u, dim).diff(dim=dim) * conductance).diff(dim=dim)
            for axis, dim, conductance in zip(grid.axes, grid.dims, self._conductances, strict=True)
        ]
        value = sum(terms[1:], terms[0]).neg_()
        if (leak := grid.leak(u)) is not None:
            value = torch.addcmul(value, leak * grid.interior(self.nu), u)
        return grid.free(value)


def _harmonic(a: Tensor, b: Tensor) -> Tensor:
    """Where both are zero, the arithmetic mean has the same value and the right gradient."""
    total = a + b
    return torch.where(total > 0, 2 * a * (b / torch.where(total > 0, total, 1)), total / 2)
