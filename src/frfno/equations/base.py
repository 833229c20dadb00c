"""The interface that every equation implements."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics.grids import DirichletGrid, Grid
from frfno.numerics.propagator import Matrix

State = Float[Tensor, "batch component *interior"]


@dataclass(frozen=True)
class Symmetry:
    """A map of solutions to solutions: mirror these axes, then scale each component.

    `shift` names periodic axes along which a solution may be moved by any number of cells.
    """

    mirror: tuple[int, ...] = ()
    signs: tuple[int, ...] = (1,)
    shift: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Equation:
    """D_t^α u = -ν(x) D (-Δ)^s u - J u + N(u) on a box, for 0 < t ≤ horizon.

    A subclass sets the class attributes that differ, adds its parameters as fields, and
    overrides `nonlinear`.

    Args:
        horizon: The final time T.
        lengths: The sides of the box; the unit box by default.
        diffusion: The matrix D, for cross-diffusion; the identity by default.
        coupling: The matrix J; zero by default.
    """

    horizon: float
    lengths: tuple[float, ...] | None = None
    diffusion: Matrix | None = None
    coupling: Matrix | None = None

    name: ClassVar[str] = ""  # set by `register_equation`
    domain: ClassVar[type[Grid]] = DirichletGrid
    ndim: ClassVar[int] = 2
    components: ClassVar[int] = 1
    coefficients: ClassVar[int] = 1  # fields ν: one for all components, or one each
    flow_axes: ClassVar[tuple[int, ...]] = ()  # the axes along which N advects

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _frozen(getattr(self, field.name))
            object.__setattr__(self, field.name, value)
            if isinstance(field.default, float) and not _has_shape(value, ()):
                raise ValueError(f"{field.name}={value!r} is not allowed: give a finite number")
        if not (_has_shape(self.horizon, ()) and self.horizon > 0):
            raise ValueError(f"horizon={self.horizon!r} is not allowed: give a positive number")
        sides = self.lengths
        if sides is not None and not (_has_shape(sides, (self.ndim,)) and min(sides) > 0):
            raise ValueError(f"lengths={sides!r} is not allowed: give {self.ndim} positive numbers")
        n = self.components
        for key in ("diffusion", "coupling"):
            value = getattr(self, key)
            if value is not None and not _has_shape(value, (n, n)):
                raise ValueError(f"{key}={value!r} is not allowed: give a finite {n}×{n} matrix")

    def nonlinear(self, u: State, grid: Grid) -> State:
        """N(u) on the interior nodes. Take derivatives from `grid`, so that both schemes work."""
        return torch.zeros_like(u)

    @property
    def is_linear(self) -> bool:
        """Whether N is known to vanish."""
        return type(self).nonlinear is Equation.nonlinear

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """Generators of the symmetries that training may augment by."""
        return ()

    def derived(self, u: State, grid: Grid) -> dict[str, State]:
        """Further quantities whose error a run reports, by name."""
        return {}

    def grid(self, shape: int | tuple[int, ...], *, accurate: bool = True) -> Grid:
        """The grid with `shape` stored nodes on this equation's domain."""
        shape = (shape,) * self.ndim if isinstance(shape, int) else tuple(shape)
        return self.domain(shape, self.lengths or (1.0,) * self.ndim, accurate)


def _frozen(value: Any) -> Any:
    """Lists and arrays as tuples of plain values, so that an equation hashes and stores."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    fits = isinstance(value, tuple) and len(value) == shape[0]
    return fits and all(_has_shape(item, shape[1:]) for item in value)
