"""How the stored entries of one axis lie against our nodes."""

import math
from dataclasses import dataclass

import numpy as np

from frfno.numerics.axes import Axis

_UNEVEN = 0.01  # of a cell: the least departure from equal spacing that is not noise
_ROUNDED = 0.1  # of a cell: the most that printing with few digits may explain


@dataclass(frozen=True)
class Line:
    """The stored entries `order`, at the `shares` of the box, become `nodes` nodes.

    Attributes:
        order: Ascending positions; None if they are stored so.
        shares: None if the entries are our nodes.
        length: That of the box, if the coordinates state one; good to `doubt`.
        fault: Why the entries are not our nodes.
        repeated: The last entry of a ring is its first again.
    """

    stored: int
    nodes: int
    order: np.ndarray | None = None
    shares: np.ndarray | None = None
    length: float | None = None
    origin: float = 0.0
    doubt: float = 0.0
    fault: str | None = None
    repeated: bool = False
    ring: bool = False

    @property
    def targets(self) -> np.ndarray:
        return np.arange(self.nodes) / (self.nodes - (not self.ring))

    def to_nodes(self, values: np.ndarray, axis: int, *, zero_walls: bool) -> np.ndarray:
        values = values if self.order is None else values.take(self.order, axis)
        if self.repeated:
            values = values.take(range(self.stored - 1), axis)
        if (shares := self.shares) is None:
            return values
        if zero_walls and shares[0] > 0:
            widths = [(1, 1) if i == axis % values.ndim else (0, 0) for i in range(values.ndim)]
            shares, values = np.r_[0, shares, 1], np.pad(values, widths)
        return self._spline(shares, values, axis, self.targets)

    def from_nodes(self, values: np.ndarray, axis: int) -> np.ndarray:
        if self.shares is not None:
            values = self._spline(self.targets, values, axis, self.shares)
        if self.repeated:
            values = values.take(range(self.stored), axis, mode="wrap")
        return values if self.order is None else values.take(np.argsort(self.order), axis)

    def _spline(
        self, here: np.ndarray, values: np.ndarray, axis: int, at: np.ndarray
    ) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        if self.ring:
            here, values = np.r_[here, 1], values.take(range(len(here) + 1), axis, mode="wrap")
        spline = CubicSpline(here, values, axis, "periodic" if self.ring else "not-a-knot")
        return spline(at).astype(values.dtype if values.dtype.kind == "f" else float)


@dataclass(frozen=True)
class Evidence:
    """What else bears on an axis.

    Attributes:
        length: The side that the equation states.
        interior: The zero walls were left out.
        cells: The file says that it holds cell centres.
        zero_ends: The field vanishes at both ends.
        equal_ends: Its two ends are equal.
        flat_ends: So are their neighbours, which makes that no sign of anything.
        as_nodes: The user says that the entries are our nodes.
        walled: There is an equation with walls, so that their place matters.
    """

    length: float | None = None
    interior: bool = False
    cells: bool = False
    zero_ends: bool = False
    equal_ends: bool = False
    flat_ends: bool = False
    as_nodes: bool = False
    walled: bool = True


def counts(coordinates: np.ndarray) -> bool:
    """Whether they only number the nodes, from 0 or 1."""
    ordered = np.sort(coordinates)
    return ordered[0] in (0, 1) and bool((np.diff(ordered) == 1).all())


def runs_one_way(values: np.ndarray) -> bool:
    """Whether they rise or fall strictly, as coordinates do."""
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def ascending(coordinates: np.ndarray) -> np.ndarray | None:
    """The order that sorts them, or None if they are sorted."""
    order = np.argsort(coordinates, kind="stable")
    return None if (np.diff(order) > 0).all() else order


def _digits(value: float, doubt: float) -> int:
    """The significant digits that it takes to write a value."""
    if abs(value) <= doubt:
        return 0
    if abs(value / math.pi - round(value / math.pi)) * math.pi <= doubt:
        return 1
    return next((n for n in range(1, 17) if abs(float(f"{value:.{n - 1}e}") - value) <= doubt), 17)


def line(kind: type[Axis], size: int, given: np.ndarray | None, known: Evidence) -> Line:
    """Judge an axis of `size` entries at the `given` coordinates."""
    ring, repeat = not kind.ends, "repeats its first entry at the far end of a periodic box"
    repeated = ring and known.equal_ends and not (known.flat_ends or known.as_nodes)
    if given is None:
        fault = repeat if repeated else None
        return Line(size, size - repeated, fault=fault, repeated=repeated, ring=ring)
    x, turned = np.sort(given).astype(float), ascending(given)
    if not (np.isfinite(x).all() and (np.diff(x) > 0).all()):
        raise ValueError("its coordinates must be finite and all different")
    span, cell = x[-1] - x[0], (x[-1] - x[0]) / (size - 1)
    noise = 2 * float(np.spacing(np.abs(given).max())) if given.dtype.kind == "f" else 0.0
    off = float(np.abs(x - np.linspace(x[0], x[-1], size)).max())
    places = next((n for n in range(9) if np.abs(x.round(n) - x).max() <= noise), 9)
    even = off <= max(_UNEVEN * cell + noise, min(_ROUNDED * cell, 10.0**-places))
    doubt = 3 * off * even + noise + 1e-7 * span
    if known.length is not None and abs(known.length - span) <= doubt:
        spans_box = True
    elif known.length is not None and abs(known.length - span - cell) <= doubt:
        spans_box = False
    else:
        spans_box = None
    rounder = _digits(span + cell, doubt) - _digits(span, doubt)  # above 0 if the span is rounder
    if ring and known.equal_ends and not known.as_nodes and not counts(given):
        closed = rounder > 0 if spans_box is None else spans_box
        repeated = closed or (repeated and spans_box is None and rounder == 0)
    fault, shares, origin = repeat if repeated else None, None, float(x[0])
    nodes, length = size - repeated, span + cell * (ring and not repeated)
    if not even and not known.as_nodes:
        gaps = np.diff(x)
        fault = f"is not uniform: its spacing runs from {gaps.min():.3g} to {gaps.max():.3g}"
        length = known.length if ring and (known.length or 0) > span else length
        intervals = min(2 * (size - 1), max(size - 1, round(length / gaps.min())))
        nodes, shares = intervals + kind.ends, (x[: size - repeated] - origin) / length
    elif known.interior and kind.trimmed:
        length, origin = span + 2 * cell, origin - cell
    elif known.walled and not (ring or known.as_nodes or counts(given)):
        at_half = abs(origin - cell / 2) <= doubt
        edge = _digits(origin - cell / 2, doubt) < _digits(origin, doubt) and rounder < 0
        likely = (at_half or edge) if spans_box is None else not spans_box
        if known.cells or (likely and not (kind.trimmed and known.zero_ends)):
            fault = "holds cell centres, and our nodes include the walls"
            nodes, length, origin = size + 1, span + cell, origin - cell / 2
            shares = (np.arange(size) + 0.5) / size
    if (digits := _digits(length, doubt)) > 1 or abs(float(f"{length:.0e}") - length) <= doubt:
        length = float(f"{length:.{digits - 1}e}") if off > noise or digits < 6 else length
    return Line(size, nodes, turned, shares, length, origin, doubt, fault, repeated, ring)
