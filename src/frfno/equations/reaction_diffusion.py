"""Fractional diffusion, alone and with a pointwise reaction."""

from dataclasses import dataclass

from frfno.equations.base import Equation, State, Symmetry, Term
from frfno.equations.registry import register_equation
from frfno.numerics.grids import Grid


@register_equation("diffusion")
@dataclass(frozen=True, kw_only=True)
class Diffusion(Equation):
    """D_t^α u = -ν(x) (-Δ)^s u on a box; by default the unit square with zero walls."""

    horizon: float = 0.02

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        return self.box_symmetries()


@register_equation("fisher_kpp")
@dataclass(frozen=True, kw_only=True)
class FisherKPP(Diffusion):
    """Diffusion with logistic growth, N = ρ u (1 - u), for u between 0 and 1."""

    rho: float = 6.0

    scaling = Term("rho"), Term("rho", degree=2)

    def nonlinear(self, u: State, grid: Grid) -> State:
        return self.rho * u * (1 - u)


@register_equation("allen_cahn")
@dataclass(frozen=True, kw_only=True)
class AllenCahn(Diffusion):
    """Diffusion with a double well, N = ρ (u - u³), for u between -1 and 1."""

    rho: float = 4.0

    scaling = Term("rho"), Term("rho", degree=3)

    def nonlinear(self, u: State, grid: Grid) -> State:
        return self.rho * (u - u**3)
