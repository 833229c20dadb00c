"""A batch of initial-value problems in the one layout that the package computes in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from frfno.equations.base import Equation
from frfno.equations.probes import Traits, traits
from frfno.formulas.fields import interpolated, on_nodes
from frfno.memory.base import Memory, Orders
from frfno.numerics.grids import Grid, Spectrum
from frfno.numerics.spectra import spectra
from frfno.operators import OPERATORS, Operator
from frfno.runtime.devices import upload, with_float64

Fields = Float[Tensor, "batch component *nodes"]
_JUST_AFTER = 1e-14  # of the horizon
_NO_NU = 1e-6  # the share of ν that stands for zero in its logarithm


@dataclass(frozen=True)
class Problem:
    """An equation on a grid, with inputs and a final time per sample."""

    equation: Equation
    grid: Grid
    u0: Fields
    nu: Float[Tensor, "batch #component *nodes"]
    alpha: Float[Tensor, "batch"]
    s: Float[Tensor, "batch"]
    time: Float[Tensor, "batch"]
    extra: Float[Tensor, "batch channel *nodes"] | None = None  # further inputs of a network
    rate0: Fields | None = None  # ∂u/∂t at 0, for orders above 1
    orders: Float[Tensor, "batch #component *#nodes"] | None = None  # α, where `alpha` is its mean
    base: Float[Tensor, "batch channel *nodes"] | None = None  # a model's own, if it was kept
    waves: bool = False  # whether α may exceed 1, which a device is not asked

    def __len__(self) -> int:
        return len(self.u0)

    def __getitem__(self, samples: slice | Tensor | np.ndarray) -> Self:
        if (
            isinstance(samples, np.ndarray)
            and samples.dtype != bool
            and len(samples)
            and (np.diff(samples) == 1).all()
            and samples[0] >= 0
        ):
            samples = slice(samples[0], samples[-1] + 1)  # a view, which keeps a number broadcast
        elif isinstance(samples, np.ndarray):
            samples = upload(
                samples.nonzero()[0] if samples.dtype == bool else samples, self.u0.device
            )
        return self._mapped(lambda tensor: tensor[samples])

    def repeated(self, count: int) -> Self:
        """Each sample so many times in a row."""
        if len(self) == 1:
            return self._mapped(lambda tensor: tensor.expand(count, *tensor.shape[1:]))
        return self[np.arange(len(self)).repeat(count)]

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> Self:
        moved = self._mapped(lambda tensor: upload(tensor, torch.device(device), dtype))
        leaving = self.alpha.device.type == "cpu" != moved.alpha.device.type
        return replace(moved, waves=bool((self.alpha > 1).any())) if leaving else moved

    def detached(self) -> Self:
        return self._mapped(Tensor.detach)

    def discretised(self, *, accurate: bool) -> Self:
        """The same problem with the accurate, or the paper's, symbol and advection."""
        return replace(self, grid=replace(self.grid, accurate=accurate))

    def fused(self) -> Self:
        """The same problem with compiled stencils, if on a CPU. For work without gradients."""
        return replace(self.detached(), grid=replace(self.grid, fused=self.u0.device.type == "cpu"))

    def unfused(self) -> Self:
        """The same problem in torch's own operations, which autograd can follow."""
        return replace(self, grid=replace(self.grid, fused=False))

    def resampled(self, grid: Grid) -> Self:
        """The problem on another grid; ν is interpolated as log ν, so it stays positive."""
        u0 = self.grid.resample(self.u0, grid)
        most = self.nu.amax(self.grid.dims, keepdim=True)
        positive = torch.where(self.nu > 0, self.nu, torch.where(most > 0, _NO_NU * most, 1))
        nu = self.grid.resample(positive.log(), grid, zero_walls=False).exp() * most.sign()
        extra = (
            self.extra
            if self.extra is None
            else self.grid.resample(self.extra, grid, zero_walls=False)
        )
        rate0 = None if self.rate0 is None else self.grid.resample(self.rate0, grid)
        orders = None if self.orders is None else interpolated(self.orders, grid)
        return replace(
            self, grid=grid, u0=u0, nu=nu, extra=extra, rate0=rate0, orders=orders, base=None
        )

    def regridded(self, grid: Grid) -> Self:
        """The problem on another grid by local cubics, which unlike modes bear steps and layers."""

        def moved(name: str, field: Tensor) -> Tensor:
            found = self.grid.by_cubics(field, grid)
            if name in ("u0", "rate0"):
                return grid.confined(found).contiguous()
            if found.stride(-1) == 0 or found._is_view():
                return found
            return found.clamp(
                *(end(grid.dims, keepdim=True).detach() for end in (field.amin, field.amax))
            )

        fields: Any = {k: moved(k, v) for k, v in self.tensors().items() if v.ndim > 1}
        return replace(self, grid=grid, **fields)

    def with_coefficients(self) -> Self:
        """Give ν exactly the fields that the equation declares, as a network needs."""
        nu, count = self.nu, self.equation.coefficients
        if nu.shape[1] > count and not bool((nu == nu[:, :1]).all()):
            raise ValueError(
                f"nu differs between components, but a model of {self.equation.name} takes one "
                "nu for all: give one field, or use frfno.solve"
            )
        return replace(self, nu=nu[:, :count].expand(-1, count, *nu.shape[2:]))

    def at(self, time: np.ndarray | Tensor) -> Self:
        """With N and the walls as they are at each sample's `time`."""
        if not self.is_timed():
            return self
        host = with_float64(self.u0.device)
        return replace(self, grid=self.grid.at(self.per_sample(upload(time, host).double())))

    def started(self) -> Self:
        """With u0 as the walls prescribe it just after t = 0, which may be a step."""
        if (grid := self.grid).data is None:
            return self
        walls = grid.at(_JUST_AFTER * self.equation.horizon).imposed(
            torch.zeros_like(u0 := grid.interior(self.u0))
        )
        return replace(self, u0=grid.embed(torch.where(self.prescribed(), walls.detach(), u0)))

    def prescribed(self) -> Bool[Tensor, "batch component *interior"]:
        """The nodes whose values the walls give."""
        zero = torch.zeros_like(self.grid.interior(self.u0))
        return (self.grid.imposed(zero) != 0) | (self.grid.imposed(zero + 1) != 1)

    def held(self) -> Float[Tensor, "batch component *interior"]:
        """u0, with the values that the held nodes have at `time`."""
        u0 = self.grid.interior(self.u0)
        return u0 if self.grid.data is None else self.at(self.time).grid.imposed(u0)

    def traits(self) -> Traits:
        return traits(self.equation, self.grid, self.grid.interior(self.u0))

    def is_timed(self) -> bool:
        """Whether N or the walls depend on time."""
        return self.traits().timed

    def is_driven(self) -> bool:
        """Whether they do, or the walls may let u in with nothing to take it out."""
        return self.is_timed() or (self.grid.data is not None and self.grid.floats)

    def operator(self) -> Operator:
        kind = OPERATORS[self.equation.operator]
        return kind(
            self.grid, self.nu, self.s, self.equation.diffusion, self.u0, self.equation.skews
        )

    def memory(self) -> Memory:
        equation = self.equation
        local = None if self.orders is None and equation.time_order is None else self.orders_at
        horizon = equation.horizon * ("t" in equation.order_names)
        return Memory(self.alpha, *equation.memory_terms, self.waves, local, horizon)

    def orders_at(self, times: np.ndarray) -> Orders:
        """α on the interior nodes, at each sample's time."""
        if self.orders is not None:
            return self.grid.interior(self.orders)
        grid = self.grid.at(self.per_sample(upload(times, with_float64(self.u0.device))))
        names = {**self.equation.formula_constants, "alpha": self.per_sample(self.alpha)}
        zero = 0 * self.per_sample(self.alpha.detach()).double()
        each = [
            on_nodes(tree, grid, names, self.u0.device) + zero for tree in self.equation.order_trees
        ]
        return grid.interior(torch.cat(torch.broadcast_tensors(*each), 1))

    def spectral_term(self) -> Callable[[Spectrum], Spectrum] | None:
        """The equation's `spectral_term`, if this is a torus and it stands for all of N - J."""
        equation, owner = self.equation, type(self.equation)
        last = next(c for c in owner.__mro__ if {"nonlinear", "spectral_term"} & set(vars(c)))
        exact = self.grid.accurate and not self.grid.differences
        fits = exact and equation.walls == "periodic" and equation.coupling is None
        if not (fits and "spectral_term" in vars(last)):
            return None
        return equation.spectral_term(spectra(self.grid, self.u0.dtype, self.u0.device))

    def mean_nu(self) -> Float[Tensor, "batch #component"]:
        """The frozen coefficient: the mean of ν over all stored nodes, or those in the region."""
        if (grid := self.grid).region is not None and self.nu.shape[2:] == grid.shape:
            cells = grid.confined(torch.ones_like(self.nu[:1, :1]))
            return (self.nu * cells).sum(grid.dims) / cells.sum()
        return self.nu.mean(self.grid.dims)

    def contrast(self) -> Float[Tensor, "batch #component *interior"]:
        """log(ν / mean ν), as networks take it; finite where ν is zero."""
        mean, tiny = self.per_sample(self.mean_nu()), torch.finfo(self.nu.dtype).tiny
        return ((self.grid.interior(self.nu) + tiny) / (mean + tiny)).clamp_min(_NO_NU).log()

    def per_sample(self, values: Float[Tensor, "batch ..."]) -> Tensor:
        """Append axes to per-sample values, so that they broadcast against the fields."""
        return values[(..., *[None] * (self.u0.ndim - values.ndim))]

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {name: change(value) for name, value in self.tensors().items()}
        return replace(self, **changed)
