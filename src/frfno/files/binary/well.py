"""The layout of the Well's data sets: its fields' axes, its walls and its scalars."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from frfno.files.stored import Index, StoredArray
from frfno.labelled.description import SPACE, Label

_RANKS = {"t0_fields": 0, "t1_fields": 1, "t2_fields": 2}


def described(arrays: dict[str, StoredArray], items: dict[str, Any]) -> dict[str, StoredArray]:
    """The arrays with what that layout says of them, if the file has it.

    `items` are the file's groups and data sets by name.
    """
    if "dimensions" not in items or not set(_RANKS) & set(items):
        return arrays
    stated = _words(items["dimensions"].attrs.get("spatial_dims", SPACE))
    dims = [dim for dim in stated if f"dimensions/{dim}" in arrays]
    space = [_label(arrays, dim, role) for dim, role in zip(dims, SPACE, strict=False)]
    time, periodic = _label(arrays, "time", "t"), _periodic(items, dims)
    found = {}
    for name, array in arrays.items():
        group = name.partition("/")[0]
        if group in _RANKS and array.is_numeric:
            array = _field(array, items[name].attrs, _RANKS[group], time, space, periodic)
        elif group in ("scalars", "boundary_conditions"):  # its "alpha" is no order of a derivative
            array = replace(array, description=replace(array.description, by_full_name=True))
        found[name] = array
    return found


def _words(value: Any) -> list[str]:
    return [w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in np.ravel(value)]


def _label(arrays: dict[str, StoredArray], name: str, role: str) -> Label:
    """An axis, with its coordinates if all samples share them."""
    if (array := arrays.get(f"dimensions/{name}")) is None:
        return Label(name, None, {"axis": role})
    rows = np.atleast_2d(array.read())
    rows = rows - rows[:, :1] if role == "t" and len(rows) > 1 else rows
    if not np.allclose(rows, rows[0], 1e-4, 1e-6 * np.abs(rows).max()):
        raise ValueError(f"{array.source} differs between samples: give each its own file")
    return Label(name, rows[0], {"axis": role})


def _periodic(items: dict[str, Any], dims: list[str]) -> tuple[bool, ...]:
    walls = [item.attrs for name, item in items.items() if name.startswith("boundary_conditions/")]
    walls = [wall for wall in walls if "bc_type" in wall]
    rings = {
        dim
        for wall in walls
        if _words(wall["bc_type"])[0].lower() == "periodic"
        for dim in _words(wall.get("associated_dims", []))
    }
    return tuple(dim in rings for dim in dims) if walls else ()


def _field(
    array: StoredArray,
    flags: Any,
    rank: int,
    time: Label,
    space: list[Label],
    periodic: tuple[bool, ...],
) -> StoredArray:
    """As ([batch,] [t,] *nodes[, component]), with a tensor's entries as so many components."""
    lead = [Label("batch")] * bool(flags.get("sample_varying", True))
    lead += [time] * bool(flags.get("time_varying", True))
    nodes = tuple(0 if axis.values is None else len(axis.values) for axis in space)
    varying = np.ravel(flags.get("dim_varying", [True] * len(space)))
    front, own = array.shape[: len(lead)], tuple(np.where(varying, nodes, 1).tolist())
    count = len(space) ** rank
    if math.prod(array.shape) != math.prod((*front, *own, count)):
        return array  # it breaks the layout, so data.axes must say what it is
    shape = (*front, *nodes, *[count] * bool(rank))

    def block(index: Index) -> np.ndarray:
        values = array.read(index[0] if lead else slice(None))
        rows = values.shape[: len(lead)]
        values = values.reshape(*rows, *own, *[count] * bool(rank))
        whole = np.broadcast_to(values, (*rows, *shape[len(lead) :]))
        return whole[(slice(None), *index[1:]) if lead else index]

    labels = *lead, *space, *[Label("component")] * bool(rank)
    description = replace(array.description, labels=labels, periodic=periodic)
    return StoredArray.sliced(array.source, shape, True, block, description)
