"""The Gray-Scott system, whose patterns grow finer as s falls."""

from dataclasses import dataclass

import torch

from frfno.equations.base import Equation, State, Symmetry
from frfno.equations.registry import register_equation
from frfno.numerics.grids import Grid, PeriodicGrid


@register_equation("gray_scott")
@dataclass(frozen=True, kw_only=True)
class GrayScott(Equation):
    """N = (F (1 - u) - u v², u v² - (F + k) v) on the unit torus, with a ν for each component.

    With ν = (2e-5, 1e-5), a patch of (1/2, 1/4) in (1, 0) grows into a pattern by t = 2,000.
    """

    horizon: float = 50.0
    feed: float = 0.03
    kill: float = 0.055

    domain = PeriodicGrid
    components = 2
    coefficients = 2

    def nonlinear(self, u: State, grid: Grid) -> State:
        first, second = u.unbind(1)
        made = first * second * second
        return torch.stack(
            [self.feed * (1 - first) - made, made - (self.feed + self.kill) * second], 1
        )

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        return self.box_symmetries()
