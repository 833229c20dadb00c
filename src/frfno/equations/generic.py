"""Data that follows no known equation."""

from dataclasses import dataclass

from frfno.equations.base import Equation
from frfno.equations.registry import register_equation
from frfno.numerics.grids import Grid


class Unwalled(Grid):
    kind = "neumann"


@register_equation("generic")
@dataclass(frozen=True, kw_only=True)
class Generic(Equation):
    """A map from `channels_in` fields to `channels_out` fields, of which only pairs are known.

    Every node is a value. It has no solver and no base field.
    """

    horizon: float = 1.0
    channels_in: int = 1
    channels_out: int = 1

    domain = Unwalled
    known = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in "channels_in", "channels_out":
            if not isinstance(count := getattr(self, key), int) or count < 1:
                raise ValueError(
                    f"{key}={count!r} is not allowed: give a whole number of at least 1"
                )
        for key in "diffusion", "coupling", "operator", "memory", "tempering", "time_order":
            if getattr(self, key) != getattr(Equation, key):
                raise ValueError(f"{key} has no effect on equation=generic: leave it out")
        if (grid := self.grid(8)).lifted or not grid.floats:
            raise ValueError(
                f"walls={self.walls!r} is not allowed for generic: give periodic, or neumann for "
                "any other axis"
            )
        vars(self).update(components=self.channels_in)

    @property
    def outputs(self) -> int:
        return self.channels_out
