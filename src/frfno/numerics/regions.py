"""A shape within a box, as a level function that is positive inside it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from frfno.runtime.precision import constant

Level = Float[Tensor, "*nodes"]  # on a grid's stored nodes, in float64 on the host
_TAPER = 4.0
_ON_THE_WALL = 1e-9  # of the level's greatest value: a node this near lies on the wall


@dataclass(frozen=True)
class Region:
    """`level` takes a grid on the box. Two regions with the same `key` are the same."""

    key: Any
    level: Callable[[Any], Level] = field(compare=False, repr=False)


def both(a: Level, b: Level) -> Level:
    """Rvachev's intersection, which unlike a minimum has no crease but at a corner."""
    return a + b - torch.hypot(a, b)


def either(a: Level, b: Level) -> Level:
    return a + b + torch.hypot(a, b)


def from_values(values: np.ndarray, grid: Any) -> Level:
    """A level function that was given on other nodes of the same box, by cubic splines."""
    from scipy.interpolate import make_interp_spline

    for dim, axis in enumerate(grid.axes):
        if (count := values.shape[dim]) != axis.nodes:
            spline = make_interp_spline(
                np.linspace(0, 1, count), values, min(3, count - 1), axis=dim
            )
            values = spline(axis.positions().numpy())
    return torch.from_numpy(np.ascontiguousarray(values))


def distance(mask: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """From a wall halfway between the mask's nodes and the others, smoothed over a cell."""
    from scipy.ndimage import distance_transform_edt, gaussian_filter

    if mask.all() or not mask.any():
        return 2.0 * mask - 1
    half = min(spacing) / 2
    inward, outward = (distance_transform_edt(m, spacing) - half for m in (mask, ~mask))
    smooth = gaussian_filter(np.where(mask, inward, -outward), 1.0, mode="nearest")
    return np.where(mask, smooth.clip(half / 5), smooth.clip(max=-half / 5))


@constant
def level(grid: Any) -> Level:
    values = grid.region.level(grid).double().expand(grid.shape)
    if not bool(values.isfinite().all()):
        raise ValueError(
            "region is not finite all over the box: look for a division by zero, or a root or "
            "logarithm of a negative number"
        )
    return torch.where(values.abs() > _ON_THE_WALL * values.max(), values, 0)


@constant
def inside(grid: Any, device: torch.device) -> Bool[Tensor, "*nodes"]:
    found = level(grid) > 0
    if not bool(grid.interior(found).any()):
        low = grid.origin or (0,) * grid.ndim
        high = [start + side for start, side in zip(low, grid.lengths, strict=True)]
        raise ValueError(
            f"region holds none of the {grid.shape} nodes in the box from {list(low)} to {high}: "
            "check origin and lengths. A level function is positive inside"
        )
    return found.to(device)


@constant
def cuts(grid: Any, dtype: torch.dtype, device: torch.device) -> Float[Tensor, "*interior"]:
    """Σ 1/(θh²) over a node's faces that the wall cuts, at the share θ of the way across.

    In place of those faces, it gives the symmetric scheme of Gibou, Fedkiw, Cheng and Kang (2002).
    """
    values, total = level(grid), torch.zeros(grid.shape, dtype=torch.float64)
    for dim, h in enumerate(grid.spacing):
        for other in values.roll(1, dim), values.roll(-1, dim):
            total += torch.where((values > 0) & (other <= 0), (1 - other / values) / h**2, 0)
    return grid.interior(total.clamp_max(1e4 / min(grid.spacing) ** 2)).to(device, dtype)


def shares(grid: Any) -> Level:
    """Of each node's cell, the share that lies inside."""
    values = level(grid)
    change = torch.stack(torch.gradient(values)).norm(dim=0)
    return (0.5 + values / change.clamp_min(1e-300)).clamp(0, 1)


def taper(grid: Any, reference: Any) -> Level:
    """From 0 at the wall to 1 well inside, as one function on all grids."""
    return torch.tanh(_TAPER * level(grid).clamp_min(0) / level(reference).max())


def profile(grid: Any, cell: float) -> Level:
    """A level function of the region within the box, smooth over so many of the grid's cells."""
    sides = zip(grid.offsets(), grid.lengths, strict=True)
    parabolas = [4 * x * (side - x) / side**2 for x, side in sides]
    if grid.region is None:
        return math.prod(parabolas[1:], start=parabolas[0]).clamp_min(0)
    values = _tamed(level(grid), grid.spacing, cell)
    values = values / values.max()
    for dim, (x, side) in enumerate(zip(grid.offsets(), grid.lengths, strict=True)):
        for end, away in (0, x), (-1, side - x):
            if bool((values.select(dim, end) > 1e-6).any()):  # the box cuts the region off
                values = values * (away / side).clamp_min(0)
    return values


def _tamed(values: Level, spacing: Sequence[float], cell: float) -> Level:
    """Without jumps, great changes of slope, or creases inside the region."""
    from scipy.ndimage import distance_transform_edt, gaussian_filter

    mask, array = (values > 0).numpy(), values.numpy()
    steps = [np.abs(np.diff(array, axis=dim)) for dim in range(array.ndim)]
    rises = [step[np.diff(mask, axis=dim)] for dim, step in enumerate(steps)]
    rise, depth = np.concatenate(rises).max(initial=0), array.max()
    if rise and not 0.2 / max(array.shape) < rise / depth < 0.9:
        array = distance(mask, spacing)
    elif all(
        np.abs(np.diff(array, 3, dim)).max() < 0.01 * step.max() + 1e-300
        for dim, step in enumerate(steps)
    ):
        return values

    def blurred(v: np.ndarray) -> np.ndarray:
        margin = math.ceil(8 * cell)
        padded = np.pad(v, margin, "reflect", reflect_type="odd")
        return gaussian_filter(padded, 2 * cell)[(slice(margin, -margin),) * v.ndim]

    rough = array - blurred(array)
    rough -= blurred(rough)  # so that a quadratic stays as it is
    deep = ((distance_transform_edt(mask) / cell - 1) / 5).clip(0, 1) if not mask.all() else 1.0
    tamed = array - rough * deep**2 * (3 - 2 * deep)
    return torch.from_numpy(np.where(mask, np.maximum(tamed, array / 4), array))
