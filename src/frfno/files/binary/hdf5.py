"""HDF5, and what is built on it or beside it: NetCDF 3 and 4, and MATLAB 7.3."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from frfno.files.binary import matlab, well
from frfno.files.stored import Index, StoredArray, once
from frfno.labelled.data_arrays import labels_of
from frfno.labelled.description import Description, Label
from frfno.labelled.packing import unpacker

_PACKING = "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "bounds"


def _unpacked(
    source: str,
    item: Any,
    block: Callable[[Index], Any],
    labels: tuple[Label, ...],
    netcdf: bool = False,
) -> StoredArray:
    unpack, notes = unpacker(item.attrs, item.dtype, netcdf=netcdf)
    return StoredArray.sliced(
        source,
        tuple(item.shape),
        item.dtype.kind in "fiub",
        lambda index: unpack(np.asarray(block(index))),
        Description(labels, notes),
    )


def _plain(label: Label) -> Label:
    if label.values is None:
        return label
    values = unpacker(label.attributes, label.values.dtype)[0](label.values)
    return Label(
        label.name, values, {k: v for k, v in label.attributes.items() if k not in _PACKING}
    )


def read_netcdf(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    import xarray

    with path.open("rb") as file:
        head = file.read(4)
    if head == b"CDF\x05":
        raise ValueError(f"{path} is in the format CDF-5: convert it, as by nccopy -k nc4")
    options: Any = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    try:
        with warnings.catch_warnings(action="ignore"):
            if head.startswith(b"CDF"):
                raw = stack.enter_context(path.open("rb"))
                groups = {"": xarray.open_dataset(raw, engine="scipy", cache=False, **options)}
            else:
                groups = xarray.open_groups(path, engine="h5netcdf", cache=False, **options)
    except (
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
        OverflowError,
        MemoryError,
    ) as error:
        raise EOFError(error) from error
    arrays = {}
    for group, dataset in groups.items():
        stack.enter_context(dataset)
        above = [
            d.coords for name, d in groups.items() if group.startswith(name) and d is not dataset
        ]
        bounds = {c.attrs.get("bounds") for c in dataset.coords.values()}
        for key in (key for key in dataset.variables if key not in {*dataset.dims, *bounds}):
            array, name = dataset[key], f"{group}/{key}".lstrip("/")
            inherited = {
                d: c[d] for c in above for d in array.dims if d in c and d not in array.coords
            }
            fitting = {d: c for d, c in inherited.items() if c.size == array.sizes[d]}
            labels = tuple(map(_plain, labels_of(array.assign_coords(fitting))))
            arrays[name] = _unpacked(
                f"{name} in {path}", array, array.variable.__getitem__, labels, netcdf=True
            )
    return arrays


def read_hdf5(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    """An array that has several names is the same `StoredArray` under each."""
    from frfno.files.binary.hdf5_links import Tree, UnreachableError  # loads h5py

    try:
        tree = Tree(path, stack)
        items = dict(tree.walk())
        netcdf = "_NCProperties" in tree.root.attrs or path.suffix.lower() in (".nc", ".nc4")
        if netcdf and not any(map(tree.is_elsewhere, items.values())):
            with suppress(EOFError):  # or else it is plain HDF5 under another name
                return read_netcdf(path, stack)
        with path.open("rb") as raw:
            from_matlab = raw.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"
        arrays: dict[str, StoredArray] = {}
        by_identity: dict[Any, StoredArray] = {}
        for name, item in items.items():
            source, parent = f"{name} in {path}", items.get(name.rpartition("/")[0], tree.root)
            if name.startswith("#"):  # MATLAB's own bookkeeping
                continue
            if isinstance(item, UnreachableError):
                arrays[name] = StoredArray.refused(source, str(item))
            elif "MATLAB_sparse" in item.attrs:
                parts = {key: items[f"{name}/{key}"] for key in item}
                if lost := [p for p in parts.values() if isinstance(p, UnreachableError)]:
                    raise lost[0]
                arrays[name] = _sparse(source, int(item.attrs["MATLAB_sparse"]), parts)
            elif getattr(item, "shape", None) is not None and "MATLAB_sparse" not in parent.attrs:
                if item.id not in by_identity:
                    labels = _scales(item, tree.readable)
                    by_identity[item.id] = _dataset(source, item, labels, from_matlab)
                arrays[name] = by_identity[item.id]
    except RuntimeError as error:
        raise EOFError(error) from error
    return well.described(arrays, {k: v for k, v in items.items() if hasattr(v, "attrs")})


def _dataset(source: str, item: Any, labels: tuple[Label, ...], from_matlab: bool) -> StoredArray:
    kind = item.attrs.get("MATLAB_class")
    if not from_matlab and kind is None:
        return _unpacked(source, item, item.__getitem__, labels)
    if item.attrs.get("MATLAB_empty"):  # it holds the sizes of an array that has no entries
        return StoredArray.refused(source, f"{source} is empty: give an array of numbers")
    # Strings, dates and tables are stored as integers that point to their objects.
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind or "double")
    numeric = item.dtype.kind in "fiub" and kind.startswith(matlab.NUMBERS)
    # MATLAB stores columns first, so HDF5 sees the axes reversed.
    return StoredArray.sliced(
        source,
        item.shape[::-1],
        numeric and "MATLAB_object_decode" not in item.attrs,
        lambda index: np.transpose(item[index[::-1]]),
        Description(labels[::-1], columns_first=True),
    )


def _scales(item: Any, readable: Callable[[Any], Any]) -> tuple[Label, ...]:
    """Dimension labels and scales, or the names in an attribute `dims` or `axes`."""
    labels = []
    for dim, size, stated in zip(item.dims, item.shape, _names(item.attrs, item.ndim), strict=True):
        scale = dim[0] if len(dim) and dim[0].shape == (size,) else None
        name = dim.label or stated or (None if scale is None else scale.name.rpartition("/")[2])
        labels.append(Label(name, None if scale is None else readable(scale)[()]))
    return tuple(labels) if any(label.name for label in labels) else ()


def _names(attributes: Mapping[str, Any], ndim: int) -> list[str | None]:
    for key in "dims", "dimensions", "axes", "_ARRAY_DIMENSIONS":
        words = [
            w.decode(errors="replace") if isinstance(w, bytes) else w
            for w in np.ravel(attributes.get(key, []))
        ]
        if all(isinstance(word, str) for word in words):
            names = " ".join(words).replace(",", " ").replace(":", " ").split()
            if len(names) == ndim:
                return [*names]
    return [None] * ndim


def _sparse(source: str, rows: int, group: dict[str, Any]) -> StoredArray:
    shape = rows, len(group["jc"]) - 1

    def whole() -> np.ndarray:
        dense = np.zeros(shape)
        if "data" in group:
            columns = np.repeat(np.arange(shape[1]), np.diff(group["jc"][()]).astype(int))
            dense[group["ir"][()], columns] = group["data"][()]
        return dense

    numeric = "data" not in group or group["data"].dtype.kind in "fiub"
    return StoredArray.sliced(source, shape, numeric, once(source, shape, whole))
