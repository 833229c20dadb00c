"""Writing arrays in the format of a file's extension, atomically and as they arrive."""

import math
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from frfno.files import containers
from frfno.files.storage import atomic

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
_LARGEST_CLASSIC_MAT = 2**24  # values; larger arrays are streamed, as MATLAB 7.3


@dataclass(frozen=True)
class Stream:
    """An array that arrives in pieces along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Iterable[np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "Stream":
        return cls(array.shape, array.dtype, [array])

    def whole(self) -> np.ndarray:
        return np.concatenate([piece.ravel() for piece in self.pieces]).reshape(self.shape)


def joined_along_second_axis(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Pieces along the first axis, from pieces along the second; kept on disk meanwhile."""
    with tempfile.TemporaryFile() as file:
        starts, rows = [], []
        for piece in pieces:
            starts.append(file.tell())
            rows.append(piece[0].size)
            file.write(np.ascontiguousarray(piece).data)
        for i in range(len(piece)):
            parts = []
            for start, size in zip(starts, rows, strict=True):
                file.seek(start + i * size * piece.itemsize)
                parts.append(np.frombuffer(file.read(size * piece.itemsize), piece.dtype))
            yield np.concatenate(parts).reshape(1, -1, *piece.shape[2:])


def require_writable(path: Path, shape: tuple[int, ...]) -> None:
    suffix = path.suffix.lower()
    if suffix not in (*containers.SUFFIXES, *_DELIMITERS):
        known = ", ".join([*containers.SUFFIXES[:4], *_DELIMITERS])
        raise ValueError(f"{path} has no extension that names a format: end it in one of {known}")
    if suffix in _DELIMITERS and sum(n > 1 for n in shape) > 2:
        raise ValueError(f"{path} is text, which cannot hold the shape {shape}: use .npy or .h5")
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give a file name")


def write_arrays(path: Path, arrays: Mapping[str, Stream]) -> None:
    """Write named arrays. `.npy` and text files hold only the first, without its name."""
    first, suffix = next(iter(arrays.values())), path.suffix.lower()
    require_writable(path, first.shape)
    with atomic(path) as temporary:
        if suffix in _DELIMITERS:
            digits = "%.9g" if first.dtype == np.float32 else "%.17g"
            np.savetxt(temporary, first.whole().squeeze(), digits, _DELIMITERS[suffix])
        elif suffix == ".npy":
            with temporary.open("wb") as file:
                _npy(file, first)
        elif suffix == ".npz":
            with zipfile.ZipFile(temporary, "w") as archive:
                for name, stream in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        _npy(member, stream)
        elif suffix == ".mat" and math.prod(first.shape) <= _LARGEST_CLASSIC_MAT:
            from scipy.io import savemat

            with temporary.open("wb") as file:
                savemat(file, {name: stream.whole() for name, stream in arrays.items()})
        else:
            _hdf5(temporary, arrays, matlab=suffix == ".mat")


def _npy(file: IO[bytes], stream: Stream) -> None:
    header = {"descr": stream.dtype.str, "fortran_order": False, "shape": stream.shape}
    npy.write_array_header_1_0(file, header)
    for piece in stream.pieces:
        file.write(piece.astype(stream.dtype).tobytes())


def _hdf5(path: Path, arrays: Mapping[str, Stream], *, matlab: bool) -> None:
    import h5py

    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, stream in arrays.items():
            if not stream.shape:
                file[name] = stream.whole()
                continue
            shape, start = stream.shape[:: -1 if matlab else 1], 0
            chunks = (*shape[:-1], 1) if matlab and len(shape) > 2 else None
            dataset = file.create_dataset(name, shape, stream.dtype, chunks=chunks)
            for piece in stream.pieces:
                rows = slice(start, start := start + len(piece))
                dataset[(..., rows) if matlab else rows] = piece.T if matlab else piece
            if matlab:
                kind = b"single" if stream.dtype == np.float32 else b"double"
                dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    if matlab:
        with path.open("rb+") as raw:
            raw.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
