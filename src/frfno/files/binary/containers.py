"""Named arrays in binary files, whose format is told from their first bytes."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy

from frfno.files.binary import hdf5, matlab
from frfno.files.stored import MOST_AT_ONCE, StoredArray, damage, once

__all__ = [
    "MOST_AT_ONCE",
    "SUFFIXES",
    "StoredArray",
    "is_container",
    "open_container",
    "require_file",
]

SUFFIXES = (
    ".npy",
    ".npz",
    ".mat",
    ".h5",
    ".hdf5",
    ".hdf",
    ".he5",
    ".nc",
    ".nc4",
    ".cdf",
    ".pt",
    ".pth",
)


def require_file(path: Path) -> None:
    if not path.is_file():
        raise ValueError(
            f"{path} {'is a folder' if path.is_dir() else 'does not exist'}: give a file"
        )


def is_container(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or _opener(path) is not None


@contextmanager
def open_container(path: Path) -> Iterator[dict[str, StoredArray]]:
    """The arrays by name. The format is told from the file's first bytes."""
    require_file(path)
    if (opener := _opener(path)) is None:
        raise ValueError(
            f"{path} is not a NumPy, MATLAB, HDF5, NetCDF or PyTorch file, or it is damaged or "
            "pickled. Pickles are never loaded: save it with numpy.save"
        )
    with ExitStack() as stack:
        with damage(str(path)):
            arrays = opener(path, stack)
        yield arrays


def _opener(path: Path) -> Callable[[Path, ExitStack], dict[str, StoredArray]] | None:
    with path.open("rb") as file:
        head = file.read(2052)
    suffix = path.suffix.lower()
    if head.startswith(npy.MAGIC_PREFIX):
        return lambda path, stack: {"": _npy(str(path), stack.enter_context(path.open("rb")))}
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _npz
    if any(head[start : start + 4] == b"\x89HDF" for start in (0, 512, 1024, 2048)):
        return hdf5.read_hdf5
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return hdf5.read_netcdf
    if suffix in (".pt", ".pth") and head.startswith(b"\x80"):
        return _tensors
    if matlab.is_octave(head):
        return matlab.read_octave
    is_version_4 = suffix == ".mat" and 0 in head[:4]
    is_version_5 = head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")
    return matlab.read_matlab if is_version_5 or is_version_4 else None


def _npy(source: str, file: IO[bytes]) -> StoredArray:
    try:
        first = npy.read_magic(file) == (1, 0)
        header = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    except ValueError as error:
        raise EOFError(error) from error
    (shape, fortran, dtype), offset = header, file.tell()

    def values(start: int, count: int) -> np.ndarray:
        file.seek(offset + start * dtype.itemsize)
        data = file.read(count * dtype.itemsize)
        if len(data) != count * dtype.itemsize:
            raise EOFError(f"it ends before the values of its shape {shape}")
        return np.frombuffer(data, dtype)

    def rows(chosen: slice) -> np.ndarray:
        start, stop, _ = chosen.indices(shape[0])
        size = math.prod(shape[1:])
        return values(start * size, (stop - start) * size).reshape(stop - start, *shape[1:])

    def whole() -> np.ndarray:
        return values(0, math.prod(shape)).reshape(shape, order="F")

    def flat() -> np.ndarray:
        return rows(slice(None))

    numeric = dtype.kind in "fiub"
    if fortran or not shape:
        return StoredArray.sliced(source, shape, numeric, once(source, shape, whole))
    return StoredArray(source, shape, numeric, rows, slicer=once(source, shape, flat))


def _npz(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [
        member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")
    ]
    if any(member.endswith("/data.pkl") for member in archive.namelist()):
        return _tensors(path, stack)
    if not names:
        raise ValueError(f"{path} is a zip file without arrays. Export a spreadsheet as CSV")
    return {
        name: _npy(f"{name} in {path}", stack.enter_context(archive.open(f"{name}.npy")))
        for name in names
    }


def _tensors(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    try:
        loaded = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} holds something other than tensors and plain values, which is never loaded, "
            "as it can run code: save a dict of tensors"
        ) from error
    except (RuntimeError, ValueError, AssertionError) as error:
        raise EOFError(str(error).partition(".")[0]) from error
    arrays = {}

    def visit(name: str, value: Any) -> None:
        if isinstance(value, Mapping | list | tuple):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                visit(f"{name}/{key}" if name else str(key), item)
        elif isinstance(value, str):
            arrays[name] = StoredArray.of(f"{name} in {path}", np.array(value))
        elif isinstance(value, torch.Tensor | int | float):
            tensor = value.detach() if torch.is_tensor(value) else torch.from_numpy(np.array(value))
            source, shape = f"{name} in {path}" if name else str(path), tuple(tensor.shape)

            def whole() -> np.ndarray:
                dense = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
                narrow = dense.is_floating_point() and dense.element_size() < 4
                return (dense.float() if narrow else dense).numpy(force=True)

            block = once(source, shape, whole)
            arrays[name] = StoredArray.sliced(source, shape, not tensor.is_complex(), block)

    visit("", loaded)
    return arrays
