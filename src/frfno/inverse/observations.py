"""Measurements as one flat list, and reading a solution where they were taken."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.arguments import Array, as_coefficient, as_fields, as_tensor, require
from frfno.equations.problem import Problem
from frfno.labelled.description import SPACE, bare, role_of
from frfno.numerics.grids import Grid

_NOISE = "noise", "sigma", "std", "error", "uncertainty"


@dataclass(frozen=True)
class Observations:
    """An entry for each measured value. `noise` is its standard deviation, if that is known."""

    time: np.ndarray
    position: np.ndarray  # (observation, axis)
    experiment: np.ndarray
    component: np.ndarray
    value: np.ndarray
    noise: np.ndarray | None

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: np.ndarray) -> Self:
        columns: Any = (None if column is None else column[rows] for column in vars(self).values())
        return type(self)(*columns)


def _numbers(name: str, value: Array) -> np.ndarray:
    return as_tensor(name, value).detach().double().cpu().numpy()


def is_table(observed: object) -> bool:
    """A mapping, a pandas DataFrame, or a NumPy array with named fields."""
    named = getattr(getattr(observed, "dtype", None), "names", None)
    return isinstance(observed, Mapping) or hasattr(observed, "columns") or bool(named)


def from_table(
    table: Any, problem: Problem, noise: Array | None, origin: np.ndarray
) -> Observations:
    """Columns t, x[, y[, z]] and value; perhaps experiment, component and noise."""
    names = table.dtype.names if isinstance(table, np.ndarray) else list(table)
    columns: dict[str, np.ndarray] = {}
    for name in names:
        key = role_of(str(name)) or ("noise" if bare(str(name)) in _NOISE else "value")
        if key == "value" and bare(str(name)) != "value" and "value" in map(bare, map(str, names)):
            continue
        if key in columns:
            raise ValueError(
                f"observed has several columns that could be {key}, such as {name!r}: name one "
                f"{key}"
            )
        columns[key] = _numbers(f"the column {name}", table[name]).ravel()
    axes = SPACE[: problem.equation.ndim]
    wanted = [
        *axes,
        "value",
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
                f"the column {name} must count the {size} that u0 holds, from 0 or from 1"
            )
        return values.astype(int)

    found = Observations(
        columns.get("t", np.full(count, problem.equation.horizon)),
        np.stack([columns[axis] for axis in axes] or [np.zeros(count)], 1) - origin,
        index("batch", "experiment", len(problem)),
        index("component", "component", problem.equation.components),
        columns["value"],
        columns.get("noise", _spread(noise, (count,))),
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
    sensors: Array | None,
    noise: Array | None,
    *,
    gaps: bool,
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
        points = _numbers("sensors", sensors)
        points = points[:, None] if points.ndim == grid.ndim == 1 else points
        if points.ndim != 2 or points.shape[1] != grid.ndim:
            raise ValueError(
                f"sensors has shape {points.shape}: give (sensor, {grid.ndim}) positions"
            )
        usable = torch.ones(len(points), dtype=torch.bool)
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
        None if spread is None else spread.reshape(shape)[index],
    )  # fmt: skip
    return _checked(found, grid)


def _checked(found: Observations, grid: Grid) -> Observations:
    position, sides = torch.from_numpy(found.position), torch.tensor(grid.lengths).double()
    rings = torch.tensor([not axis.ends for axis in grid.axes])
    inside = position.isfinite() & (rings | ((position / sides - 0.5).abs() <= 0.5 + 1e-6))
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
        weights = np.ones(index.shape)
        for x, axis in zip(observations.position.T, grid.axes, strict=True):
            at = x / axis.spacing
            if np.abs(at - at.round()).max(initial=0) < 1e-6:
                nodes, own = at.round()[:, None], np.ones((len(at), 1))
            else:
                first = np.floor(at) - 1
                nodes = (first.clip(0, axis.nodes - 4) if axis.ends else first)[
                    :, None
                ] + np.arange(4)
                own = np.vander(at - nodes[:, 0], 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
            index = (
                index[:, :, None] * axis.nodes + nodes.astype(int)[:, None] % axis.nodes
            ).reshape(len(at), -1)
            weights = (weights[:, :, None] * own[:, None]).reshape(len(at), -1)
        self.index, self.weights = torch.from_numpy(index), torch.from_numpy(weights)

    def __call__(
        self, u: Float[Tensor, "trial time experiment component *nodes"]
    ) -> Float[Tensor, "trial observation"]:
        return (u.flatten(1)[:, self.index.to(u.device)].double().cpu() * self.weights).sum(2)
