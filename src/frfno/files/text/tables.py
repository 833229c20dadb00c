"""Tables of measurements, as named columns."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from frfno.files.binary.containers import is_container, open_container, require_file
from frfno.files.text import cells as text_cells
from frfno.files.text.grids import read_columns
from frfno.labelled.description import SPACE, role_of


def read_table(path: Path, ndim: int, *, timed: bool = True) -> dict[str, np.ndarray] | None:
    """Its columns if the file lists measurements with their times, or else None."""
    require_file(path)
    if is_container(path):
        with ExitStack() as stack:
            arrays = stack.enter_context(open_container(path))
            vectors = {
                k: a for k, a in arrays.items() if a.is_numeric and sum(n > 1 for n in a.shape) == 1
            }
            if "value" not in vectors:
                return None
            size = np.prod(vectors["value"].shape)
            return {
                k: a.read().ravel()
                for k, a in vectors.items()
                if np.prod(a.shape) == size and k not in ("u0", "nu")
            }
    try:
        columns = read_columns(text_cells.bounded(path), [*["t"] * timed, *SPACE[:ndim], "value"])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return columns if columns and ("t" if timed else "x") in map(role_of, columns) else None
