"""An array in a file: its shape and description, and a way to read some of it."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from frfno.labelled.description import Description

MOST_AT_ONCE = 2**30  # values in one read, which is the whole array for some formats

Index = tuple[slice, ...]


@dataclass(frozen=True)
class StoredArray:
    """An array whose shape is known before any of it is read.

    Attributes:
        reader: Gives consecutive entries of the first axis.
        slicer: Gives any block, if the format can without reading the rest.
    """

    source: str
    shape: tuple[int, ...]
    is_numeric: bool
    reader: Callable[[slice], np.ndarray]
    description: Description = field(default_factory=Description)
    slicer: Callable[[Index], np.ndarray] | None = None
    refusal: str | None = None

    @classmethod
    def of(
        cls, source: str, array: np.ndarray, description: Description | None = None
    ) -> "StoredArray":
        return cls.sliced(
            source, array.shape, array.dtype.kind in "fiub", array.__getitem__, description
        )

    @classmethod
    def sliced(
        cls,
        source: str,
        shape: tuple[int, ...],
        is_numeric: bool,
        slicer: Callable[[Index], np.ndarray],
        description: Description | None = None,
    ) -> "StoredArray":
        def reader(rows: slice) -> np.ndarray:
            return slicer((rows, *[slice(None)] * (len(shape) - 1)) if shape else ())

        return cls(source, shape, is_numeric, reader, description or Description(), slicer)

    @classmethod
    def refused(cls, source: str, reason: str) -> "StoredArray":
        """A name that is an error only for whoever asks for it."""
        return replace(cls.of(source, np.empty(0, object)), refusal=reason)

    def read(self, rows: slice = slice(None), axis: int = 0) -> np.ndarray:
        """Consecutive entries of one axis."""
        if not self.is_numeric:
            raise ValueError(
                self.refusal
                or f"{self.source} does not hold real numbers. Pickled objects are never loaded, "
                "as they can run code: save a plain float array"
            )
        index = tuple(rows if i == axis else slice(None) for i in range(len(self.shape)))
        shape = tuple(
            len(range(*part.indices(n))) for part, n in zip(index, self.shape, strict=True)
        )
        require_small(self.source, self.shape if axis and self.slicer is None else shape)
        with damage(self.source):
            if not axis:
                return np.asarray(self.reader(rows))
            return np.asarray(
                self.slicer(index) if self.slicer else self.reader(slice(None))[index]
            )


def require_small(source: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_AT_ONCE:
        raise ValueError(
            f"{source} needs {math.prod(shape):,} values in memory at once, over the limit of "
            f"{MOST_AT_ONCE:,}: split it, or save it in C order as .npy or HDF5"
        )


@contextmanager
def damage(source: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, KeyError, IndexError) as error:
        raise ValueError(f"{source} is damaged or cut short ({error}): save it again") from error


def once(
    source: str, shape: tuple[int, ...], load: Callable[[], np.ndarray]
) -> Callable[[Index], np.ndarray]:
    """A slicer for a format that can only be loaded whole."""
    loaded: list[np.ndarray] = []

    def block(index: Index) -> np.ndarray:
        if not loaded:
            require_small(source, shape)
            loaded.append(load())
        return loaded[0][index]

    return block
