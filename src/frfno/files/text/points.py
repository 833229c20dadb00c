"""Fields from a list of points: columns of coordinates, and columns of values."""

import math
import re

import numpy as np

from frfno.files.text.exports import Found
from frfno.labelled.description import ROLES, SPACE, Description, Label, bare, role_of

# Columns that programs add of their own accord.
_IDLE = re.compile(
    r"type|(point|cell|block|node) ?(id|number|name)?|vtk.*|.*magnitude|structured coord.*|[ijk]|"
    r"id|index|timestep"
)
_JITTER = 1e-3  # of the largest gap: coordinates that differ by less are one node


def names_points(names: list[str], ndim: int) -> bool:
    """Whether a header names a column for each axis, and one more."""
    spatial = {role for name in names if (role := role_of(name)) in SPACE}
    numbered = sum(re.fullmatch(r"[xXvV]\d+", name) is not None for name in names) > len(SPACE)
    return len(spatial) >= ndim > 0 and len(names) > ndim and not numbered


def is_idle(name: str) -> bool:
    return _IDLE.fullmatch(bare(name)) is not None


def _nodes(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates, and the node of each point."""
    distinct, index = np.unique(column, return_inverse=True)
    gaps = np.diff(distinct)
    node = np.r_[0, np.cumsum(gaps > _JITTER * gaps.max(initial=0))]
    if len(distinct) == len(column) and node[-1] + 1 > len(column) / 2:  # a line, graded or not
        return distinct, index
    counts = np.bincount(node)
    return distinct[np.cumsum(counts) - counts + counts // 2], node[index]


def from_points(
    values: np.ndarray, lines: list[int], names: list[str], ndim: int, resample: bool | None
) -> Found:
    """Place the rows, which may come in any order. The axes are in the order of their columns."""
    roles = [role_of(name) for name in names]
    roles = [None if role in roles[:i] else role for i, role in enumerate(roles)]
    if None not in roles and len(roles) <= ndim:
        raise ValueError("it lists points, but no column of numbers beside them: add one")
    if None not in roles:  # gnuplot calls the values z
        roles[
            max(
                range(len(roles)),
                key=lambda i: ROLES.index(roles[i] or "") * (np.ptp(values[:, i]) > 0),
            )
        ] = None
    size = np.ptp(values[:, [role in SPACE for role in roles]], axis=0).max()
    varying = [
        i
        for i, role in enumerate(roles)
        if role and np.ptp(values[:, i]) > 1e-9 * size * (role in SPACE)
    ]
    columns = {names[i]: values[:, i] for i, role in enumerate(roles) if role is None}
    if not varying:
        raise ValueError("read as a list of points, they are all the same: give a field")
    nodes, indices = zip(*(_nodes(values[:, i]) for i in varying), strict=True)
    shape, axes = tuple(map(len, nodes)), [names[i] for i in varying]
    if math.prod(shape) > 4 * len(values):
        if resample and all(roles[i] in SPACE for i in varying):
            return _scattered(values[:, varying], axes, columns)
        raise ValueError(
            f"read as a list of {', '.join(axes)}, value, its points are not the nodes of a "
            "uniform "
            "grid: pass resample=true to interpolate onto one"
        )
    flat = np.asarray(np.ravel_multi_index(indices, shape))
    first = np.full(math.prod(shape), len(flat))
    np.minimum.at(first, flat, np.arange(len(flat)))
    if len(again := np.flatnonzero(first[flat] < np.arange(len(flat)))):
        line, earlier = lines[again[0]], lines[first[flat[again[0]]]]
        raise ValueError(f"line {line} repeats the point of line {earlier}: remove one")
    if len(flat) < len(first):
        raise ValueError(
            f"it lists {len(flat)} points, but its coordinates span a grid of "
            f"{' × '.join(map(str, shape))}: add the missing ones"
        )
    description = Description(tuple(map(Label, axes, nodes)), listed=True)
    return {name: (column[first].reshape(shape), description) for name, column in columns.items()}


def _scattered(points: np.ndarray, axes: list[str], columns: dict[str, np.ndarray]) -> Found:
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    low, high, ndim = points.min(0), points.max(0), len(axes)
    count = max(5, round(len(points) ** (1 / ndim)) + 1)
    at = tuple(np.meshgrid(*[np.linspace(0, 1, count)] * ndim, indexing="ij"))
    labels = tuple(Label(*axis) for axis in zip(axes, np.linspace(low, high, count).T, strict=True))
    note = f"{len(points)} scattered points interpolated"
    try:
        return {
            name: (
                griddata(
                    (points - low) / (high - low), column, at, "cubic" if ndim < 3 else "linear"
                ),
                Description(labels, (note,), listed=True),
            )
            for name, column in columns.items()
        }
    except QhullError:
        raise ValueError("its points do not fill a box: give a field") from None
