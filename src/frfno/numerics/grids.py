"""Uniform grids: boxes that differentiate, advect and resample fields, one axis at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics import stencils, transforms
from frfno.numerics.axes import Axis, Dirichlet, turned
from frfno.numerics.boxes import Box, Interior, Stored
from frfno.numerics.boxes import Kind as Kind
from frfno.numerics.boxes import Spectrum as Spectrum
from frfno.runtime.precision import constant


@dataclass(frozen=True)
class Grid(Box):
    """What an equation's N takes its derivatives from. `Box` has the arguments."""

    still: ClassVar[bool] = False  # set by a probe, which wants N without its derivatives

    def inverse_laplacian(self, u: Interior) -> Interior:
        """ψ with -Δψ = u; on a torus, the ψ of zero mean, ignoring the mean of u."""
        symbol = self.symbol(u)
        inverse = symbol.reciprocal().nan_to_num(posinf=0)
        return self.inverse(self.transform(u) * inverse[(..., *[None] * (u.ndim - self.ndim))])

    def derivative(self, u: Interior, axis: int) -> Interior:
        """The spectral derivative of a field."""
        operator = type(self.axes[axis]).derivative
        return transforms.along(operator, u, self.dims[axis]) / self.lengths[axis]

    def flux_derivative(self, flux: Interior, axis: int) -> Interior:
        """The spectral derivative of a quantity that is even about the walls, such as u²."""
        operator = type(self.axes[axis]).flux_derivative
        return transforms.along(operator, flux, self.dims[axis]) / self.lengths[axis]

    def laplacian(self, f: Interior) -> Interior:
        """Δf by second differences, for an f that obeys u's walls. It may be nested."""
        return self.diffusion(1.0, f)

    def diffusion(self, coefficient: Interior | float, f: Interior) -> Interior:
        """∇·(coefficient ∇f) by finite volumes, for an f that obeys u's walls."""
        return stencils.diffusion(
            self._smooth_ghosts(coefficient), self._own_ghosts(f), self.spacing, range(self.ndim)
        )

    def divergence(self, flux: Sequence[Interior]) -> Interior:
        """∇·flux from its components, by central differences that assume nothing at the walls."""
        terms = [self.central_derivative(flux[axis], axis) for axis in range(self.ndim)]
        return sum(terms[1:], terms[0])

    def central_derivative(self, f: Interior, axis: int) -> Interior:
        dim, own = self.dims[axis], self.axes[axis]
        if own.ends:
            return torch.gradient(f, spacing=own.spacing, dim=dim, edge_order=2)[0]
        return (f.roll(-1, dim) - f.roll(1, dim)) / (2 * own.spacing)

    def _own_ghosts(self, f: Interior) -> Tensor:
        if any(any(axis.leaks) for axis in self.axes) or any(c.b for *_, c in self._given_ends):
            raise ValueError(
                "grid.laplacian and grid.diffusion cannot tell what a derivative or Robin "
                "condition on u means for f: write N as equation('formula', terms=...)"
            )
        for dim, axis in zip(self.dims, self.axes, strict=True):
            f = axis.ghosts(f, dim, 1)
        return f

    def _smooth_ghosts(self, coefficient: Interior | float) -> Tensor | float:
        """A coefficient goes on straight to a zero wall, and is mirrored at others."""
        if not isinstance(coefficient, Tensor):
            return coefficient
        coefficient = coefficient.expand(*coefficient.shape[: -self.ndim], *self.state_shape)
        for dim, axis in zip(self.dims, self.axes, strict=True):
            ends = [turned(coefficient, dim, 1, end) for end in (0, -1)]
            coefficient = (
                torch.cat([ends[0], coefficient, ends[1]], dim)
                if axis.trimmed
                else axis.insulated(coefficient, dim)
            )
        return coefficient

    def advection(self, u: Interior, velocity: Interior | float, axis: int) -> Interior:
        """velocity·∂u along one axis, upwind by the sign of the velocity."""
        dim, h = self.dims[axis], self.spacing[axis]
        velocity = velocity if isinstance(velocity, Tensor) else u.new_full((), velocity)
        if self.fused:
            return self._compiled(u, velocity, axis, 1 / h, flux=False)
        if not self.accurate:
            return stencils.first_order(self.axes[axis].ghosts(u, dim, 1), velocity, dim).div_(h)
        padded = self.axes[axis].ghosts(u, dim, stencils.GHOSTS)
        return stencils.advective(padded, velocity, dim, self.dims).div_(h)

    def self_advection(self, u: Interior, axis: int) -> Interior:
        """u·∂u along one axis; as ∂(u²/2) on an accurate grid, which places shocks correctly."""
        if not self.accurate:
            return self.advection(u, u, axis)
        dim = self.dims[axis]
        if self.fused:
            return self._compiled(u, u, axis, 1 / (4 * self.spacing[axis]), flux=True)
        padded = self.axes[axis].ghosts(u, dim, stencils.GHOSTS)
        return stencils.conservative(padded, padded, dim, self.dims).div_(4 * self.spacing[axis])

    def counter_advection(self, u: Interior, axis: int) -> Interior:
        """-u·∂u. Negating `self_advection` would leave its stencil on the downwind side."""
        return self.self_advection(-u, axis).neg_()

    def transport(self, u: Interior, velocity: Sequence[Interior]) -> Interior:
        """velocity·∇u for a divergence-free velocity; as ∇·(velocity u) on an accurate grid."""
        terms = []
        for axis, (dim, component) in enumerate(zip(self.dims, velocity, strict=True)):
            if self.accurate and self.fused:
                terms.append(
                    self._compiled(u, component, axis, 0.5 / self.spacing[axis], flux=True)
                )
            elif self.accurate:
                padded, speed = (
                    self.axes[axis].ghosts(f, dim, stencils.GHOSTS) for f in (u, component)
                )
                change = stencils.conservative(padded, speed, dim, self.dims)
                terms.append(change.div_(2 * self.spacing[axis]))
            else:
                terms.append(self.advection(u, component, axis))
        return sum(terms[1:], terms[0])

    def unwalled(self) -> "Grid":
        """The same nodes, for a field such as ν that obeys no walls."""
        return Grid(
            self.shape,
            self.lengths,
            kinds=tuple("neumann" if axis.ends else "periodic" for axis in self.axes),
        )

    def mirror(self, u: Stored, axis: int) -> Stored:
        """The field reflected by x → length - x along one axis."""
        return self.axes[axis].mirror(u, self.dims[axis])

    def resample(self, u: Stored, target: "Grid", *, zero_walls: bool = True) -> Stored:
        """The trigonometric interpolant of `u` at the nodes of `target`.

        Pass `zero_walls=False` for a field, such as ν, that does not obey the walls.
        """
        for dim, axis, other in zip(self.dims, self.axes, target.axes, strict=True):
            if (n := axis.intervals) % (m := other.intervals) == 0:
                u = u.movedim(dim, -1)[..., :: n // m].movedim(-1, dim)
            else:
                weights = _interpolation(axis, other, zero_walls, u.dtype, u.device)
                u = transforms.multiply_along(u, weights, dim)
        return target.confined(u) if zero_walls else u

    def by_cubics(self, field: Stored, target: "Grid") -> Stored:
        """A field on `target`, from cubics through the nearest nodes. It assumes no walls."""
        for dim, axis, other in zip(self.dims, self.axes, target.axes, strict=True):
            if field.shape[dim] == 1 or field.stride(dim) == 0:  # a number, broadcast
                sizes = [
                    other.nodes if d == dim and n > 1 else n
                    for d, n in enumerate(field.shape, -field.ndim)
                ]
                field = field.narrow(dim, 0, 1).expand(sizes)
            elif (n := axis.intervals) % (m := other.intervals) == 0:
                field = field.movedim(dim, -1)[..., :: n // m].movedim(-1, dim)
            else:
                nodes, weights = _cubics_between(axis, other, field.dtype, field.device)
                field = (field.movedim(dim, -1)[..., nodes] * weights).sum(-1).movedim(-1, dim)
        return field

    def refine_cubic(self, u: Stored) -> Stored:
        """`u` on `refined(2)` by bicubic interpolation, as PINO's collocation grid takes it."""
        for dim, axis in zip(self.dims, self.axes, strict=True):
            u = transforms.multiply_along(u, _cubic(axis.nodes, axis.ends, u.dtype, u.device), dim)
        return u

    def harmonics(
        self, axis: int, k: Float[Tensor, "modes"], *, state: bool
    ) -> Float[Tensor, "modes nodes"]:
        """Waves for random fields: for u if `state`, or else for ν.

        `DirichletGrid` and `PeriodicGrid` give plain sines and cosines, as their label caches hold.
        """
        own = self.axes[axis]
        x = self.offsets()[axis].flatten()
        chosen = own if self.kinds else Dirichlet(own.nodes, own.length)
        return chosen.harmonics(k[:, None], x / own.length, state)

    def _compiled(
        self, u: Interior, velocity: Interior, axis: int, scale: float, *, flux: bool
    ) -> Interior:
        from frfno.numerics.stencil_kernels import advect

        return advect(
            u, velocity, self.axes[axis], self.dims[axis], self.ndim, scale, self.accurate, flux
        )


class DirichletGrid(Grid):
    """Zero walls. N intervals store N + 1 nodes, walls included."""

    kind, walls = "dirichlet", 1


class PeriodicGrid(Grid):
    """A torus. N intervals store N nodes; the far end is not repeated."""

    kind, walls = "periodic", 0


@constant
def _interpolation(
    source: Axis, target: Axis, state: bool, dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "source target"]:
    return source.interpolation(target, state).to(device, dtype)


@constant
def _cubics_between(
    source: Axis, target: Axis, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    nodes, weights = map(
        torch.from_numpy, source.cubics(target.positions().numpy() * source.length)
    )
    return nodes.to(device), weights.to(device, dtype)


@constant
def _cubic(
    n: int, ends: int, dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "source target"]:
    eye = torch.eye(n, dtype=torch.float64)
    index = torch.arange(n)[:, None] + torch.arange(-1, 3)
    # Keys' kernel with a = -3/4 at a midpoint, which is PyTorch's.
    between = eye[:, index.clamp(0, n - 1) if ends else index % n] @ eye.new_tensor(
        [-3, 19, 19, -3]
    )
    return torch.stack([eye, between / 32], -1).flatten(1)[:, : 2 * n - ends].to(device, dtype)
