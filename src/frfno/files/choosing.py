"""Which array of a file is meant, with all that its neighbours say of it."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from frfno.files.binary.containers import is_container, open_container, require_file
from frfno.files.stored import Index, StoredArray
from frfno.files.text.grids import read_arrays
from frfno.labelled.description import SPACE, Label, bare, role_of
from frfno.labelled.lines import runs_one_way

ARGUMENTS = ("u0", "nu", "alpha", "s", "observed", "mask")
Arrays = Mapping[str, StoredArray]
_MESH = 2**24  # values in the largest array that is tried as a mesh of coordinates


def open_arrays(
    path: Path,
    ndim: int,
    stack: ExitStack,
    header: bool | None = None,
    resample: bool | None = None,
) -> Arrays:
    """All the arrays of any file. Text is read for a field of `ndim` axes, or 0 for numbers."""
    require_file(path)
    if is_container(path):
        return stack.enter_context(open_container(path))
    return {
        name: StoredArray.of(f"{name} in {path}" if name else str(path), *found)
        for name, found in read_arrays(path, ndim, header, resample).items()
    }


def listing(arrays: Arrays, names: list[str] | None = None) -> str:
    names = list(arrays) if names is None else names
    shown = [f"{name or 'one array'} {arrays[name].shape}" for name in names[:12]]
    return ", ".join(shown + ["…"] * (len(names) > 12)) or "nothing"


def _leaf(name: str) -> str:
    return bare(name.rpartition("/")[2] if "(" not in name and "[" not in name else name)


def matching(arrays: Arrays, key: str) -> list[str]:
    """The arrays that `key` names: in full, or else by their last part and in any case."""
    for spelled in key.lstrip("/"), key.replace(".", "/"):
        if spelled in arrays:
            return [spelled]
    names = [name for name, array in arrays.items() if not array.description.by_full_name]
    exact = [name for name in names if name.rpartition("/")[2] == key]
    return exact or [name for name in names if _leaf(name) == key.lower()]


def distinct(arrays: Arrays, names: list[str]) -> list[str]:
    """One name for each array, where links give it several."""
    return list({id(arrays[name]): name for name in reversed(names)}.values())[::-1]


def choose(name: str, path: Path, arrays: Arrays, key: str | None, ndim: int) -> StoredArray:
    """The array for the argument `name`. A key such as `u,v` joins several as components."""
    if key is not None and "," in key and not matching(arrays, key):
        parts = [
            choose(name, path, arrays, part.strip(), ndim) for part in key.strip("[]").split(",")
        ]
        return joined(parts)
    fitting = matching(arrays, key or name)
    if key is not None and not fitting:
        raise ValueError(f"{name}_key={key} is not in {path}, which holds {listing(arrays)}")
    if not fitting:
        free = [found for found in arrays if _leaf(found) not in ARGUMENTS]
        axes = {
            k: sum(n > 1 for n in arrays[k].shape) for k in free if not _is_coordinate(k, arrays[k])
        }
        fitting = [
            k for k, n in axes.items() if arrays[k].is_numeric and (n >= ndim if ndim else n <= 1)
        ]
        fitting = free if len(arrays) == 1 else fitting
    if len(fitting := distinct(arrays, fitting)) == 1:
        return with_neighbours(fitting[0], arrays)
    if not fitting:
        for refusal in filter(None, (array.refusal for array in arrays.values())):
            raise ValueError(refusal)
        raise ValueError(
            f"{path} has no array that fits {name}: it holds {listing(arrays)}. One that is named "
            f"for something else is taken only if {name}_key asks for it"
        )
    raise ValueError(
        f"{path} has several arrays that could be {name}: {listing(arrays, fitting)}. Choose one, "
        f"as in {name}_key={fitting[0]}"
    )


def joined(parts: list[StoredArray]) -> StoredArray:
    """Scalar and vector fields as the components of one."""
    return stacked([scalar for part in parts for scalar in _components(part)], "component")


def _components(array: StoredArray) -> list[StoredArray]:
    labels = array.description.labels
    if (axis := next((i for i, k in enumerate(labels) if k.role == "component"), None)) is None:
        return [array]

    def block(i: int, index: Index) -> np.ndarray:
        cut = next((k for k, part in enumerate(index) if part != slice(None)), 0)
        return array.read(index[cut], cut + (cut >= axis)).take(i, axis)

    shape = array.shape[:axis] + array.shape[axis + 1 :]
    description = replace(array.description, labels=labels[:axis] + labels[axis + 1 :])
    return [
        StoredArray.sliced(array.source, shape, True, partial(block, i), description)
        for i in range(array.shape[axis])
    ]


def stacked(parts: list[StoredArray], role: str) -> StoredArray:
    """Arrays of one shape, along a new first axis."""
    first = parts[0]
    if odd := [part for part in parts if part.shape != first.shape]:
        raise ValueError(
            f"{odd[0].source} has shape {odd[0].shape}, unlike {first.source}, {first.shape}"
        )

    def block(index: Index) -> np.ndarray:
        axis = next((i for i, part in enumerate(index[1:]) if part != slice(None)), 0)
        rows = index[1:][axis] if first.shape else slice(None)
        return np.stack([part.read(rows, axis) for part in parts[index[0]]])

    labels = Label(role), *(first.description.labels or (Label(),) * len(first.shape))
    source = f"{first.source}, with {len(parts) - 1} more as {role}"
    description = replace(first.description, labels=labels)
    return StoredArray.sliced(source, (len(parts), *first.shape), True, block, description)


def _axis_role(name: str) -> str | None:
    role = role_of(_leaf(name))
    return role if role in (*SPACE, "t") else None


def _along(name: str, array: StoredArray) -> tuple[int, np.ndarray] | None:
    """For a vector or a mesh of coordinates: the axis along which they run, and their values."""
    if _axis_role(name) is None:
        return None
    if not array.is_numeric or not 1 < np.prod(array.shape, dtype=float) <= _MESH:
        return None
    values = array.read()
    values = values if values.dtype.kind == "f" else values.astype(float)
    varying = [axis for axis in range(values.ndim) if np.diff(values, axis=axis).any()]
    if len(varying) != 1:
        return None
    line = np.moveaxis(values, varying[0], 0).reshape(values.shape[varying[0]], -1)[:, 0]
    return (varying[0], line) if runs_one_way(line) else None


def _vector(array: StoredArray | None, size: int) -> np.ndarray | None:
    fits = array is not None and array.is_numeric and array.shape in ((size,), (1, size), (size, 1))
    return array.read().ravel() if array is not None and fits else None


def _is_coordinate(name: str, array: StoredArray) -> bool:
    return _along(name, array) is not None


def with_neighbours(name: str, arrays: Arrays) -> StoredArray:
    """An array, labelled by the coordinates x, y, z and t that are stored beside it."""
    array, group = arrays[name], name.rpartition("/")[0]
    if array.refusal:
        raise ValueError(array.refusal)
    labels = list(array.description.labels or (Label(),) * len(array.shape))
    if (
        (stated := arrays.get(f"{name}_axes"))
        and not stated.is_numeric
        and stated.shape in ((), (1,))
    ):
        with suppress(ValueError, EOFError):  # only text is ever read from it
            names = str(np.ravel(stated.reader(slice(None)))[0]).split(",")
            labels = [
                Label(word, _vector(arrays.get(word), n))
                for word, n in zip(names, array.shape, strict=True)
            ]
    vectors: dict[str, np.ndarray] = {}
    near = sorted(arrays, key=lambda other: not other.startswith(f"{group}/"))
    for other in near:
        role = _axis_role(other)
        known = role in vectors or any(k.role == role and k.values is not None for k in labels)
        if (
            other == name
            or role is None
            or known
            or (found := _along(other, arrays[other])) is None
        ):
            continue
        shape = arrays[other].shape
        starts = [i for i in range(len(labels)) if array.shape[i : i + len(shape)] == shape]
        if sum(n > 1 for n in shape) == 1:
            vectors[role] = found[1]
        elif starts and labels[axis := starts[-1] + found[0]].role in (None, role):
            labels[axis] = Label(role, found[1])
    # Vectors of one length tell nothing of the order, which is then ours: time, x, y, z.
    for role in (role for role in ("z", "y", "x", "t") if role in vectors):
        values, taken = vectors[role], [k.role for k in labels]
        sizes = (len(values), len(values) - 1) if role == "t" else (len(values),)  # as in PDEBench
        free = [
            i
            for n in sizes
            for i in reversed(range(len(labels)))
            if array.shape[i] == n and taken[i] in (None, role)
        ]
        if role in taken:
            free = [i for i in free if taken[i] == role]
        elif role == "x" and "y" not in taken and len(free) > 1:  # one x serves all equal axes
            for i in free[: len(SPACE)]:
                labels[i] = Label(labels[i].name, values)
            continue
        if free:
            labels[free[0]] = Label(role, values[: array.shape[free[0]]])
    if not any(k.name or k.values is not None for k in labels):
        return array
    return replace(array, description=replace(array.description, labels=tuple(labels)))
