"""The one place where an array with its description becomes a field on our grid, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frfno.equations import Equation
from frfno.labelled.description import SPACE, Description, Label
from frfno.labelled.lines import Evidence, Line, ascending, counts, line

_LEADING = ("batch", "t", "component")


@dataclass(frozen=True)
class Advice:
    """What the user says of an array, and the keys by which more can be said.

    Attributes:
        axes: The role of each axis, in place of the names that it bears.
        resample: Interpolate from other nodes than ours; False takes them for ours.
    """

    axes: tuple[str, ...] | None = None
    interior: bool = False
    resample: bool | None = None
    axes_key: str = "axes"
    resample_key: str = "resample"
    words: tuple[str, str] = ("true", "false")


@dataclass(frozen=True)
class Placement:
    """From the stored layout to ([batch,] [t,] [component,] x, y, z).

    Attributes:
        roles: Those of the stored axes; "" for one of length one that means nothing.
    """

    shape: tuple[int, ...]
    roles: tuple[str, ...]
    labels: tuple[Label, ...]
    lines: tuple[Line, ...]
    zero_walls: tuple[bool, ...]

    @property
    def kept(self) -> tuple[str, ...]:
        return tuple(role for role in _LEADING + SPACE if role in self.roles)

    @property
    def placed_shape(self) -> tuple[int, ...]:
        lead = [self.shape[self.roles.index(role)] for role in self.kept if role not in SPACE]
        return *lead, *(own.nodes for own in self.lines)

    @property
    def is_plain(self) -> bool:
        """Whether the stored values are in our order: x first, and ascending."""
        straight = all(own.order is None for own in self.lines)
        return straight and [r for r in self.roles if r in SPACE] == list(SPACE[: len(self.lines)])

    def label(self, role: str) -> Label:
        return self.labels[self.roles.index(role)] if role in self.roles else Label()

    def to_grid(self, values: np.ndarray, *, positive: bool = False) -> np.ndarray:
        """Any part of the array that has all its axes, and all its nodes."""
        idle = [i for i, role in enumerate(self.roles) if not role]
        values = values.transpose(idle + [self.roles.index(role) for role in self.kept])
        values = values.reshape(values.shape[len(idle) :])
        logarithm = positive and any(own.shares is not None for own in self.lines)
        logarithm = logarithm and bool((values > 0).all())
        values = np.log(values) if logarithm else values
        for axis, (own, zero) in enumerate(zip(self.lines, self.zero_walls, strict=True)):
            values = own.to_nodes(values, axis - len(self.lines), zero_walls=zero)
        return np.exp(values) if logarithm else values

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        """The inverse. Further leading axes stay in front."""
        for axis, own in enumerate(self.lines):
            values = own.from_nodes(values, axis - len(self.lines))
        front = values.ndim - len(self.kept)
        order = [front + self.kept.index(role) for role in self.roles if role]
        idle = [front + i for i, role in enumerate(self.roles) if not role]
        return np.expand_dims(values.transpose([*range(front), *order]), idle)

    def summary(self) -> str:
        """How it was read, as in "17 y (descending) × 17 x, on a box of 1 × 1"."""
        parts = []
        for size, role, label in zip(self.shape, self.roles, self.labels, strict=True):
            own = self.lines[SPACE.index(role)] if role in SPACE else Line(size, size)
            remarks = [repr(label.name)] * (label.name not in (None, role))
            remarks += ["put in ascending order"] * (own.order is not None)
            remarks += [f"resampled to {own.nodes} nodes"] * (own.fault is not None)
            parts += [f"{size} {role}" + f" ({', '.join(remarks)})" * bool(remarks)] * bool(role)
        sides = ["?" if own.length is None else f"{own.length:.6g}" for own in self.lines]
        return " × ".join(parts) + f", on a box of {' × '.join(sides)}" * (set(sides) != {"?"})


def roles_of(
    shape: Sequence[int],
    labels: Sequence[Label],
    equation: Equation,
    advice: Advice,
    lead: Sequence[str],
) -> tuple[str, ...]:
    """What each axis is. Those with no known name fill the gaps, in the order `lead`, x, y, z."""
    ndim, roles = equation.ndim, [label.role for label in labels]
    if advice.axes is not None:
        roles = list(advice.axes)
        if len(roles) != len(shape):
            if sum(n > 1 for n in shape) != len(roles):
                raise ValueError(
                    f"{advice.axes_key}={','.join(advice.axes)} does not fit its shape "
                    f"{tuple(shape)}"
                )
            roles = [roles.pop(0) if n > 1 else "" for n in shape]
    roles = ["" if n == 1 and role in SPACE else role for n, role in zip(shape, roles, strict=True)]
    if "t" not in lead and "t" in roles:  # fields at several times are so many samples
        single = shape[roles.index("t")] == 1
        roles[roles.index("t")] = "" if single else "t" if "batch" in roles else "batch"
    named = [role for role in SPACE if role in roles]
    if len(named) == ndim:  # as a section (x, z) is to a plane equation
        roles = [SPACE[named.index(role)] if role in named else role for role in roles]
    unknown = [i for i, role in enumerate(roles) if role is None]
    gaps = [role for role in SPACE[:ndim] if role not in roles]
    long = [i for i in unknown if shape[i] > 1]
    for i, role in zip(long[::-1], gaps[::-1], strict=False):
        roles[i] = role
    rest, free = [i for i in unknown if roles[i] is None], [r for r in lead if r not in roles]
    if len(rest) < len(free) and "component" in free:
        fitting = [i for i in rest if shape[i] == equation.components > 1]
        for i in fitting[-1:]:
            roles[i] = "component"
            rest.remove(i)
        free.remove("component")
    rest = rest if len(rest) <= len(free) else [i for i in rest if shape[i] > 1]
    for i, role in zip(rest, free, strict=False):
        roles[i] = role
    found = tuple("" if n == 1 and r is None else str(r) for n, r in zip(shape, roles, strict=True))
    used, wanted = [role for role in found if role], {*lead, *SPACE[:ndim]}
    if len(set(used)) < len(used) or not set(SPACE[:ndim]) <= set(used) <= wanted:
        names = ", ".join(str(label.name or "?") for label in labels)
        raise ValueError(
            f"its axes ({names}) of shape {tuple(shape)} do not make fields of the {ndim}-D "
            "equation "
            f"{equation.name}. Give equation.ndim, or say what each axis is, as in "
            f"{advice.axes_key}={','.join([*lead[:1], *SPACE[:ndim]])}"
        )
    return found


def place(
    shape: tuple[int, ...],
    description: Description,
    equation: Equation,
    advice: Advice,
    first: Callable[[tuple[str, ...]], np.ndarray],
    *,
    lead: Sequence[str] = ("batch", "component"),
    state: bool = True,
    main: Placement | None = None,
) -> Placement:
    """Judge an array. `first` gives a few samples of it, with all axes, once it has their roles.

    A `state` obeys the walls; ν does not. A further field goes onto the nodes of the `main` one.
    """
    labels = description.labels or (Label(),) * len(shape)
    roles = roles_of(shape, labels, equation, advice, lead)
    kinds = [type(axis) for axis in equation.grid(8).axes]
    given = [labels[roles.index(role)].numbers for role in SPACE[: equation.ndim]]
    telling = any(x is not None and not counts(x) and abs(x[1] - x[0]) == 1 for x in given)
    lines, sample = [], None
    for i, (kind, x) in enumerate(zip(kinds, given, strict=True)):
        axis = roles.index(SPACE[i])
        alike = main is not None and main.lines[i].stored == shape[axis]
        if main is not None and alike and (x is None or _same(x, main.label(SPACE[i]).numbers)):
            lines.append(main.lines[i] if x is None else replace(main.lines[i], order=ascending(x)))
            continue
        known = Evidence(
            (equation.lengths and equation.lengths[i]) or None,
            advice.interior and (main is None or shape[axis] != main.lines[i].stored + 2),
            description.cells,
            as_nodes=advice.resample is False,
            walled=equation.known,
        )
        if x is not None or not kind.ends:
            sample = first(roles) if sample is None else sample
            known = _with_ends(known, sample, axis, x)
        try:
            own = line(kind, shape[axis], x, known)
        except ValueError as error:
            raise ValueError(f"axis {labels[axis].name or SPACE[i]}: {error}") from None
        if own.fault and not advice.resample:
            key, (yes, no) = advice.resample_key, advice.words
            raise ValueError(
                f"its axis {SPACE[i]} {own.fault}. Pass {key}={yes} to resample it onto our "
                f"nodes, or {key}={no} if it is on them"
            )
        stateless = not equation.known or (x is not None and counts(x) and not telling)
        own = replace(own, length=None) if stateless else own
        lines.append(own if main is None else _beside(own, main.lines[i], SPACE[i], advice))
    zero = tuple(state and bool(kind.trimmed) for kind in kinds)
    return Placement(shape, roles, labels, tuple(lines), zero)


def _with_ends(known: Evidence, sample: np.ndarray, axis: int, x: np.ndarray | None) -> Evidence:
    ends = [0, 1, -2, -1] if x is None else np.argsort(x)[[0, 1, -2, -1]].tolist()
    first, second, before, last = np.moveaxis(sample.take(ends, axis).astype(float), axis, 0)
    size = float(np.abs(sample.astype(float)).max())
    gap, step = (float(np.abs(d).max()) for d in (last - first, [second - first, last - before]))
    return replace(
        known,
        zero_ends=float(np.abs([first, last]).max()) <= 1e-4 * size,
        equal_ends=gap <= max(1e-3 * step, 1e-6 * size),
        flat_ends=step <= 1e-4 * size,
    )


def with_stated_walls(equation: Equation, periodic: Sequence[bool]) -> Equation:
    """The equation with rings where a file states them, and nowhere else."""
    rings = [not axis.ends for axis in equation.grid(8).axes]
    if len(periodic) != len(rings) or list(periodic) == rings:
        return equation
    if isinstance(equation.walls, Mapping):
        return equation
    own = equation.walls if isinstance(equation.walls, tuple) else (equation.walls,) * len(rings)
    walls = ["neumann" if kind == "periodic" else kind for kind in own]
    return replace(
        equation,
        walls=tuple(
            "periodic" if ring else kind for ring, kind in zip(periodic, walls, strict=True)
        ),
    )


def at_stated_origin(equation: Equation, placement: Placement, formulas: bool = False) -> Equation:
    """The equation with the corner that the coordinates state, if it or other `formulas` use x."""
    if equation.origin is None and not (formulas or equation.names_used & set(SPACE)):
        return equation
    own = equation.origin or (0.0,) * equation.ndim
    stated = tuple(
        start
        if k.length is None or abs(k.origin - start) <= k.doubt + 1e-6 * k.length
        else k.origin
        for start, k in zip(own, placement.lines, strict=True)
    )
    if stated != own and equation.origin is not None:
        raise ValueError(
            f"its coordinates start at {list(stated)}, which contradicts origin={list(own)}: "
            "correct either"
        )
    return equation if stated == own else equation.with_values({"origin": stated})


def on_stated_box(
    equation: Equation, placement: Placement, key: str = "equation.lengths"
) -> Equation:
    """The equation on the box that the coordinates state, unless it states another itself."""
    equation = at_stated_origin(equation, placement)
    own = equation.lengths or (1.0,) * equation.ndim
    sides = tuple(
        side
        if found.length is None
        or math.isclose(found.length, side, abs_tol=found.doubt, rel_tol=1e-5)
        else found.length
        for side, found in zip(own, placement.lines, strict=True)
    )
    if sides == own:
        return equation
    box = " × ".join(f"{side:.6g}" for side in sides)
    if equation.lengths is not None:
        raise ValueError(
            f"its coordinates span a box of {box}, which contradicts {key}={list(own)}: correct "
            "either"
        )
    counting = [
        role
        for role, found in zip(SPACE, placement.lines, strict=False)
        if found.length is None and placement.label(role).numbers is not None
    ]
    if counting:
        raise ValueError(
            f"its coordinates give a box of {box}, but those of {counting[0]} may only count the "
            f"nodes: give {key}"
        )
    return replace(equation, lengths=sides)


def _beside(own: Line, theirs: Line, role: str, advice: Advice) -> Line:
    """An axis of a further field, such as ν, on the nodes that u0 was given."""
    if own.length is not None and theirs.length is not None:
        doubt = own.doubt + theirs.doubt + 1e-5 * theirs.length
        if abs(own.length - theirs.length) > doubt or abs(own.origin - theirs.origin) > doubt:
            raise ValueError(
                f"its {role} runs from {own.origin:.6g} over {own.length:.6g}, and that of u0 from "
                f"{theirs.origin:.6g} over {theirs.length:.6g}: give both on one box"
            )
    if not advice.resample or own.nodes == theirs.nodes:
        return own
    shares = own.targets if own.shares is None else own.shares
    return replace(own, nodes=theirs.nodes, shares=shares, fault="has other nodes")


def _same(x: np.ndarray, other: np.ndarray | None) -> bool:
    cell = np.ptp(x) / len(x)
    return other is not None and np.allclose(np.sort(x), np.sort(other), 0, 1e-3 * cell)
