"""Uniform grids. A grid owns its transform, symbol, derivatives and resampling."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from frfno.numerics import stencils, transforms
from frfno.numerics.precision import constant

Stored = Float[Tensor, "... nodes"]  # the last `ndim` axes hold every stored node
Interior = Float[Tensor, "... unknowns"]  # the same without walls
Spectrum = Float[Tensor, "modes ..."]  # the first `ndim` axes hold the modes


@dataclass(frozen=True)
class Grid(ABC):
    """`shape` stored nodes over a box with sides `lengths`; x is the first axis.

    With `accurate`, the symbol is exact and advection is fifth order. Without it they are
    the paper's: the finite-difference symbol between walls, and first-order upwinding.
    With `fused`, advection runs as compiled loops, which take CPU tensors and give no gradients.
    """

    shape: tuple[int, ...]
    lengths: tuple[float, ...]
    accurate: bool = True
    fused: bool = field(default=False, compare=False, repr=False)

    walls: ClassVar[int]  # stored nodes at each end of an axis that are not unknowns
    _basis: ClassVar[transforms.Operator]
    _derivative: ClassVar[transforms.Operator]
    _flux_derivative: ClassVar[transforms.Operator]

    def __post_init__(self) -> None:
        fewest = stencils.GHOSTS + self.walls
        if min(self.shape) < fewest:
            raise ValueError(
                f"a grid of shape {self.shape} is too small: use at least {fewest} nodes per axis"
            )

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dims(self) -> tuple[int, ...]:
        """The spatial axes of a field, counted from its end."""
        return tuple(range(-self.ndim, 0))

    @property
    def intervals(self) -> tuple[int, ...]:
        return tuple(n - self.walls for n in self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.lengths, self.intervals, strict=True))

    def refined(self, factor: int) -> Self:
        """The grid with `factor` times the intervals, which contains this one's nodes."""
        return replace(self, shape=tuple(n * factor + self.walls for n in self.intervals))

    def coordinates(self, like: Tensor | None = None) -> list[Tensor]:
        """The stored nodes along each axis, shaped to broadcast; float64 unless `like` is given."""
        like = torch.empty(0, dtype=torch.float64) if like is None else like
        return [
            self._on_axis(torch.arange(n, dtype=like.dtype, device=like.device) * h, axis)
            for axis, (n, h) in enumerate(zip(self.shape, self.spacing, strict=True))
        ]

    def interior(self, u: Stored) -> Interior:
        """The unknowns of `u`. An axis of length one is left to broadcast."""
        for dim in self.dims:
            if u.shape[dim] > 1:
                u = u.narrow(dim, self.walls, u.shape[dim] - 2 * self.walls)
        return u

    def embed(self, u: Interior) -> Stored:
        """Put the zero walls back."""
        return pad(u, (self.walls,) * 2 * self.ndim)

    def transform(self, u: Interior) -> Spectrum:
        """Real orthonormal coefficients in an eigenbasis of the Laplacian, modes first."""
        for _ in self.shape:
            u = transforms.last_to_first(type(self)._basis, u)
        return u

    def inverse(self, spectrum: Spectrum) -> Interior:
        for _ in self.shape:
            spectrum = transforms.first_to_last(type(self)._basis, spectrum)
        return spectrum

    def wavenumbers(self, like: Tensor) -> Float[Tensor, "axis *modes"]:
        """|k| along each axis for every mode, such that the symbol is Σk²."""
        return _wavenumbers(self, like.dtype, like.device)

    def symbol(self, like: Tensor) -> Float[Tensor, "*modes"]:
        """The eigenvalues of -Δ."""
        return self.wavenumbers(like).square().sum(0)

    def symbol_power(self, s: Float[Tensor, "batch"]) -> Float[Tensor, "*modes batch 1"]:
        """The eigenvalues of (-Δ)^s, differentiable in s at the zero mode too."""
        symbol = self.symbol(s)[..., None, None]
        return torch.exp(symbol.log().nan_to_num(neginf=0) * s[:, None]) * symbol.sign()

    def inverse_laplacian(self, u: Interior) -> Interior:
        """ψ with -Δψ = u; on a torus, the ψ of zero mean, ignoring the mean of u."""
        symbol = self.symbol(u)
        inverse = symbol.reciprocal().nan_to_num(posinf=0)
        return self.inverse(self.transform(u) * inverse[(..., *[None] * (u.ndim - self.ndim))])

    def derivative(self, u: Interior, axis: int) -> Interior:
        """The spectral derivative of a field."""
        return transforms.along(type(self)._derivative, u, self.dims[axis]) / self.lengths[axis]

    def flux_derivative(self, flux: Interior, axis: int) -> Interior:
        """The spectral derivative of a quantity that is even about the walls, such as u²."""
        operator = type(self)._flux_derivative
        return transforms.along(operator, flux, self.dims[axis]) / self.lengths[axis]

    def advection(self, u: Interior, velocity: Interior, axis: int) -> Interior:
        """velocity·∂u along one axis, upwind by the sign of the velocity."""
        dim, h = self.dims[axis], self.spacing[axis]
        if self.fused:
            return self._compiled(u, velocity, axis, 1 / h, flux=False)
        if not self.accurate:
            return stencils.first_order(self._ghosts(u, dim, 1), velocity, dim).div_(h)
        padded = self._ghosts(u, dim, stencils.GHOSTS)
        return stencils.advective(padded, velocity, dim, self.dims).div_(h)

    def self_advection(self, u: Interior, axis: int) -> Interior:
        """u·∂u along one axis; as ∂(u²/2) on an accurate grid, which places shocks correctly."""
        if not self.accurate:
            return self.advection(u, u, axis)
        dim = self.dims[axis]
        if self.fused:
            return self._compiled(u, u, axis, 1 / (4 * self.spacing[axis]), flux=True)
        padded = self._ghosts(u, dim, stencils.GHOSTS)
        return stencils.conservative(padded, padded, dim, self.dims).div_(4 * self.spacing[axis])

    def transport(self, u: Interior, velocity: Sequence[Interior]) -> Interior:
        """velocity·∇u for a divergence-free velocity; as ∇·(velocity u) on an accurate grid."""
        terms = []
        for axis, (dim, component) in enumerate(zip(self.dims, velocity, strict=True)):
            if self.accurate and self.fused:
                terms.append(
                    self._compiled(u, component, axis, 0.5 / self.spacing[axis], flux=True)
                )
            elif self.accurate:
                padded, speed = (self._ghosts(f, dim, stencils.GHOSTS) for f in (u, component))
                change = stencils.conservative(padded, speed, dim, self.dims)
                terms.append(change.div_(2 * self.spacing[axis]))
            else:
                terms.append(self.advection(u, component, axis))
        return sum(terms[1:], terms[0])

    def mirror(self, u: Stored, axis: int) -> Stored:
        """The field reflected by x → length - x along one axis."""
        flipped = u.flip(self.dims[axis])
        return flipped if self.walls else flipped.roll(1, self.dims[axis])

    def resample(self, u: Stored, target: "Grid", *, zero_walls: bool = True) -> Stored:
        """The trigonometric interpolant of `u` at the nodes of `target`.

        Pass `zero_walls=False` for a field, such as ν, that does not vanish at the walls.
        """
        for dim, n, m in zip(self.dims, self.intervals, target.intervals, strict=True):
            if n % m == 0:
                u = u.movedim(dim, -1)[..., :: n // m].movedim(-1, dim)
            else:
                weights = _interpolation(type(self), n, m, zero_walls, u.dtype, u.device)
                u = transforms.multiply_along(u, weights, dim)
        return u

    def refine_cubic(self, u: Stored) -> Stored:
        """`u` on `refined(2)` by bicubic interpolation, as PINO's collocation grid takes it."""
        for dim, n in zip(self.dims, self.shape, strict=True):
            u = transforms.multiply_along(u, _cubic(n, self.walls, u.dtype, u.device), dim)
        return u

    def _compiled(
        self, u: Interior, velocity: Interior, axis: int, scale: float, *, flux: bool
    ) -> Interior:
        from frfno.numerics import stencil_kernels as kernels

        own, dim = velocity is u, self.dims[axis]
        if not own:
            u, velocity = torch.broadcast_tensors(u, velocity.to(u.dtype))
        shape = (
            -1,
            math.prod(u.shape[self.dims[0] : dim]),
            u.shape[dim],
            math.prod(u.shape[dim:][1:]),
        )
        field = u.contiguous().numpy().reshape(shape)
        flow = field if own else velocity.contiguous().numpy().reshape(shape)
        out, ghosts = np.empty_like(field), _ghost_table(self, u.shape[dim], field.itemsize)
        if self.accurate:
            form = kernels.CONSERVATIVE if flux else kernels.ADVECTIVE
            kernels.weno(form, field, flow, own, *ghosts, scale, out)
        else:
            kernels.first_order(field, flow, *ghosts, scale, out)
        return torch.from_numpy(out.reshape(u.shape))

    def _on_axis(self, values: Float[Tensor, "n"], axis: int) -> Tensor:
        return values.view([-1 if i == axis else 1 for i in range(self.ndim)])

    @abstractmethod
    def _axis_wavenumbers(self, axis: int) -> Float[Tensor, "modes"]: ...

    @abstractmethod
    def _ghosts(self, u: Interior, dim: int, count: int) -> Tensor:
        """`u` continued by `count` nodes at both ends of an axis."""

    @staticmethod
    @abstractmethod
    def _series(n: int, x: Float[Tensor, "m"], zero_walls: bool) -> Float[Tensor, "modes m"]:
        """The basis functions that a grid of n intervals resolves, at positions x in [0, 1]."""


class DirichletGrid(Grid):
    """Zero walls. N intervals store N + 1 nodes, walls included."""

    walls = 1
    _basis = transforms.sine
    _derivative = transforms.odd_derivative
    _flux_derivative = transforms.even_derivative

    def _axis_wavenumbers(self, axis: int) -> Float[Tensor, "modes"]:
        k = torch.arange(1, self.intervals[axis], dtype=torch.float64) * math.pi
        k, h = k / self.lengths[axis], self.spacing[axis]
        return k if self.accurate else 2 / h * torch.sin(k * h / 2)

    def _ghosts(self, u: Interior, dim: int, count: int) -> Tensor:
        wall = torch.zeros_like(u.narrow(dim, 0, 1))
        if count == 1:
            return torch.cat([wall, u, wall], dim)
        before, after = (-u.narrow(dim, i, count - 1).flip(dim) for i in (0, 1 - count))
        return torch.cat([before, wall, u, wall, after], dim)

    @staticmethod
    def _series(n: int, x: Float[Tensor, "m"], zero_walls: bool) -> Float[Tensor, "modes m"]:
        phase = math.pi * torch.arange(n + 1, dtype=x.dtype)[:, None] * x
        return phase[1:-1].sin() * ((x > 0) & (x < 1)) if zero_walls else phase.cos()


class PeriodicGrid(Grid):
    """A torus. N intervals store N nodes; the far end is not repeated."""

    walls = 0
    _basis = transforms.hartley
    _derivative = _flux_derivative = transforms.periodic_derivative

    def _axis_wavenumbers(self, axis: int) -> Float[Tensor, "modes"]:
        k = torch.fft.fftfreq(self.shape[axis], self.spacing[axis], dtype=torch.float64)
        return 2 * math.pi * k.abs()

    def _ghosts(self, u: Interior, dim: int, count: int) -> Tensor:
        return torch.cat([u.narrow(dim, -count, count), u, u.narrow(dim, 0, count)], dim)

    @staticmethod
    def _series(n: int, x: Float[Tensor, "m"], zero_walls: bool) -> Float[Tensor, "modes m"]:
        phase = 2 * math.pi * torch.arange(n // 2 + 1, dtype=x.dtype)[:, None] * x
        return torch.cat([phase.cos(), phase[1 : (n + 1) // 2].sin()])


@constant
def _ghost_table(grid: Grid, n: int, itemsize: int) -> tuple[np.ndarray, np.ndarray]:
    """For each ghost node, the two nodes that it is made of, and their weights."""
    padded = grid._ghosts(torch.eye(n, dtype=torch.float64), -1, stencils.GHOSTS).numpy()
    ghosts = np.delete(padded, slice(stencils.GHOSTS, -stencils.GHOSTS), 1).T
    source = np.argsort(-np.abs(ghosts), 1)[:, :2]
    return source.astype(f"i{itemsize}", "C"), np.take_along_axis(ghosts, source, 1)


@constant
def _wavenumbers(grid: Grid, dtype: torch.dtype, device: torch.device) -> Tensor:
    axes = [grid._axis_wavenumbers(axis) for axis in range(grid.ndim)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).to(device, dtype)


@constant
def _interpolation(
    kind: type[Grid], n: int, m: int, zero_walls: bool, dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "source target"]:
    source, target = (
        kind._series(n, torch.arange(count + kind.walls, dtype=torch.float64) / count, zero_walls)
        for count in (n, m)
    )
    # The basis is orthogonal on the source nodes under the trapezoidal rule.
    weighted = source.clone()
    if kind.walls:
        weighted[:, [0, -1]] /= 2
    analysis = weighted / (weighted * source).sum(1, keepdim=True)
    return (analysis.T @ target).to(device, dtype)


@constant
def _cubic(
    n: int, walls: int, dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "source target"]:
    eye = torch.eye(n, dtype=torch.float64)
    index = torch.arange(n)[:, None] + torch.arange(-1, 3)
    # Keys' kernel with a = -3/4 at a midpoint, which is PyTorch's.
    between = eye[:, index.clamp(0, n - 1) if walls else index % n] @ eye.new_tensor(
        [-3, 19, 19, -3]
    )
    return torch.stack([eye, between / 32], -1).flatten(1)[:, : 2 * n - walls].to(device, dtype)
