"""MATLAB's files before version 7.3, and Octave's text format."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frfno.files.stored import StoredArray, once, require_small
from frfno.files.text import cells as text_cells
from frfno.labelled.description import Description

NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")
_COLUMNS_FIRST = Description(columns_first=True)
_KEYWORD = re.compile(r"^[#%] *(\w+): *(.*?) *$", re.MULTILINE)


def read_matlab(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    """A struct's fields are named as in `data/u0`."""
    from scipy.io import loadmat, matlab, whosmat

    faults = matlab.MatReadError, ValueError, TypeError, NotImplementedError, ArithmeticError

    def load(name: str) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return loadmat(str(path), variable_names=[name])[name]
        except faults as error:
            raise EOFError(error) from error

    def stored(name: str, shape: tuple[int, ...], numeric: bool, value: Any = None) -> StoredArray:
        def whole() -> np.ndarray:
            found = load(name) if value is None else value
            return found.toarray() if hasattr(found, "toarray") else found

        source = f"{name} in {path}"
        return StoredArray.sliced(
            source, shape, numeric, once(source, shape, whole), _COLUMNS_FIRST
        )

    try:
        entries = whosmat(str(path))
    except faults as error:
        raise EOFError(error) from error
    arrays = {}
    for name, shape, kind in entries:
        if kind not in ("struct", "cell"):
            arrays[name] = stored(name, shape, kind.startswith(NUMBERS))
            continue
        for inner, value in _leaves(name, load(name)):
            arrays[inner] = stored(inner, value.shape, value.dtype.kind in "fiub", value)
    return arrays


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value.dtype.names is None and value.dtype != object:
        yield name, value
        return
    for i, item in enumerate(value.ravel(order="F"), 1):
        own = f"{name}/{i}" if value.size > 1 else name
        for key in value.dtype.names or [None]:
            if hasattr(part := item if key is None else item[key], "dtype"):
                yield from _leaves(own if key is None else f"{own}/{key}", part)


def is_octave(head: bytes) -> bool:
    text = "\n".join(text_cells.decode(head).lstrip("\ufeff").splitlines())
    return re.search(r"^[#%] name: .*\n+[#%] type: ", text, re.MULTILINE) is not None


def read_octave(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    text = "\n".join(text_cells.decode(text_cells.bounded(path)).lstrip("\ufeff").splitlines())
    arrays: dict[str, StoredArray] = {}
    for entry in re.split(r"^(?=[#%] name: )", text, flags=re.MULTILINE)[1:]:
        header = dict(_KEYWORD.findall(entry))
        name, kind = header["name"], header.get("type", "").removeprefix("global ")
        name += f"/{len(arrays)}" * (name in arrays)
        source, cells = f"{name} in {path}", re.sub(r"(?m)^[#%].*", "", entry).split()
        if "struct" in kind or kind == "cell":  # their fields follow as entries of their own
            continue
        if "complex" in kind or not re.search("matrix|scalar|bool|range", kind):
            arrays[name] = StoredArray.of(source, np.array(kind))
            continue
        try:
            values = np.array([np.nan if cell == "NA" else float(cell) for cell in cells])
            arrays[name] = StoredArray.of(
                source, _shaped(source, values, kind, header), _COLUMNS_FIRST
            )
        except (ValueError, OverflowError) as error:
            raise EOFError(f"{name}: {error}") from error
    return arrays


def _shaped(source: str, values: np.ndarray, kind: str, header: dict[str, str]) -> np.ndarray:
    if "range" in kind:
        base, limit, step = values[:3].tolist()
        count = int((limit - base) / step + 1e-9) + 1 if step else 0
        require_small(source, (count,))
        return base + step * np.arange(count)
    if "ndims" in header:
        rank = int(header["ndims"])
        return values[rank:].reshape(values[:rank].astype(int), order="F")
    if "rows" not in header:
        return values.reshape(())
    shape = int(header["rows"]), int(header["columns"])
    require_small(source, shape)
    if "diagonal" in kind:
        return np.eye(*shape) * np.pad(values, (0, shape[1] - len(values)))
    if "sparse" not in kind:
        return values.reshape(shape)
    dense, (rows, columns, entries) = np.zeros(shape), values.reshape(int(header["nnz"]), 3).T
    dense[rows.astype(int) - 1, columns.astype(int) - 1] = entries
    return dense
