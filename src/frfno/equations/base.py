"""The interface that every equation implements."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.region import region_of
from frfno.equations.values import Frozen, frozen, has_shape, holds_tracked
from frfno.equations.walls import WallData, conditions, settled
from frfno.formulas.reader import read
from frfno.formulas.spelling import nearest
from frfno.formulas.tree import AXES, Node
from frfno.numerics.grids import DirichletGrid, Grid, Kind, Spectrum
from frfno.numerics.regions import Region
from frfno.numerics.spectra import Spectra
from frfno.operators import OPERATORS
from frfno.operators.base import Matrix
from frfno.runtime.autograd import require_reverse_mode

State = Float[Tensor, "batch component *interior"]
_ARRAYS = "lengths", "diffusion", "coupling", "memory"
_MOST_SKEW = 1 + 1e-5  # which leaves room for a difference quotient at 1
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
        operator: "spectral" for the form above; "flux" for Fick's law, ∇·(ν ∇ (-Δ)^(s-1) D u);
            "integral" for the (-Δ)^s of the whole space, with u = 0 outside; or "stable" for the
            generator of a stable process on each axis.
        origin: The corner of the box, from which formulas count x, y and z; zero by default.
        region: A shape in the box, outside which u is zero: an inequality, a level function that
            is positive inside (as text, values or a function of the coordinates), or a mask.
        skew: For "stable", from -1 to 1, for all axes or for each; positive for a tail towards +x.
        memory: Further terms c·D^order u of the left side, as [[c, order], …].
        tempering: A rate λ, by which each term's symbol p^order becomes p (p + λ)^(order - 1).
        time_order: α as a formula in x, t and the solve's `alpha`, or one for each component.
    """

    horizon: float
    lengths: tuple[float, ...] | None = None
    diffusion: Matrix | None = None
    coupling: Matrix | None = None
    ndim: int = _OF_THE_CLASS
    walls: str | tuple[str, ...] | Mapping[str, Any] = _OF_THE_CLASS
    operator: str = _OF_THE_CLASS
    origin: tuple[float, ...] | None = None
    region: Any = None
    skew: float | tuple[float, ...] | None = None
    memory: Matrix | None = None
    tempering: float | None = None
    time_order: Any = None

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
        given |= {
            key: self.ours(key) is not None
            for key in ("lengths", "origin", "diffusion", "region", "skew")
        }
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
        self._require_offered()
        require_memory_terms(*self.memory_terms)
        self.order_trees  # noqa: B018
        n = self.components
        for key in ("diffusion", "coupling"):
            value = getattr(self, key)
            if value is not None and not has_shape(value, (n, n)):
                raise ValueError(f"{key}={value!r} is not allowed: give a finite {n}×{n} matrix")

    def _require_offered(self) -> None:
        """That the operator takes these walls, this region and this skew."""
        kind, kinds = OPERATORS[self.operator], self._conditions[0]
        if kind.walls is not None and any(k not in kind.walls for k in kinds):
            raise ValueError(
                f"walls={self.walls!r} is not offered with operator={self.operator}, which reaches "
                f"beyond the box and so takes only {' or '.join(kind.walls)}: or use spectral or "
                "flux"
            )
        if self.ours("region") is not None:
            if not kind.regions:
                takers = " or ".join(name for name, other in OPERATORS.items() if other.regions)
                raise ValueError(
                    f"region is not offered with operator={self.operator}, which is defined on a "
                    f"box: use {takers}"
                )
            if any(k != "dirichlet" for k in kinds):
                raise ValueError(
                    f"walls={self.walls!r} is not offered with a region, as u is zero all round "
                    "it: leave walls out"
                )
            if {"lengths", "region"} & set(self.tracked):
                raise ValueError("no gradient is offered in a region, nor in lengths with one")
            self._region  # noqa: B018
        if self.ours("skew") is not None and not kind.skewed:
            raise ValueError(
                f"skew has no effect with operator={self.operator}: use operator=stable"
            )
        if not (
            has_shape(self.skews, (self.field_ndim,)) and max(map(abs, self.skews)) <= _MOST_SKEW
        ):
            raise ValueError(
                f"skew={self.skew!r} is not allowed: give a number from -1 to 1, or one for each "
                "axis"
            )

    def ours(self, name: str) -> Any:
        """One of the fields above; or None if a subclass has a field of its own by that name."""
        declared = type(self).__dataclass_fields__[name]
        return getattr(self, name) if declared is Equation.__dataclass_fields__[name] else None

    @cached_property
    def memory_terms(self) -> tuple[Matrix, float]:
        """`memory` and `tempering`."""
        memory, tempering = self.ours("memory"), self.ours("tempering")
        return () if memory is None else memory, 0.0 if tempering is None else tempering

    @cached_property
    def order_trees(self) -> tuple[Node, ...]:
        if self.time_order is None:
            return ()
        if isinstance(self.time_order, Mapping):
            vars(self)["time_order"] = Frozen(self.time_order)
        return self.trees("time_order", self.time_order, ["alpha", "t"])

    @property
    def order_names(self) -> set[str]:
        return set().union(*(tree.names for tree in self.order_trees))

    def trees(self, key: str, given: Any, more: Sequence[str]) -> tuple[Node, ...]:
        """One formula for all components or one for each, in the parameters and `more` names."""
        names = list(self.component_names)
        if isinstance(given, Mapping):
            if not names or set(given) != set(names):
                raise ValueError(
                    f"{key} names {list(given)}, and the components are {names or 'unnamed'}"
                )
            given = [given[name] for name in names]
        texts = list(given) if isinstance(given, list | tuple) else [given]
        if len(texts) not in (1, self.components):
            raise ValueError(
                f"{key} lists {len(texts)} formulas, for {self.components} component(s): give "
                "one for all, or one for each"
            )
        defined = {
            k: tree
            for k, tree in self.formula_definitions.items()
            if "t" in more or "t" not in tree.names
        }
        texts = [float(text) if isinstance(text, Real) else text for text in texts]
        return tuple(
            read(key, text, self.ndim, [*self.formula_constants, *more], defined) for text in texts
        )

    @cached_property
    def _region(self) -> Region | None:
        if self.ours("region") is None:
            return None
        lengths = self.lengths or (1.0,) * self.ndim
        return region_of(self.region, self.ndim, lengths, self.formula_constants)

    @property
    def skews(self) -> tuple[float, ...]:
        """`skew` for each axis."""
        skew = self.ours("skew")
        return skew if isinstance(skew, tuple) else (skew or 0.0,) * self.field_ndim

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
        names += [
            key
            for key in ("diffusion", "coupling", "memory", "tempering")
            if getattr(self, key) is not None
        ]
        skew = {"skew": self.skew or 0.0} if OPERATORS[self.operator].skewed else {}
        return {name: getattr(self, name) for name in names} | skew

    def fittable_from_zero(self) -> dict[str, Any]:
        """The same, and those that it may lack."""
        absent = {"coupling": ((0.0,) * self.components,) * self.components, "tempering": 0.0}
        return absent | self.fittable()

    def limits(self) -> dict[str, tuple[float, float]]:
        """The values that it allows for some of those, by the label of each number."""
        found: dict[str, tuple[float, float]] = {"tempering": (0, math.inf)}
        for key, i in itertools.product(("coupling", "diffusion"), range(self.components)):
            found[f"{key}[{i}, {i}]"] = 0, math.inf
        for term in range(len(self.memory_terms[0])):
            found |= {f"memory[{term}, 0]": (0, math.inf), f"memory[{term}, 1]": (0.01, 2)}
        return found | dict.fromkeys(["skew", *(f"skew[{i}]" for i in range(self.ndim))], (-1, 1))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The equation with other values for some of those."""
        changes: dict[str, Any] = {**self.tracked, **values}
        return replace(self, **changes)

    def without_terms(self) -> "Equation":
        """The same memory, operator, walls and coupling, with no N."""
        linear = object.__new__(Equation)
        own = {field.name: getattr(self, field.name) for field in fields(Equation)}
        own |= {key: self.ours(key) for key in ("region", "skew", "memory", "tempering")}
        shared = (
            "components",
            "coefficients",
            "component_names",
            "formula_constants",
            "formula_definitions",
        )
        vars(linear).update(own, **{key: getattr(self, key) for key in shared})
        vars(linear)["_tracked"] = {k: v for k, v in self.tracked.items() if k in own}
        return linear

    def as_coupling(self) -> "Equation":
        """The same equation with a linear N moved into `coupling`, if it knows how."""
        return self

    @property
    def names_used(self) -> set[str]:
        """Those that its formulas use, in N, in the order and on the walls."""
        return self.order_names | (set() if (data := self._conditions[1]) is None else data.names)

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
        if (
            isinstance(self.walls, Frozen)
            or self._region is not None
            or self.order_names & set(AXES)
        ):
            return ()
        even = [axis for axis in range(self.ndim) if not self.skews[axis]]
        mirrors = [Symmetry((axis,), (1 if axis else first_sign,)) for axis in even]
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
            "region": self._region,
        }
        if self.walls == self.domain.kind:
            return self.domain(shape, lengths, accurate, **more)
        return Grid(shape, lengths, accurate, kinds, data=data, **more)


def require_memory_terms(terms: Any, tempering: Any) -> None:
    listed = isinstance(terms, tuple) and has_shape(terms, (len(terms), 2))
    if not (listed and all(c >= 0 and 0 < order <= 2 for c, order in terms)):
        raise ValueError(
            f"memory={terms!r} is not allowed: give [[c, order], …], with c from 0 up and each "
            "order in (0, 2]"
        )
    if not (has_shape(tempering, ()) and tempering >= 0):
        raise ValueError(f"tempering={tempering!r} is not allowed: give a number from 0 up")


Equation.ndim, Equation.operator = 2, "spectral"
