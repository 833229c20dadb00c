"""Incompressible Navier-Stokes in vorticity form on the unit torus."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from frfno.equations.base import Equation, State, Symmetry, Term
from frfno.equations.registry import register_equation
from frfno.numerics.grids import Grid, PeriodicGrid, Spectrum
from frfno.numerics.spectra import Spectra


def curl(field: State, grid: Grid) -> State:
    """∇×field in 3-D; in 2-D, of a scalar ψ that points out of the plane: (∂yψ, -∂ₓψ)."""
    d = grid.derivative
    if grid.ndim == 2:
        return torch.cat([d(field, 1), -d(field, 0)], 1)
    pairs = (1, 2), (2, 0), (0, 1)
    return torch.stack([d(field[:, j], i) - d(field[:, i], j) for i, j in pairs], 1)


@dataclass(frozen=True, kw_only=True)
class NavierStokes(Equation):
    """What the two- and three-dimensional forms share. The unknown is the vorticity ω."""

    domain = PeriodicGrid

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.walls != "periodic":
            raise ValueError(
                f"walls={self.walls!r} is not allowed for {self.name}: no-slip gives the vorticity "
                "no condition of its own at a wall, so it is solved on a periodic box only"
            )
        if self.ndim != type(self).ndim:
            raise ValueError(
                f"ndim={self.ndim} is not allowed for {self.name}: the vorticity is a scalar in "
                "2-D and a vector in 3-D, so use navier_stokes_2d or navier_stokes_3d"
            )

    def velocity(self, vorticity: State, grid: Grid) -> State:
        """Biot-Savart: the divergence-free velocity of zero mean whose curl is ω."""
        return curl(grid.inverse_laplacian(vorticity), grid)

    def nonlocal_fields(self, u: State, grid: Grid) -> list[State]:
        return [self.velocity(u, grid)]

    def derived(self, u: State, grid: Grid) -> dict[str, State]:
        return {"speed": self.velocity(u, grid).square().sum(1, keepdim=True).sqrt()}


@register_equation("navier_stokes_2d")
@dataclass(frozen=True, kw_only=True)
class NavierStokes2D(NavierStokes):
    """D_t^α ω = -ν (-Δ)^s ω - u·∇ω. The published ν are 0.10, 0.15 and 0.20."""

    horizon: float = 0.15

    flow_axes = (0, 1)
    scaling = (Term(degree=2),)

    def nonlinear(self, u: State, grid: Grid) -> State:
        return -grid.transport(u, self.velocity(u, grid).split(1, 1))

    def spectral_term(self, spectra: Spectra) -> Callable[[Spectrum], Spectrum]:
        """u·∇ω = ∂ₓ∂y(v² - u²) + (∂ₓ² - ∂y²)(uv), which takes four transforms."""
        to_stream = spectra.symbol.reciprocal().nan_to_num(posinf=0)
        of_product = spectra.squares[1] - spectra.squares[0]

        def term(vorticity: Spectrum) -> Spectrum:
            stream = vorticity * to_stream
            u, minus_v = spectra.inverse(stream, 1), spectra.inverse(stream, 0)
            product = spectra.transform(u * minus_v)
            squares = u.square().addcmul_(minus_v, minus_v, value=-1)
            return spectra.transform(squares, 0, 1).addcmul_(product, of_product)

        return term

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        return Symmetry(mirror=(0,), signs=(-1,)), Symmetry(mirror=(1,), signs=(-1,))


@register_equation("navier_stokes_3d")
@dataclass(frozen=True, kw_only=True)
class NavierStokes3D(NavierStokes):
    """D_t^α ω = -ν (-Δ)^s ω + (ω·∇)u - (u·∇)ω. The published ν is 0.15."""

    horizon: float = 0.10

    ndim = 3
    components = 3
    flow_axes = (0, 1, 2)
    scaling = (Term(degree=2),)

    def nonlinear(self, u: State, grid: Grid) -> State:
        velocity = self.velocity(u, grid)
        total = -grid.transport(u, velocity.split(1, 1))
        for axis, component in enumerate(u.split(1, 1)):
            total = total.addcmul(component, grid.derivative(velocity, axis))
        return total

    def spectral_term(self, spectra: Spectra) -> Callable[[Spectrum], Spectrum]:
        """(ω·∇)u - ∇·(u ω)."""
        to_potential = spectra.symbol.reciprocal().nan_to_num(posinf=0)

        def term(vorticity: Spectrum) -> Spectrum:
            d = [spectra.inverse(vorticity * to_potential, axis) for axis in range(3)]
            u = torch.stack([d[i][:, j] - d[j][:, i] for i, j in ((1, 2), (2, 0), (0, 1))], 1)
            omega, flow = spectra.inverse(vorticity), spectra.transform(u)
            total = spectra.transform(
                sum(
                    (omega[:, [a]] * spectra.inverse(flow, a) for a in (1, 2)),
                    omega[:, :1] * spectra.inverse(flow, 0),
                )
            )
            for axis in range(3):
                total -= spectra.transform(u[:, axis : axis + 1] * omega, axis)
            return total

        return term

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        # Vorticity is a pseudovector: a mirror keeps its normal component and flips the others.
        return tuple(
            Symmetry(mirror=(axis,), signs=tuple(1 if i == axis else -1 for i in range(3)))
            for axis in range(3)
        )
