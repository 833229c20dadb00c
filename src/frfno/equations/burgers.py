"""Burgers' equation: scalar, periodic, vector, and linearly coupled."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from frfno.equations.base import Equation, State, Symmetry, Term
from frfno.equations.registry import register_equation
from frfno.numerics.grids import Grid, PeriodicGrid, Spectrum
from frfno.numerics.spectra import Spectra
from frfno.operators.base import Matrix


@register_equation("burgers")
@dataclass(frozen=True, kw_only=True)
class Burgers(Equation):
    """D_t^α u = -ν(x) (-Δ)^s u - β u ∂ₓu on the unit square with zero walls.

    With fields of RMS 0.5 and ν near 1, fronts steepen into shocks for s below 0.5.
    """

    horizon: float = 0.015
    beta: float = 3.0

    flow_axes = (0,)
    scaling = (Term("beta", degree=2, derivatives=1),)

    def nonlinear(self, u: State, grid: Grid) -> State:
        advect = grid.self_advection if self.beta >= 0 else grid.counter_advection
        return advect(u, 0).mul_(-abs(self.beta))

    def spectral_term(self, spectra: Spectra) -> Callable[[Spectrum], Spectrum]:
        return lambda u: spectra.transform(spectra.inverse(u).square_(), 0).mul_(-self.beta / 2)

    @property
    def is_linear(self) -> bool:
        return self.beta == 0 and type(self).nonlinear is Burgers.nonlinear

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        return self.box_symmetries(first_sign=-1)


@register_equation("burgers_periodic")
@dataclass(frozen=True, kw_only=True)
class PeriodicBurgers(Burgers):
    """Burgers' equation on the unit torus, where (-Δ)^s is the Riesz operator."""

    domain = PeriodicGrid

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.walls != "periodic":
            raise ValueError(
                f"walls={self.walls!r} is not allowed for burgers_periodic: use burgers"
            )


@register_equation("burgers_vector")
@dataclass(frozen=True, kw_only=True)
class VectorBurgers(Equation):
    """D_t^α U = -ν (-Δ)^s U - (U·∇)U for U = (u, v) with zero walls, and a ν per component.

    U has two components in any dimension: in 1-D v is only carried, and nothing flows along z.
    """

    horizon: float = 0.05

    components = 2
    coefficients = 2
    flow_axes = (0, 1)
    scaling = (Term(degree=2, derivatives=1),)

    def nonlinear(self, u: State, grid: Grid) -> State:
        first, second = u[:, :1], u[:, 1:]
        if grid.ndim == 1:
            return torch.cat(
                [grid.self_advection(first, 0), grid.advection(second, first, 0)], 1
            ).neg_()
        along = [grid.self_advection(first, 0), grid.self_advection(second, 1)]
        across = [grid.advection(first, second, 1), grid.advection(second, first, 0)]
        return torch.cat([a.add_(b) for a, b in zip(along, across, strict=True)], 1).neg_()


@register_equation("coupled")
@dataclass(frozen=True, kw_only=True)
class Coupled(VectorBurgers):
    """Vector Burgers with one ν and the non-symmetric linear coupling -J U."""

    coupling: Matrix | None = ((1.2, 0.8), (0.3, 0.6))

    coefficients = 1
