"""An equation of your own: traffic on a ring road, with anomalous diffusion."""

from dataclasses import dataclass

from torch import Tensor

import frfno


@frfno.register_equation("traffic")
@dataclass(frozen=True, kw_only=True)
class Traffic(frfno.Equation):
    """D_t^α u = -ν(x) (-Δ)^s u - ∂ₓ(v u (1 - u)) for the density of cars u, on [0, 1)."""

    horizon: float = 0.1
    speed: float = 1.0

    domain = frfno.PeriodicGrid
    ndim = 1
    flow_axes = (0,)

    def nonlinear(self, u: Tensor, grid: frfno.Grid) -> Tensor:
        # With w = 1 - 2u the term is v w ∂ₓw / 2, which the grid can take in flux form.
        return self.speed / 2 * grid.self_advection(1 - 2 * u, 0)
