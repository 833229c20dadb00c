"""`walls`, from what users write to a grid's conditions and the values that they prescribe."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.equations.values import Frozen, frozen, has_shape, holds_tracked
from frfno.formulas.fields import on_nodes
from frfno.formulas.reader import read
from frfno.formulas.spelling import nearest
from frfno.formulas.tree import AXES, ZERO, Node, Value
from frfno.numerics.axes import WALLS
from frfno.numerics.grids import Grid, Kind
from frfno.numerics.walls import Condition
from frfno.runtime.devices import with_float64

Walls = str | tuple[str, ...] | Frozen
_WORDS = {"dirichlet": Condition(1, 0, True), "fixed": Condition(1, 0), "neumann": Condition(0, 1)}
_FORMS = '{"value": g}, {"derivative": g} or {"robin": [a, b, g]}'


def settled(given: Any, ndim: int, usual: str | tuple[str, ...]) -> Walls:
    """The shortest form: one word, one for each axis, or a mapping with every end."""
    if not isinstance(given, Mapping):
        each = given if isinstance(given, tuple) else (given,) * ndim
        if len(each) != ndim or not all(isinstance(kind, str) and kind in WALLS for kind in each):
            hint = "".join(nearest(kind, WALLS) for kind in set(map(str, each)) - set(WALLS))
            raise ValueError(
                f"walls={given!r} is not allowed: give one of {', '.join(WALLS)}, a list of "
                f"{ndim} with one for each axis, or a mapping from ends such as x- and x+.{hint}"
            )
        return each if len(set(each)) > 1 else each[0]
    keys = [axis + end for axis in AXES[:ndim] for end in ("", "-", "+")]
    if unknown := [key for key in given if key not in keys]:
        raise ValueError(
            f"walls has the key {unknown[0]!r}: in {ndim}-D, choose from {', '.join(keys)}"
        )
    if holds_tracked(given):
        raise ValueError("walls would lose a gradient: name the tensor in a formula's parameters")
    ends, words = Frozen(), []
    for i, axis in enumerate(AXES[:ndim]):
        if {axis, f"{axis}-", f"{axis}+"} <= set(given):
            raise ValueError(f"walls.{axis} has no effect beside both its ends: leave it out")
        rest = given.get(axis, usual if isinstance(usual, str) else usual[i])
        pair = [_end(f"{axis}{end}", given.get(f"{axis}{end}", rest)) for end in "-+"]
        if "periodic" in pair and pair[0] != pair[1]:
            raise ValueError(f"walls: {axis} is periodic at one end only: give both its ends")
        ends.update({f"{axis}-": pair[0], f"{axis}+": pair[1]})
        words += pair[:1] * (isinstance(pair[0], str) and pair[0] == pair[1])
    return settled(tuple(words), ndim, usual) if len(words) == ndim else ends


def _end(key: str, given: Any) -> str | Frozen:
    if isinstance(given, str) and given in WALLS:
        return given
    single = isinstance(given, Mapping) and len(given) == 1
    kind, g = next(iter(given.items())) if single else (given, None)
    if not single or kind not in ("value", "derivative", "robin"):
        hint = nearest(kind, [*WALLS, "value", "derivative", "robin"])
        raise ValueError(
            f"walls.{key}={given!r} is not allowed: give {', '.join(WALLS)}, {_FORMS}.{hint}"
        )
    if kind != "robin":
        return Frozen({kind: _pairs(f"walls.{key}", g)})
    g = tuple(g) if isinstance(g, list | tuple | np.ndarray) else ()
    if len(g) != 3 or not has_shape(ab := frozen(g[:2]), (2,)) or not any(ab) or ab[0] * ab[1] < 0:
        raise ValueError(
            f"walls.{key}={given!r} is not allowed: give [a, b, g] for a u + b ∂u/∂n = g. As n "
            "points outwards, the numbers a and b have one sign, or the wall feeds u without end"
        )
    return Frozen({kind: (*ab, _pairs(f"walls.{key}", g[2]))})


def _pairs(key: str, g: Any) -> Any:
    """A table of times and values as its rows. Anything else as it is."""
    if not isinstance(g, Mapping):
        return frozen(g)
    columns = [frozen(g.get(name)) for name in ("times", "values")]
    if (
        len(g) != 2
        or not all(isinstance(c, tuple) for c in columns)
        or len(columns[0]) != len(columns[1])
    ):
        raise ValueError(
            f'{key}: give a table as {{"times": [...], "values": [...]}}, of one length'
        )
    return tuple(zip(*columns, strict=True))


@dataclass(frozen=True)
class Table:
    """Straight lines between measured values, and the nearest value outside them."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, key: str, rows: tuple[Any, ...]) -> "Table":
        if not has_shape(rows, (len(rows), 2)) or (np.diff([t for t, _ in rows]) < 0).any():
            raise ValueError(
                f"{key}: a table's rows are [time, value], finite, and in the order of time"
            )
        return cls(*zip(*rows, strict=True))

    def __call__(self, time: Value) -> Value:
        if not isinstance(time, Tensor):
            return float(np.interp(time, self.times, self.values))
        values = np.interp(time.detach().cpu().numpy(), self.times, self.values)
        return torch.from_numpy(np.asarray(values)).to(time.device)


@dataclass(frozen=True)
class WallData:
    """The g of each end that has one, by axis and 0 or -1: one for all components, or one each."""

    ends: tuple[tuple[tuple[int, int], tuple[Node | Table, ...]], ...]
    parameters: Frozen

    @property
    def names(self) -> set[str]:
        """All that they depend on."""
        parts = [g for _, each in self.ends for g in each]
        return set().union(*(g.names if isinstance(g, Node) else {"t"} for g in parts))

    def sharp_times(self, width: float) -> list[float]:
        """Those of the tables' rows that have a neighbour within `width`, such as at a jump."""
        tables = [np.array(g.times) for _, each in self.ends for g in each if isinstance(g, Table)]
        near = [(t, np.diff(t) <= width) for t in tables]
        rare = [
            (t, close) for t, close in near if close.mean() < 0.5 or len(t) < 50
        ]  # not a dense record
        return sorted({float(v) for t, close in rare for v in (*t[:-1][close], *t[1:][close])})

    def __call__(self, grid: Grid, axis: int, end: int, like: Tensor) -> Value:
        """To broadcast against (batch, component, *nodes of the wall)."""
        values = [
            on_nodes(g, grid, self.parameters, like.device, (axis, end))
            if isinstance(g, Node)
            else g(grid.time)
            for g in dict(self.ends)[axis, end]
        ]
        if len(values) == 1 and not torch.is_tensor(values[0]):
            return values[0]
        unit = torch.ones(
            (1,) * (2 + grid.ndim), dtype=torch.float64, device=with_float64(like.device)
        )
        return (
            torch.cat(torch.broadcast_tensors(*(unit * v for v in values)), 1)
            .to(like.dtype)
            .to(like.device)
        )


def conditions(
    walls: Frozen, components: int, parameters: Mapping[str, Any], defined: Mapping[str, Node]
) -> tuple[tuple[Kind, ...], WallData | None]:
    """For a mapping that is `settled`: each axis's kind, and the data if there are any."""
    ndim = len(walls) // 2
    kinds: list[Kind] = []
    data: list[Any] = []
    for i, axis in enumerate(AXES[:ndim]):
        pair, found = [walls[f"{axis}{end}"] for end in "-+"], []
        if isinstance(pair[0], str) and pair[0] == pair[1]:
            kinds.append(pair[0])
            continue
        for end, sign, wall in zip((0, -1), "-+", pair, strict=True):
            if isinstance(wall, str):
                found.append(_WORDS[wall])
                data += [((i, end), (ZERO,))] * _WORDS[wall].given
                continue
            ((kind, g),), key = wall.items(), f"walls.{axis}{sign}"
            a, b, g = g if kind == "robin" else (kind == "value", kind == "derivative", g)
            flat = isinstance(g, tuple) and not any(isinstance(row, tuple) for row in g)
            if flat and len(g) != components:
                raise ValueError(
                    f"{key} lists {len(g)} values for {components} component(s): for a table, "
                    "give rows [time, value]"
                )
            each = tuple(
                Table.of(key, own)
                if isinstance(own, tuple)
                else read(key, own, ndim, ["t", *parameters], defined)
                for own in (g if flat else [g])
            )
            given = not b or each != (ZERO,)
            found.append(Condition(float(a), float(b), given) if a or given else Condition(0, 1))
            data += [((i, end), each)] * given
        kinds.append((found[0], found[1]))
    used = WallData(tuple(data), Frozen()).names
    own = Frozen({name: value for name, value in parameters.items() if name in used})
    return tuple(kinds), WallData(tuple(data), own) if data else None
