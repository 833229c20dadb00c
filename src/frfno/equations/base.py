"""The interface that every equation implements."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.spelling import nearest
from frfno.numerics.axes import WALLS
from frfno.numerics.grids import DirichletGrid, Grid, Spectrum
from frfno.numerics.spectra import Spectra
from frfno.operators import OPERATORS
from frfno.operators.base import Matrix
from frfno.runtime.autograd import require_reverse_mode

State = Float[Tensor, "batch component *interior"]
_ARRAYS = "lengths", "diffusion", "coupling"
_OF_THE_CLASS: Any = None  # subclasses set `ndim`, `walls` and `operator` as plain class attributes


@dataclass(frozen=True)
class Term:
    """A term of N, which scales as  parameter · u^degree / length^derivatives."""

    parameter: str | None = None
    degree: int = 1
    derivatives: int = 0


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
        ndim: 1, 2 or 3; the class's by default.
        walls: "dirichlet", "fixed", "neumann" or "periodic", for all axes or as one for each;
            those of the class's `domain` by default.
        operator: "spectral" for the form above, or "flux" for Fick's law, ∇·(ν ∇ (-Δ)^(s-1) D u).
    """

    horizon: float
    lengths: tuple[float, ...] | None = None
    diffusion: Matrix | None = None
    coupling: Matrix | None = None
    ndim: int = _OF_THE_CLASS
    walls: str | tuple[str, ...] = _OF_THE_CLASS
    operator: str = _OF_THE_CLASS

    name: ClassVar[str] = ""  # set by `register_equation`
    domain: ClassVar[type[Grid]] = DirichletGrid
    components: ClassVar[int] = 1
    coefficients: ClassVar[int] = 1  # fields ν: one for all components, or one each
    flow_axes: ClassVar[tuple[int, ...]] = ()  # the axes along which N advects
    known: ClassVar[bool] = True  # whether there is an equation to solve at all
    scaling: ClassVar[tuple[Term, ...] | None] = ()  # the terms of N, for models free of units

    def __init_subclass__(cls) -> None:
        """Settle the box first, even if a subclass's `__post_init__` does not call ours."""
        if (own := vars(cls).get("__post_init__")) is not None:

            def settled_first(self: Equation, *given: Any) -> None:
                self._settle_box()
                own(self, *given)

            cls.__post_init__ = settled_first  # type: ignore[method-assign]

    @classmethod
    def usual_walls(cls) -> str | tuple[str, ...]:
        return _frozen(cls.walls) or cls.domain.kind

    def _settle_box(self) -> None:
        walls, ndim = _frozen(self.walls) or self.usual_walls(), _frozen(self.ndim)
        if ndim is None:
            ndim = len(walls) if isinstance(walls, tuple) else type(self).ndim
        if isinstance(ndim, bool) or not isinstance(ndim, int) or ndim not in (1, 2, 3):
            raise ValueError(f"ndim={ndim!r} is not allowed: give 1, 2 or 3")
        each = walls if isinstance(walls, tuple) else (walls,) * ndim
        if len(each) != ndim or not all(isinstance(kind, str) and kind in WALLS for kind in each):
            hint = "".join(nearest(kind, WALLS) for kind in set(map(str, each)) - set(WALLS))
            raise ValueError(
                f"walls={walls!r} is not allowed: give one of {', '.join(WALLS)}, or a list of "
                f"{ndim} with one for each axis.{hint}"
            )
        operator = type(self).operator if self.operator is None else self.operator
        if not (isinstance(operator, str) and operator in OPERATORS):
            raise ValueError(
                f"operator={operator!r} is unknown: choose from {', '.join(OPERATORS)}."
                f"{nearest(operator, OPERATORS)}"
            )
        vars(self).update(operator=operator)
        flow_axes = tuple(axis for axis in self.flow_axes if axis < ndim)
        vars(self).update(
            ndim=ndim, walls=each if len(set(each)) > 1 else each[0], flow_axes=flow_axes
        )

    def __post_init__(self) -> None:
        self._settle_box()
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Tensor):
                require_reverse_mode([value])
            if isinstance(value, Tensor) and value.ndim and "Tensor" in str(field.type):
                continue  # N uses it as the tensor that it is declared to be
            if isinstance(value, Tensor) and value.requires_grad:
                vars(self)["_tracked"] = self.tracked | {field.name: value}
                value = value.item() if value.numel() == 1 and field.name not in _ARRAYS else value
            elif _holds_tracked(value):
                raise ValueError(f"{field.name} would lose its gradient: give it as one tensor")
            value = _frozen(value)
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

    def nonlocal_fields(self, u: State, grid: Grid) -> list[State]:
        """Fields, linear in u, that N uses and a pointwise layer could not form."""
        return []

    def spectral_term(self, spectra: Spectra) -> Callable[[Spectrum], Spectrum] | None:
        """N from modes to modes, for flows that a periodic grid resolves."""
        return None

    @property
    def tracked(self) -> dict[str, Tensor]:
        """The parameters that were given as tensors with a gradient. Their fields hold numbers."""
        return vars(self).get("_tracked", {})

    @property
    def outputs(self) -> int:
        """The components of a result."""
        return self.components

    def require_known(self, purpose: str) -> None:
        if not self.known:
            raise ValueError(
                f"{purpose} needs a known equation, and equation={self.name} has only data: name "
                "one, or train model=fno on data.file"
            )

    @property
    def is_linear(self) -> bool:
        """Whether N is known to vanish."""
        return type(self).nonlinear is Equation.nonlinear

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """Generators of the symmetries that training may augment by."""
        return ()

    def box_symmetries(self, first_sign: int = 1) -> tuple[Symmetry, ...]:
        """A mirror on each axis, that on x scaling u by `first_sign`; and shifts on the rings."""
        mirrors = [Symmetry((axis,), (1 if axis else first_sign,)) for axis in range(self.ndim)]
        rings = tuple(i for i, axis in enumerate(self.grid(8).axes) if not axis.ends)
        return *mirrors, *[Symmetry(shift=rings)] * bool(rings)

    def derived(self, u: State, grid: Grid) -> dict[str, State]:
        """Further quantities whose error a run reports, by name."""
        return {}

    def grid(self, shape: int | tuple[int, ...], *, accurate: bool = True) -> Grid:
        """The grid with `shape` stored nodes on this equation's domain."""
        shape = (shape,) * self.ndim if isinstance(shape, int) else tuple(shape)
        lengths, walls = self.lengths or (1.0,) * self.ndim, self.walls
        differences = OPERATORS[self.operator].differences
        if walls == self.domain.kind:
            return self.domain(shape, lengths, accurate, differences=differences)
        kinds = walls if isinstance(walls, tuple) else (walls,) * self.ndim
        return Grid(shape, lengths, accurate, kinds, differences=differences)


Equation.ndim, Equation.operator = 2, "spectral"


def _frozen(value: Any) -> Any:
    """Lists and arrays as tuples of plain values, so that an equation hashes and stores."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _holds_tracked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_tracked, value))
    return isinstance(value, Tensor) and value.requires_grad


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    fits = isinstance(value, tuple) and len(value) == shape[0]
    return fits and all(_has_shape(item, shape[1:]) for item in value)
