"""The interface that every equation implements."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.values import Frozen, frozen, has_shape, holds_tracked
from frfno.equations.walls import WallData, conditions, settled
from frfno.formulas.spelling import nearest
from frfno.formulas.tree import AXES
from frfno.numerics.grids import DirichletGrid, Grid, Kind, Spectrum
from frfno.numerics.spectra import Spectra
from frfno.operators import OPERATORS
from frfno.operators.base import Matrix
from frfno.runtime.autograd import require_reverse_mode

State = Float[Tensor, "batch component *interior"]
_ARRAYS = "lengths", "diffusion", "coupling"
_OF_THE_CLASS: Any = None  # subclasses set `ndim`, `walls` and `operator` as plain class attributes


@dataclass(frozen=True)
class Term:
    """A term of N, which scales as  factor · parameter · u^degree / length^derivatives."""

    parameter: str | None = None
    degree: int = 1
    derivatives: int = 0
    factor: float = 1.0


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
        ndim: 1, 2 or 3, or 0 for an ODE; the class's by default.
        walls: "dirichlet", "fixed", "neumann" or "periodic", for all axes or as one for each;
            those of the class's `domain` by default. Or a mapping from axes and ends, such as "x"
            and "y+", to those words, `{"value": g}`, `{"derivative": g}` or `{"robin": [a, b, g]}`.
        operator: "spectral" for the form above, or "flux" for Fick's law, ∇·(ν ∇ (-Δ)^(s-1) D u).
        origin: The corner of the box, from which formulas count x, y and z; zero by default.
    """

    horizon: float
    lengths: tuple[float, ...] | None = None
    diffusion: Matrix | None = None
    coupling: Matrix | None = None
    ndim: int = _OF_THE_CLASS
    walls: str | tuple[str, ...] | Mapping[str, Any] = _OF_THE_CLASS
    operator: str = _OF_THE_CLASS
    origin: tuple[float, ...] | None = None

    name: ClassVar[str] = ""  # set by `register_equation`
    domain: ClassVar[type[Grid]] = DirichletGrid
    components: ClassVar[int] = 1
    coefficients: ClassVar[int] = 1  # fields ν: one for all components, or one each
    flow_axes: ClassVar[tuple[int, ...]] = ()  # the axes along which N advects
    known: ClassVar[bool] = True  # whether there is an equation to solve at all
    scaling: ClassVar[tuple[Term, ...] | None] = ()  # the terms of N, for models free of units
    # What formulas may name: the components, the parameters' values, and those that are formulas.
    component_names: ClassVar[tuple[str, ...]] = ()
    formula_constants: ClassVar[Mapping[str, Any]] = {}
    formula_definitions: ClassVar[Mapping[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        """Settle the box first, even if a subclass's `__post_init__` does not call ours."""
        if (own := vars(cls).get("__post_init__")) is not None:

            def settled_first(self: Equation, *given: Any) -> None:
                self._settle_box()
                own(self, *given)

            cls.__post_init__ = settled_first  # type: ignore[method-assign]

    @classmethod
    def usual_walls(cls) -> str | tuple[str, ...]:
        return frozen(cls.walls) or cls.domain.kind

    def _settle_box(self) -> None:
        usual = self.usual_walls()
        walls, ndim = frozen(self.walls) or usual, frozen(self.ndim)
        if ndim is None:
            ndim = len(walls) if isinstance(walls, tuple) else type(self).ndim
        lowest = 1 if type(self).flow_axes or not self.known else 0
        if isinstance(ndim, bool) or not isinstance(ndim, int) or not lowest <= ndim <= 3:
            raise ValueError(
                f"ndim={ndim!r} is not allowed: give 1, 2 or 3{', or 0 for an ODE' * (not lowest)}"
            )
        operator = type(self).operator if self.operator is None else self.operator
        if not (isinstance(operator, str) and operator in OPERATORS):
            raise ValueError(
                f"operator={operator!r} is unknown: choose from {', '.join(OPERATORS)}."
                f"{nearest(operator, OPERATORS)}"
            )
        given = {"walls": walls != usual, "operator": operator != type(self).operator}
        given |= {key: getattr(self, key) is not None for key in ("lengths", "origin", "diffusion")}
        for key in (key for key, value in given.items() if value and not ndim):
            raise ValueError(f"{key} has no effect with ndim=0, which has no space: leave it out")
        walls = settled(walls, ndim, usual) if ndim else usual
        flow_axes = tuple(axis for axis in self.flow_axes if axis < ndim)
        vars(self).update(ndim=ndim, walls=walls, operator=operator, flow_axes=flow_axes)

    def _settle_terms(self) -> None:
        """For a subclass whose components follow from its fields."""

    @cached_property
    def _conditions(self) -> tuple[tuple[Kind, ...], WallData | None]:
        if isinstance(walls := self.walls, Frozen):
            return conditions(
                walls, self.components, self.formula_constants, self.formula_definitions
            )
        return (walls if isinstance(walls, tuple) else (walls,) * self.ndim), None  # type: ignore[return-value]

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
            elif holds_tracked(value) and not isinstance(value, Mapping):
                raise ValueError(f"{field.name} would lose its gradient: give it as one tensor")
            value = frozen(value)
            object.__setattr__(self, field.name, value)
            if isinstance(field.default, float) and not has_shape(value, ()):
                raise ValueError(f"{field.name}={value!r} is not allowed: give a finite number")
        if not (has_shape(self.horizon, ()) and self.horizon > 0):
            raise ValueError(f"horizon={self.horizon!r} is not allowed: give a positive number")
        sides = self.lengths
        if sides is not None and not (has_shape(sides, (self.ndim,)) and min(sides) > 0):
            raise ValueError(f"lengths={sides!r} is not allowed: give {self.ndim} positive numbers")
        if self.origin is not None and not has_shape(self.origin, (self.ndim,)):
            raise ValueError(f"origin={self.origin!r} is not allowed: give {self.ndim} numbers")
        if "origin" in self.tracked or (
            "lengths" in self.tracked and isinstance(self.walls, Frozen)
        ):
            raise ValueError("no gradient is offered in origin, nor in lengths with walls by end")
        self._settle_terms()
        if "lengths" in self.tracked and self.names_used & set(AXES):
            raise ValueError("no gradient is offered in lengths where formulas use x, y or z")
        self._conditions  # noqa: B018 - a fault in the walls' formulas is found now
        n = self.components
        for key in ("diffusion", "coupling"):
            value = getattr(self, key)
            if value is not None and not has_shape(value, (n, n)):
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

    def fittable(self) -> dict[str, Any]:
        """The numbers that `identify` may take as unknowns, by name."""
        names = [
            f.name for f in fields(self) if isinstance(f.default, float) and f.name != "horizon"
        ]
        names += [key for key in ("diffusion", "coupling") if getattr(self, key) is not None]
        return {name: getattr(self, name) for name in names}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The equation with other values for some of those."""
        changes: dict[str, Any] = {**self.tracked, **values}
        return replace(self, **changes)

    def as_coupling(self) -> "Equation":
        """The same equation with a linear N moved into `coupling`, if it knows how."""
        return self

    @property
    def names_used(self) -> set[str]:
        """Those that its formulas use, in N and on the walls."""
        return set() if (data := self._conditions[1]) is None else data.names

    @property
    def stencil_reach(self) -> int | None:
        """How many nodes N's finite differences reach, other than upwinding; None if unknown."""
        return 0 if self.is_linear or type(self).__module__.startswith("frfno.equations.") else None

    @property
    def field_ndim(self) -> int:
        """The axes in space that its fields have inside the package, where an ODE has one node."""
        return max(self.ndim, 1)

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
        if isinstance(self.walls, Frozen):
            return ()
        mirrors = [Symmetry((axis,), (1 if axis else first_sign,)) for axis in range(self.ndim)]
        rings = tuple(i for i, axis in enumerate(self.grid(8).axes) if not axis.ends)
        return *mirrors, *[Symmetry(shift=rings)] * bool(rings)

    def derived(self, u: State, grid: Grid) -> dict[str, State]:
        """Further quantities whose error a run reports, by name."""
        return {}

    def grid(self, shape: int | tuple[int, ...], *, accurate: bool = True) -> Grid:
        """The grid with `shape` stored nodes on this equation's domain."""
        if not self.ndim:
            return Grid((1,), (1.0,), accurate, ("point",))
        shape = (shape,) * self.ndim if isinstance(shape, int) else tuple(shape)
        lengths, (kinds, data) = self.lengths or (1.0,) * self.ndim, self._conditions
        more: Any = {
            "differences": OPERATORS[self.operator].differences,
            "origin": self.origin or (),
        }
        if self.walls == self.domain.kind:
            return self.domain(shape, lengths, accurate, **more)
        return Grid(shape, lengths, accurate, kinds, data=data, **more)


Equation.ndim, Equation.operator = 2, "spectral"
