"""A box as a tuple of axes: its nodes, the data of its walls, and its Laplacian's modes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from frfno.numerics import regions, transforms
from frfno.numerics.axes import WALLS, Axis, Point
from frfno.numerics.walls import Condition, Ends
from frfno.runtime.precision import constant

Stored = Float[Tensor, "... nodes"]  # the last `ndim` axes hold every stored node
Interior = Float[Tensor, "... state"]  # the same without walls that are zero
Spectrum = Float[Tensor, "modes ..."]  # the first `ndim` axes hold the modes
Kind = str | tuple[Condition, Condition]


@dataclass(frozen=True)
class Box:
    """`shape` stored nodes over a box with sides `lengths`; x is the first axis.

    Args:
        accurate: The symbol is exact and advection is fifth order. Otherwise they are the
            paper's: the finite-difference symbol between walls, and first-order upwinding.
        kinds: For each axis a name in `axes.WALLS`, or its ends' conditions; `kind` by default.
        fused: Advection runs as compiled loops, on a CPU, with first derivatives only.
        differences: The operator's Laplacian is the three-point one, on every axis.
        origin: The corner of the box; zero by default.
        data: Gives the g of an end's condition, from the grid, the axis, the end and a field.
        region: A shape within the box, outside which the nodes are held at zero.
        time: When N and the walls are asked for their values. In a solve it is a float64 tensor,
            with one value for each sample, that broadcasts against u.
    """

    shape: tuple[int, ...]
    lengths: tuple[float, ...]
    accurate: bool = True
    kinds: tuple[Kind, ...] = ()
    fused: bool = field(default=False, compare=False, repr=False)
    differences: bool = field(default=False, repr=False)
    origin: tuple[float, ...] = field(default=(), repr=False)
    data: Callable[[Any, int, int, Tensor], Tensor | float] | None = field(default=None, repr=False)
    region: regions.Region | None = field(default=None, repr=False)
    time: Tensor | float = field(default=0.0, compare=False, repr=False)

    kind: ClassVar[str] = "dirichlet"

    def __post_init__(self) -> None:
        if any(axis.nodes < axis.fewest for axis in self.axes):
            fewest = max(axis.fewest for axis in self.axes)
            raise ValueError(
                f"a grid of shape {self.shape} is too small: use at least {fewest} nodes per axis"
            )

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        kinds = self.kinds or (self.kind,) * len(self.shape)
        return tuple(
            (Point if k == "point" else WALLS[k])(n, side)
            if isinstance(k, str)
            else Ends(n, side, k)
            for k, n, side in zip(kinds, self.shape, self.lengths, strict=True)
        )

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The spatial axes of a field, counted from its end."""
        return tuple(range(-self.ndim, 0))

    @property
    def intervals(self) -> tuple[int, ...]:
        return tuple(axis.intervals for axis in self.axes)

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(axis.spacing for axis in self.axes)

    @cached_property
    def holds(self) -> bool:
        """Whether some nodes of the state are held at given values."""
        return self.region is not None or any(any(axis.held_ends) for axis in self.axes)

    @cached_property
    def lifted(self) -> bool:
        """Whether the walls' conditions may have right sides other than zero."""
        return (self.holds and self.region is None) or self.data is not None

    @cached_property
    def floats(self) -> bool:
        """Whether no wall takes anything from a constant u."""
        return not any(axis.trimmed or any(axis.held_ends + axis.leaks) for axis in self.axes)

    def at(self, time: Tensor | float) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), time=time)
        return other

    @cached_property
    def state_shape(self) -> tuple[int, ...]:
        """The nodes of `interior`."""
        return tuple(axis.nodes - 2 * axis.trimmed for axis in self.axes)

    def refined(self, factor: int) -> Self:
        """The grid with `factor` times the intervals, which contains this one's nodes."""
        return replace(self, shape=tuple(a.intervals * factor + a.ends for a in self.axes))

    def coordinates(self, like: Tensor | None = None) -> list[Tensor]:
        """The stored nodes along each axis, shaped to broadcast; float64 unless `like` is given."""
        offsets = self.offsets(like)
        return [x + start for x, start in zip(offsets, self.origin, strict=False)] or offsets

    def offsets(self, like: Tensor | None = None) -> list[Tensor]:
        """The same, counted from the corner of the box."""
        like = torch.empty(0, dtype=torch.float64) if like is None else like
        return [
            self._on_axis(torch.arange(n, dtype=like.dtype, device=like.device) * h, axis)
            for axis, (n, h) in enumerate(zip(self.shape, self.spacing, strict=True))
        ]

    def interior(self, u: Stored) -> Interior:
        """`u` without its zero walls. An axis of length one is left to broadcast."""
        for dim, axis in zip(self.dims, self.axes, strict=True):
            if axis.trimmed and u.shape[dim] > 1:
                u = u.narrow(dim, 1, u.shape[dim] - 2)
        return u

    def embed(self, u: Interior) -> Stored:
        """Put the zero walls back."""
        return pad(u, [axis.trimmed for axis in reversed(self.axes) for _ in range(2)])

    def free(self, change: Interior) -> Interior:
        """`change`, but zero at the nodes that are held."""
        return change * _free(self, change.dtype, change.device) if self.holds else change

    def hold(self, u: Interior, u0: Interior) -> Interior:
        """`u`, with the values of `u0` at the nodes that are held."""
        return torch.where(_free(self, torch.bool, u.device), u, u0) if self.holds else u

    def confined(self, u: Tensor) -> Tensor:
        """Stored or interior values, with zero outside the region."""
        if self.region is None:
            return u
        inside = regions.inside(self, u.device)
        return u * (inside if u.shape[-1] == self.shape[-1] else self.interior(inside))

    def beside_faces(self, field: Stored, axis: int) -> tuple[Tensor, Tensor]:
        """A coefficient behind and ahead of each face of the state's cells, mirrored at a wall."""
        for i, (dim, own) in enumerate(zip(self.dims, self.axes, strict=True)):
            if own.trimmed and i != axis:
                field = field.narrow(dim, 1, own.nodes - 2)
            elif not own.trimmed and i == axis:
                before, after = (
                    field.narrow(dim, i, 1) for i in ((1, -2) if own.ends else (-1, 0))
                )
                field = torch.cat([before, field, after], dim)
        dim, faces = self.dims[axis], self.state_shape[axis] + 1
        return field.narrow(dim, 0, faces), field.narrow(dim, 1, faces)

    def quadrature(self, like: Tensor) -> Interior:
        """The trapezoidal rule's weights, in cells, under which the Laplacian is symmetric."""
        return _quadrature(self, like.dtype, like.device)

    @cached_property
    def _given_ends(self) -> list[tuple[int, int, Condition]]:
        pairs = [(i, axis.conditions) for i, axis in enumerate(self.axes) if isinstance(axis, Ends)]
        ends = [(i, end, pair[end]) for i, pair in pairs for end in (0, -1) if pair[end].given]
        return ends if self.data is not None else []

    def wall_value(self, axis: int, end: int, like: Tensor) -> Stored | float:
        """The g of the `end` 0 or -1 of an axis, at the grid's time."""
        given = any(found[:2] == (axis, end) for found in self._given_ends)
        return self.data(self, axis, end, like) if given and self.data is not None else 0.0

    def imposed(self, u: Interior) -> Interior:
        """`u`, with the values that the walls prescribe at the grid's time."""
        ends = [found for found in self._given_ends if not found[2].b]
        u = u.clone() if ends else u
        for axis, end, condition in ends:
            u.narrow(self.dims[axis], end, 1)[...] = self._on_state(axis, end, u) / condition.a
        return u

    def inflow(self, like: Interior) -> Interior | None:
        """What the g of derivative and Robin conditions add to the three-point Δu, if anything."""
        ends = [found for found in self._given_ends if found[2].b]
        total = torch.zeros_like(like)
        for axis, end, condition in ends:
            rate = self._on_state(axis, end, like) * (2 / (condition.b * self.spacing[axis]))
            total.narrow(self.dims[axis], end, 1).add_(rate)
        return total if ends else None

    def leak(self, like: Tensor) -> Interior | None:
        """The multiple of u that Robin conditions or a region's wall take from it, if any."""
        if self.region is not None:
            return regions.cuts(self, like.dtype, like.device)
        return _leak(self.axes, like.dtype, like.device)

    def _on_state(self, axis: int, end: int, like: Tensor) -> Interior | float:
        g = self.wall_value(axis, end, like)
        return self.interior(g) if isinstance(g, Tensor) else g

    def lift(self, u: Interior) -> Interior:
        """The harmonic function with the held values of `u`, that meets the other conditions.

        (-Δ)^s acts on u less this. It solves the compact fourth-order Laplace equation, or where
        that would gain nothing the five-point one. If the grid `floats`, its Laplacian is uniform.
        """
        if not self.lifted:
            return torch.zeros_like(u)
        walls = u.double() - self.free(u.double())

        def bend(v: Tensor, axis: int) -> Tensor:
            padded = self.axes[axis].insulated(v, self.dims[axis])
            return padded.diff(2, self.dims[axis]) / self.spacing[axis] ** 2

        k = _wavenumbers(self.axes, None, walls.dtype, walls.device)
        bends = [bend(walls, axis) for axis in range(self.ndim)]
        defect, symbol = sum(bends[1:], bends[0]), k.square().sum(0)
        if (inflow := self.inflow(walls)) is not None:
            defect = defect + inflow
        compact = self.accurate and not self.differences and all(axis.fast for axis in self.axes)
        for a, b in itertools.combinations(range(self.ndim * compact), 2):
            weight = (self.spacing[a] ** 2 + self.spacing[b] ** 2) / 12
            defect, symbol = (
                defect + weight * bend(bends[a], b),
                symbol - weight * (k[a] * k[b]) ** 2,
            )
        symbol = torch.where(symbol > 0, symbol, torch.inf)
        spectrum = self.transform(defect) / symbol[(..., *[None] * (u.ndim - self.ndim))]
        return (walls + self.inverse(spectrum)).to(u.dtype)

    def transform(self, u: Interior) -> Spectrum:
        """Real orthonormal coefficients in an eigenbasis of the Laplacian, modes first."""
        for axis in reversed(self.axes):
            u = transforms.last_to_first(axis.transforms[0], u)
        return u

    def inverse(self, spectrum: Spectrum) -> Interior:
        for axis in self.axes:
            spectrum = transforms.first_to_last(axis.transforms[1], spectrum)
        return spectrum

    def wavenumbers(self, like: Tensor) -> Float[Tensor, "axis *modes"]:
        """|k| along each axis for every mode, such that the symbol is Σk²."""
        return _wavenumbers(self.axes, self.accurate, like.dtype, like.device)

    def symbol(self, like: Tensor) -> Float[Tensor, "*modes"]:
        """The eigenvalues of -Δ."""
        return self.wavenumbers(like).square().sum(0)

    def eigenvalues(self, like: Tensor) -> Float[Tensor, "*modes"]:
        """Those of the Laplacian Λ whose power the operator takes."""
        if not self.differences:
            return self.symbol(like)
        return _wavenumbers(self.axes, None, like.dtype, like.device).square().sum(0)

    def eigenvalue_range(self) -> tuple[float, float]:
        """The least positive one, and the greatest."""
        values = self.eigenvalues(torch.zeros((), dtype=torch.float64))
        return float(values[values > 0].min()) if values.any() else 0.0, float(values.max())

    def symbol_power(self, s: Float[Tensor, "batch"]) -> Float[Tensor, "*modes batch 1"]:
        """The eigenvalues of (-Δ)^s, differentiable in s at the zero mode too."""
        symbol = self.eigenvalues(s)[..., None, None]
        return torch.exp(symbol.log().nan_to_num(neginf=0) * s[:, None]) * symbol.sign()

    def _on_axis(self, values: Float[Tensor, "n"], axis: int) -> Tensor:
        return values.view([-1 if i == axis else 1 for i in range(self.ndim)])


@constant
def _free(grid: Box, dtype: torch.dtype, device: torch.device) -> Tensor:
    if grid.region is not None:
        return grid.interior(regions.inside(grid, device)).to(dtype).contiguous()
    inner = torch.ones(
        [n - sum(axis.held_ends) for n, axis in zip(grid.state_shape, grid.axes, strict=True)]
    )
    return pad(inner, [held for axis in reversed(grid.axes) for held in axis.held_ends]).to(
        device, dtype
    )


@constant
def _leak(axes: tuple[Axis, ...], dtype: torch.dtype, device: torch.device) -> Tensor | None:
    total = torch.zeros([axis.nodes - 2 * axis.trimmed for axis in axes], dtype=torch.float64)
    for i, axis in enumerate(axes):
        for end in 0, -1:
            total.select(i, end).add_(axis.leaks[end])
    return total.to(device, dtype) if total.any() else None


@constant
def _quadrature(grid: Box, dtype: torch.dtype, device: torch.device) -> Tensor:
    weights = torch.ones(grid.shape)
    for dim, axis in zip(grid.dims, grid.axes, strict=True):
        weights.movedim(dim, 0)[[0, -1]] /= 1 + axis.ends
    return grid.interior(weights).to(device, dtype)


@constant
def _wavenumbers(
    axes: tuple[Axis, ...], accurate: bool | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """With `accurate` None, those of the three-point Laplacian on every axis."""
    each = [
        a.three_point_wavenumbers() if accurate is None else a.wavenumbers(accurate) for a in axes
    ]
    return torch.stack(torch.meshgrid(*each, indexing="ij")).to(device, dtype)
