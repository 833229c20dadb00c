"""Writing arrays in the format of a file's extension, atomically and as they arrive."""

import json
import math
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from frfno.files.binary import containers
from frfno.files.storage import atomic
from frfno.labelled.description import Label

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


@dataclass(frozen=True)
class About:
    """What a container records beside its arrays.

    Attributes:
        labels: The axes of the first array, all with names.
        record: Numbers and texts on how it was made.
    """

    labels: tuple[Label, ...] = ()
    record: Mapping[str, Any] = field(default_factory=dict)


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
    if suffix not in (*containers.SUFFIXES, ".vti", *_DELIMITERS):
        known = ", ".join([*containers.SUFFIXES[:4], ".nc", ".pt", ".vti", *_DELIMITERS])
        raise ValueError(f"{path} has no extension that names a format: end it in one of {known}")
    if suffix in _DELIMITERS and sum(n > 1 for n in shape) > 2:
        raise ValueError(f"{path} is text, which cannot hold the shape {shape}: use .npy or .h5")
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give a file name")


def write_arrays(path: Path, arrays: Mapping[str, Stream], about: About | None = None) -> None:
    """Write named arrays. `.npy` and text files hold only the first, without its name."""
    (main, first), suffix = next(iter(arrays.items())), path.suffix.lower()
    require_writable(path, first.shape)
    labels, record = (about or About()).labels, (about or About()).record
    known = {str(k.name): Stream.of(k.numbers) for k in labels if k.numbers is not None}

    def everything() -> Iterator[tuple[str, Stream]]:
        yield from {**arrays, **known}.items()
        for name, text in texts().items():
            yield name, Stream.of(np.array(text))

    def texts() -> dict[str, str]:
        axes = ",".join(str(label.name) for label in labels)
        return {f"{main}_axes": axes, "about": json.dumps(record)} if record else {}

    with atomic(path) as temporary:
        if suffix in _DELIMITERS:
            _text(temporary, first, labels, _DELIMITERS[suffix])
        elif suffix == ".npy":
            with temporary.open("wb") as file:
                _npy(file, first)
        elif suffix == ".npz":
            with zipfile.ZipFile(temporary, "w") as archive:
                for name, stream in everything():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        _npy(member, stream)
        elif suffix in (".pt", ".pth"):
            import torch

            tensors = {k: torch.tensor(v.whole()) for k, v in {**arrays, **known}.items()}
            torch.save({**tensors, **texts()}, temporary)
        elif suffix in (".nc", ".nc4", ".cdf"):
            _netcdf(temporary, arrays, labels, record, classic=suffix == ".cdf")
        elif suffix == ".mat" and math.prod(first.shape) <= _LARGEST_CLASSIC_MAT:
            from scipy.io import savemat

            with temporary.open("wb") as file:
                savemat(file, {name: stream.whole() for name, stream in everything()})
        else:
            _hdf5(temporary, {**arrays, **known}, matlab=suffix == ".mat")
            _describe_hdf5(temporary, main, labels, record, matlab=suffix == ".mat")


def _text(path: Path, stream: Stream, labels: tuple[Label, ...], delimiter: str) -> None:
    """Coordinates go into comments, which leaves a plain table."""
    values, header = stream.whole().squeeze(), []
    long = [label for label, n in zip(labels, stream.shape, strict=False) if n > 1]
    for side, label in zip(("rows", "columns"), long, strict=False):
        numbers = () if label.numbers is None else label.numbers
        header.append(f"{side} {label.name}:{''.join(f' {x:.15g}' for x in numbers)}")
    digits = "%.9g" if stream.dtype == np.float32 else "%.17g"
    np.savetxt(path, values, digits, delimiter, header="\n".join(header), encoding="utf-8")


def _netcdf(
    path: Path,
    arrays: Mapping[str, Stream],
    labels: tuple[Label, ...],
    record: Mapping[str, Any],
    *,
    classic: bool,
) -> None:
    """xarray writes the frame; the values of NetCDF 4 then stream into it."""
    import h5netcdf
    import xarray

    (main, first), dims = next(iter(arrays.items())), [str(label.name) for label in labels]
    coords = {
        k.name: (k.name, k.values, dict(k.attributes)) for k in labels if k.values is not None
    }
    if classic:
        variables = {main: (dims, first.whole())}
        xarray.Dataset(variables, coords, record).to_netcdf(path, engine="scipy")
        return
    xarray.Dataset(coords=coords).to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        for dim, size in zip(dims, first.shape, strict=True):
            if dim not in file.dimensions:
                file.dimensions[dim] = size
        variable, start = file.create_variable(main, dims, first.dtype), 0
        for piece in first.pieces:
            variable[start : (start := start + len(piece))] = piece
        file.attrs.update(record)


def _describe_hdf5(
    path: Path, main: str, labels: tuple[Label, ...], record: Mapping[str, Any], *, matlab: bool
) -> None:
    import h5py

    with h5py.File(path, "a") as file:
        file.attrs.update(
            {
                k: v if isinstance(v, str) or np.size(v) < 4096 else json.dumps(v)
                for k, v in record.items()
            }
        )
        if matlab:  # which would show the links of scales as variables
            file[main].attrs["dims"] = np.bytes_(",".join(str(k.name) for k in labels[::-1]))
            return
        for dim, label in zip(file[main].dims, labels, strict=False):
            dim.label = label.name
            if label.numbers is not None:
                file[label.name].make_scale(label.name)
                dim.attach_scale(file[label.name])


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
