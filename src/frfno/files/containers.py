"""Named arrays in `.npy`, `.npz`, `.mat` and HDF5 files, read a few samples at a time."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5")
MOST_AT_ONCE = 2**30  # values in one read, which is the whole array for some formats

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


@dataclass(frozen=True)
class StoredArray:
    """An array whose shape is known before any of it is read."""

    source: str
    shape: tuple[int, ...]
    is_numeric: bool
    reader: Callable[[slice], np.ndarray]

    @classmethod
    def of(cls, source: str, array: np.ndarray) -> "StoredArray":
        return cls(source, array.shape, True, lambda rows: array[rows] if array.ndim else array)

    def read(self, rows: slice = slice(None)) -> np.ndarray:
        """Consecutive entries of the first axis."""
        if not self.is_numeric:
            raise ValueError(
                f"{self.source} does not hold real numbers. Pickled objects are never loaded, as "
                "they can run code: save a plain float array"
            )
        count = len(range(*rows.indices(self.shape[0]))) if self.shape else 1
        _require_small(self.source, (count, *self.shape[1:]))
        with _damage(self.source):
            return np.asarray(self.reader(rows))


def _require_small(source: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_AT_ONCE:
        raise ValueError(
            f"{source} needs {math.prod(shape):,} values in memory at once, over the limit of "
            f"{MOST_AT_ONCE:,}: split it, or save it in C order as .npy or HDF5"
        )


@contextmanager
def _damage(source: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, KeyError, IndexError) as error:
        raise ValueError(f"{source} is damaged or cut short ({error}): save it again") from error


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
            f"{path} is not a NumPy, MATLAB or HDF5 file, or it is damaged or pickled. Pickles "
            "are never loaded: save it with numpy.save"
        )
    with ExitStack() as stack:
        with _damage(str(path)):
            arrays = opener(path, stack)
        yield arrays


def _opener(path: Path) -> Callable[[Path, ExitStack], dict[str, StoredArray]] | None:
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(npy.MAGIC_PREFIX):
        return lambda path, stack: {"": _npy(str(path), stack.enter_context(path.open("rb")))}
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _npz
    if b"\x89HDF" in (head[:4], head[512:516]):
        return _hdf5
    is_version_4 = path.suffix.lower() == ".mat" and 0 in head[:4]
    return _matlab if head[126:128] in (b"IM", b"MI") or is_version_4 else None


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

    reader = _once(source, shape, whole) if fortran or not shape else rows
    return StoredArray(source, shape, dtype.kind in "fiub", reader)


def _once(
    source: str, shape: tuple[int, ...], load: Callable[[], np.ndarray]
) -> Callable[[slice], np.ndarray]:
    """A reader for a format that can only be loaded whole."""
    loaded: list[np.ndarray] = []

    def rows(chosen: slice) -> np.ndarray:
        if not loaded:
            _require_small(source, shape)
            loaded.append(load())
        return loaded[0][chosen] if shape else loaded[0]

    return rows


def _npz(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [
        member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")
    ]
    if not names:
        raise ValueError(
            f"{path} is a zip file without NumPy arrays. Export a spreadsheet as CSV, and save a "
            "tensor with numpy.save"
        )
    return {
        name: _npy(f"{name} in {path}", stack.enter_context(archive.open(f"{name}.npy")))
        for name in names
    }


def _hdf5(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    arrays = {}

    def visit(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class")
        source, numeric = f"{name} in {path}", item.dtype.kind in "fiub" and kind != b"char"
        if not item.shape:
            arrays[name] = StoredArray(source, (), numeric, lambda _: item[()])
        elif from_matlab or kind is not None or path.suffix.lower() == ".mat":
            # MATLAB stores columns first, so HDF5 sees the axes reversed.
            arrays[name] = StoredArray(source, item.shape[::-1], numeric, lambda r: item[..., r].T)
        else:
            arrays[name] = StoredArray(source, item.shape, numeric, lambda rows: item[rows])

    file.visititems(visit)
    return arrays


def _matlab(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    from scipy.io import loadmat, matlab, whosmat

    def stored(name: str, shape: tuple[int, ...], kind: str) -> StoredArray:
        source = f"{name} in {path}"
        reader = _once(source, shape, lambda: loadmat(str(path), variable_names=[name])[name])
        return StoredArray(source, shape, kind.startswith(_MATLAB_NUMBERS), reader)

    try:
        return {entry[0]: stored(*entry) for entry in whosmat(str(path))}
    except (matlab.MatReadError, ValueError, TypeError, NotImplementedError) as error:
        raise EOFError(error) from error
