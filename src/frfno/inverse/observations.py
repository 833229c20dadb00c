"""Measurements as one flat list, and reading a solution where they were taken."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.arguments import Array, as_coefficient, as_fields, as_tensor, require
from frfno.equations.problem import Problem
from frfno.equations.region import region_of
from frfno.files.text.cells import number
from frfno.files.text.headers import is_missing
from frfno.labelled.description import NOISE_NAMES, SPACE, bare, role_of
from frfno.numerics.grids import Grid
from frfno.numerics.regions import Region, shares


@dataclass(frozen=True)
class Observations:
    """An entry for each measured value. `noise` is its standard deviation, if that is known.

    If there are `regions`, each value is the mean over one, and its position only counts them.
    """

    time: np.ndarray
    position: np.ndarray  # (observation, axis)
    experiment: np.ndarray
    component: np.ndarray
    value: np.ndarray
    noise: np.ndarray | None
    regions: tuple[Region, ...] = ()

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: np.ndarray) -> Self:
        columns: Any = (v[rows] if isinstance(v, np.ndarray) else v for v in vars(self).values())
        return type(self)(*columns)


def _numbers(name: str, value: Array) -> np.ndarray:
    return as_tensor(name, value).detach().double().cpu().numpy()


def is_table(observed: object) -> bool:
    """A mapping, a pandas DataFrame, or a NumPy array with named fields."""
    named = getattr(getattr(observed, "dtype", None), "names", None)
    return isinstance(observed, Mapping) or hasattr(observed, "columns") or bool(named)


def sensors_or_regions(
    sensors: Any, problem: Problem, origin: np.ndarray
) -> tuple[np.ndarray | None, tuple[Region, ...]]:
    """Positions from the corner of the box; or regions, with positions that count them."""
    if sensors is None:
        return None, ()
    grid, ndim = problem.grid, problem.grid.ndim
    single = (
        isinstance(sensors, str)
        or callable(sensors)
        or (_is_mask(sensors) and np.ndim(sensors) == ndim)
    )
    listed = [sensors] if single else sensors
    several = isinstance(listed, list | tuple) or _is_mask(listed)
    if (
        several
        and len(listed)
        and all(isinstance(v, str) or callable(v) or _is_mask(v) for v in listed)
    ):
        regions = tuple(
            region_of(v, ndim, grid.lengths, problem.equation.formula_constants) for v in listed
        )
        return np.eye(1, ndim) * np.arange(len(regions))[:, None], regions
    points = _numbers("sensors", sensors)
    points = points.reshape(-1, 1) if points.ndim <= ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != ndim:
        raise ValueError(
            f"sensors has shape {points.shape}: give (sensor, {ndim}) positions, or regions"
        )
    return points - origin, ()


def _is_mask(value: Any) -> bool:
    return "bool" in str(getattr(value, "dtype", ""))


def _columns(table: Any) -> tuple[list[str], dict[str, np.ndarray]]:
    """By role. Columns of words, such as remarks, and a first row of units are left out."""
    names = list(table.dtype.names if isinstance(table, np.ndarray) else table)
    raw = {
        name: np.ravel(table[name].detach().cpu() if torch.is_tensor(table[name]) else table[name])
        for name in names
    }
    cells = {
        name: np.array([_number(cell) for cell in column], float)
        if column.dtype.kind in "OUS"
        else _numbers(f"the column {name}", table[name]).ravel()
        for name, column in raw.items()
    }
    units = int(all(np.isnan(column[:1]).all() for column in cells.values()))
    columns: dict[str, np.ndarray] = {}
    for name, column in cells.items():
        word = bare(str(name))
        key = role_of(str(name)) or (
            "noise" if word in NOISE_NAMES else word if word == "sensor" else "value"
        )
        named = key != "value" or word == "value"
        if not named and (np.isnan(column).all() or "value" in map(bare, map(str, names))):
            continue
        words = [
            str(c)
            for c, v in zip(raw[name][units:], column[units:], strict=True)
            if np.isnan(v)
            and str(c).strip() not in ("", "None", "<NA>")
            and not is_missing(str(c).strip())
        ]
        if words and (
            key == "sensor" or (not named and 2 * len(words) > np.isfinite(column).sum())
        ):
            continue
        if words:
            raise ValueError(
                f"the column {name} holds {words[0]!r}: give numbers, or leave a gap empty"
            )
        if key in columns:
            raise ValueError(
                f"observed has several columns that could be {key}, such as {name!r}: name one "
                f"{key}"
            )
        columns[key] = column[units:]
    return names, columns


def _number(cell: Any) -> float:
    found = cell if isinstance(cell, Real) else number(str(cell).strip())
    return math.nan if found is None else float(found)


def from_table(
    table: Any,
    problem: Problem,
    noise: Array | None,
    origin: np.ndarray,
    sensors: np.ndarray | None = None,
    regions: tuple[Region, ...] = (),
) -> Observations:
    """Columns t, x[, y[, z]] and value; perhaps experiment, component and noise."""
    names, columns = _columns(table)
    axes = SPACE[: problem.equation.ndim * (sensors is None)]
    wanted = [
        *axes,
        "value",
        *["sensor"] * (sensors is not None and len(sensors) > 1),
        *["batch"] * (len(problem) > 1),
        *["component"] * (problem.equation.components > 1),
    ]
    if (
        set(wanted) - set(columns)
        or set(SPACE) & set(columns) - set(axes)
        or len(set(map(len, columns.values()))) > 1
    ):
        needed = ", ".join(["t", *wanted]).replace("batch", "experiment")
        raise ValueError(
            f"observed has the columns {', '.join(map(str, names))}: give {needed}, all of one "
            "length"
        )
    if noise is not None and "noise" in columns:
        raise ValueError("noise has no effect, as observed has a column for it: leave one out")
    count = len(columns["value"])

    def index(key: str, name: str, size: int) -> np.ndarray:
        values = columns.get(key, np.zeros(count))
        values = values - (
            values.min(initial=1) == 1 and values.max(initial=0) == size
        )  # counted from 1
        if not np.isin(values, range(size)).all():
            raise ValueError(
                f"the column {name} must count the {size} that there are, from 0 or from 1"
            )
        return values.astype(int)

    found = Observations(
        columns.get("t", np.full(count, problem.equation.horizon)),
        np.stack([columns[axis] for axis in axes] or [np.zeros(count)], 1) - origin
        if sensors is None
        else sensors[index("sensor", "sensor", len(sensors))],
        index("batch", "experiment", len(problem)),
        index("component", "component", problem.equation.components),
        columns["value"],
        columns.get("noise", _spread(noise, (count,))),
        regions,
    )
    return _checked(found[~np.isnan(found.value)], problem.grid)


def _spread(noise: Array | None, shape: tuple[int, ...]) -> np.ndarray | None:
    if noise is None:
        return None
    try:
        return np.broadcast_to(_numbers("noise", noise), shape).ravel()
    except ValueError:
        raise ValueError(f"noise must be a number, or have the shape {shape} of observed") from None


def from_arrays(
    observed: Array,
    problem: Problem,
    mask: Array | None,
    times: Array | None,
    sensors: np.ndarray | None,
    noise: Array | None,
    *,
    gaps: bool,
    regions: tuple[Region, ...] = (),
) -> Observations:
    """Values shaped as u0, after an axis for `times`, and with any `sensors` for the nodes."""
    equation, grid, given = (
        problem.equation,
        problem.grid,
        as_tensor("observed", observed).detach().double().cpu(),
    )
    at = np.atleast_1d(equation.horizon if times is None else _numbers("times", times))
    if sensors is None:
        points = np.stack(np.broadcast_arrays(*(x.numpy() for x in grid.offsets())), -1)
        usable = grid.embed(grid.free(grid.interior(torch.ones(grid.shape).double()))).bool()
    else:
        points, usable = sensors, torch.ones(len(sensors), dtype=torch.bool)
    shape = len(at), len(problem), equation.components, *points.shape[:-1]
    if [n for n in given.shape if n > 1] != [n for n in shape if n > 1]:
        if sensors is None and times is None:
            as_fields(equation, "observed", given)
        raise ValueError(
            f"observed has shape {tuple(given.shape)}, where (time, sample, component, "
            f"{'*nodes' if sensors is None else 'sensor'}) is {shape}: give it on the same nodes "
            "as u0 or at "
            "sensors, and leave out only axes of length one"
        )
    data, kept = given.reshape(shape), as_tensor("mask", 1 if mask is None else mask).cpu()
    require("mask", kept, (kept == 0) | (kept == 1), "true or false, or 1 or 0")
    if kept.numel() == data.numel():
        kept = kept.reshape(shape)
    elif sensors is None:
        kept = as_coefficient(equation, "mask", kept, data[0])
    elif kept.shape not in ((), (len(points),)):
        raise ValueError(
            f"mask has shape {tuple(kept.shape)}: give that of observed, or one entry for each "
            "sensor"
        )
    used = (kept.bool() & usable).expand(shape) & ~(data.isnan() & gaps)
    require("observed", data, data.isfinite() | ~used, "finite, or left out by mask")
    index = np.nonzero(used.numpy())
    spread = _spread(noise, tuple(given.shape))
    found = Observations(
        at[index[0]], points[index[3:]], index[1], index[2], data.numpy()[index],
        None if spread is None else spread.reshape(shape)[index], regions,
    )  # fmt: skip
    return _checked(found, grid)


def _checked(found: Observations, grid: Grid) -> Observations:
    position, sides = torch.from_numpy(found.position), torch.tensor(grid.lengths).double()
    rings = torch.tensor([not axis.ends for axis in grid.axes])
    inside = position.isfinite() & (
        rings | bool(found.regions) | ((position / sides - 0.5).abs() <= 0.5 + 1e-6)
    )
    require("the position", position, inside, f"inside the box, from 0 to {list(grid.lengths)}")
    time, value = torch.from_numpy(found.time), torch.from_numpy(found.value)
    require("the time", time, (time >= 0) & time.isfinite(), "finite, and counted from that of u0")
    require("observed", value, value.isfinite(), "finite, or NaN for a gap")
    if found.noise is not None:
        noise = torch.tensor(found.noise)
        require("noise", noise, (noise > 0) & noise.isfinite(), "positive")
    return found


class Reading:
    """Takes the observed values from solutions at `times`, by cubics through the nearest nodes."""

    def __init__(
        self, observations: Observations, grid: Grid, experiments: int, components: int
    ) -> None:
        self.times, slot = np.unique(observations.time, return_inverse=True)
        index = (
            (slot * experiments + observations.experiment) * components + observations.component
        )[:, None]
        weights, self.means = np.ones(index.shape), None
        if observations.regions:
            cells = grid.unwalled().quadrature(torch.zeros((), dtype=torch.float64))
            means = torch.stack(
                [(shares(replace(grid, region=r)) * cells).flatten() for r in observations.regions],
                1,
            )
            if not bool(means.any(0).all()):
                raise ValueError(
                    f"a region of sensors holds none of the {grid.shape} nodes: check origin and "
                    "lengths"
                )
            self.means = means / means.sum(0)
            index = index * len(observations.regions) + observations.position[:, :1].astype(int)
        for x, axis in (
            zip(observations.position.T, grid.axes, strict=True) if self.means is None else ()
        ):
            nodes, own = axis.cubics(x)
            index = (index[:, :, None] * axis.nodes + nodes[:, None]).reshape(len(x), -1)
            weights = (weights[:, :, None] * own[:, None]).reshape(len(x), -1)
        self.index, self.weights = torch.from_numpy(index), torch.from_numpy(weights)

    def __call__(
        self, u: Float[Tensor, "trial time experiment component *nodes"]
    ) -> Float[Tensor, "trial observation"]:
        u = u if self.means is None else u.flatten(4) @ self.means.to(u)
        return (u.flatten(1)[:, self.index.to(u.device)].double().cpu() * self.weights).sum(2)
