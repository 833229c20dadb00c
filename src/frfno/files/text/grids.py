"""The arrays of a CSV or text file: tables of values, or lists of points."""

import math
from itertools import groupby
from pathlib import Path

import numpy as np

from frfno.equations import equation
from frfno.files.text import cells as text_cells
from frfno.files.text.cells import LARGEST_FILE, Row, number
from frfno.files.text.exports import Found, read_export
from frfno.files.text.headers import (
    INDEX_NAMES,
    commented_names,
    header_and_body,
    heads_an_index,
    is_label,
    is_missing,
    names_numbers,
)
from frfno.files.text.pivots import bare_pivot, commented_labels, pivot_labels
from frfno.files.text.points import from_points, is_idle, names_points
from frfno.labelled.description import NOISE_NAMES, SPACE, Description, bare, role_of
from frfno.labelled.packing import require_complete
from frfno.labelled.placement import Advice, place

__all__ = ["LARGEST_FILE", "parse", "read_arrays", "read_columns", "read_text"]


def read_arrays(
    path: Path, ndim: int, header: bool | None = None, resample: bool | None = None
) -> Found:
    """The arrays of a file by name, for a field of `ndim` axes, or 0 for numbers.

    Args:
        header: Whether a first row or column that could be labels or values is labels.
        resample: Interpolate scattered points onto a grid.
    """
    data = text_cells.bounded(path)
    try:
        return _arrays(data, ndim, header, resample)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_text(path: Path, ndim: int, header: bool | None = None) -> np.ndarray:
    """`parse` for a file."""
    data = text_cells.bounded(path)
    try:
        return parse(data, ndim, header)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def parse(data: bytes, ndim: int, header: bool | None = None) -> np.ndarray:
    """The values of the one field in a text, with x first and ascending."""
    (values, description), *others = _arrays(data, ndim, header, None).values()
    if others:
        raise ValueError("it needs exactly one column of values beside its coordinates: keep one")
    require_complete(values, description)
    if not (ndim and description.labels):
        return values
    box = equation("diffusion", ndim=ndim, walls="neumann")
    return place(values.shape, description, box, Advice(), lambda _: values).to_grid(values)


def read_columns(data: bytes, usual: list[str]) -> dict[str, np.ndarray] | None:
    """Named columns, with NaN for gaps. Without a header, they are the `usual` ones if as many."""
    rows = text_cells.rows(data)
    header = next(
        (
            row
            for row in rows
            if row.numbers or names_points(row.cells, 1) or usual[0] in map(role_of, row.cells)
        ),
        None,
    )
    if header is None:
        return None
    names: list[str] | None = header.cells
    if header.numbers:
        names = commented_names(text_cells.comments(data), header, 1)
        names = names or (usual if len(header.cells) == len(usual) else None)
    if names is None or usual[0] not in map(role_of, names):
        return None
    body = [
        row for row in rows if row.line >= header.line + (not header.numbers) and any(row.cells)
    ]
    body = [Row(row.line, row.cells + [""] * (len(names) - len(row.cells))) for row in body]
    while body and not any(
        number(cell) is not None
        for cell, name in zip(body[0].cells, names, strict=False)
        if role_of(name)
    ):
        body = body[1:]  # units
    valued = "value" in map(bare, names)

    def is_data(i: int, name: str) -> bool:
        """Remarks are not, nor any further column beside one that is named value."""
        if role_of(name) or bare(name) == "value":
            return True
        cells = [row.cells[i] for row in body if not is_missing(row.cells[i])]
        numbers = 2 * sum(number(cell) is not None for cell in cells) > len(cells)
        return numbers and (bare(name) in (*NOISE_NAMES, "sensor") or not valued)

    kept = [
        i
        for i, name in enumerate(names)
        if name.lower() not in INDEX_NAMES and not is_idle(name) and is_data(i, name)
    ]
    if ragged := [row for row in body if any(row.cells[len(names) :])]:
        raise ValueError(
            f"line {ragged[0].line} has more than {len(names)} cells: the table is ragged"
        )
    return dict(zip((names[i] for i in kept), _values(body, kept, gaps=True).T, strict=True))


def _arrays(data: bytes, ndim: int, header: bool | None, resample: bool | None) -> Found:
    if export := read_export(text_cells.decode(data).lstrip("\ufeff")):
        return export
    names, body = header_and_body(_without_gaps(_without_flags(text_cells.rows(data, ndim))))
    width, remarks = len(body[0].cells), text_cells.comments(data)
    if names is not None and len(names) == width - 1 and not names_points(names, ndim):
        names = ["", *names]  # R, and pandas' to_string
    names = names or commented_names(remarks, body[0], ndim)
    if names is not None and len(names) == width - 1:
        names = ["", *names]
    lines = [row.line for row in body]
    if (
        names is not None
        and len(body) > 1
        and (names_points(names, ndim) or names_numbers(names, ndim))
    ):
        kept = [
            i
            for i, name in enumerate(names)
            if name.lower() not in INDEX_NAMES and not is_idle(name)
        ]
        kept = [
            i
            for i in kept
            if role_of(names[i]) or any(number(row.cells[i]) is not None for row in body)
        ]
        values = _values(body, kept)
        if not names_points(names, ndim):
            return {
                names[i]: (column, Description()) for i, column in zip(kept, values.T, strict=True)
            }
        return from_points(values, lines, [names[i] for i in kept], ndim, resample)
    indexed = names is not None and width > 1 and heads_an_index(names, body, ndim)
    if names is None and ndim and header is not False and (pivot := bare_pivot(body, header)):
        names, body, indexed = [pivot, *body[0].cells[1:]], body[1:], True
    if names is None and len(body) > 1 and is_label(body[0], body[0].cells, body[1:], header):
        body = body[1:]
    if not indexed and width > 1 and (width != ndim + 1 or (names is None and ndim == 1)):
        rest = [Row(row.line, row.cells[1:]) for row in body]
        indexed = is_label(body[0], [row.cells[0] for row in body], rest, header)
    values, lines = _values(body, list(range(indexed, width))), [row.line for row in body]
    if ndim and values.shape[1] == ndim + 1 and len(values) >= 3**ndim:
        return from_points(values, lines, [*SPACE[:ndim], ""], ndim, resample)
    labels = commented_labels(remarks, values.shape) or pivot_labels(names, body, indexed)
    if 1 in values.shape and (ndim < 2 or values.shape[1] == 1):
        own = labels[values.shape[0] == 1 :][:1] if ndim == 1 else ()
        return {"": (values.ravel(), Description(own))}
    if ndim > 1 and (count := _blocks(lines, values.shape[1])) > 1:
        blocks = values.reshape(count, -1, values.shape[1])
        return {"": (blocks, Description(notes=(f"{count} blocks of lines",)))}
    return {"": (values, Description(labels))}


def _without_gaps(rows: list[Row]) -> list[Row]:
    """Without inner columns that are empty in every row, the header's too."""
    if len({len(row.cells) for row in rows}) != 1:
        return rows
    last = len(rows[0].cells) - 1
    kept = [i for i in range(last + 1) if i in (0, last) or any(row.cells[i] for row in rows)]
    return rows if len(kept) > last else [Row(r.line, [r.cells[i] for i in kept]) for r in rows]


def _without_flags(rows: list[Row]) -> list[Row]:
    """gnuplot ends each line of a table with i, o or u: in range, out of it, or undefined."""
    if not rows or not all(
        len(row.cells) > 2 and row.cells[-1] in "iou" and row.cells[-1] for row in rows
    ):
        return rows
    return [
        Row(row.line, [*row.cells[:-2], "undefined" if row.cells[-1] == "u" else row.cells[-2]])
        for row in rows
    ]


def _blocks(lines: list[int], width: int) -> int:
    """The number of equal tables, set apart by blank lines or comments; 1 if there is only one."""
    sizes = [len(list(run)) for _, run in groupby(line - i for i, line in enumerate(lines))]
    return len(sizes) if len(set(sizes)) == 1 and sizes[0] >= 4 and len(lines) != width else 1


def _values(body: list[Row], columns: list[int], *, gaps: bool = False) -> np.ndarray:
    values, marks = np.empty((len(body), len(columns))), {}
    for i, row in enumerate(body):
        for j, column in enumerate(columns):
            value = number(cell := row.cells[column])
            if gaps and (not cell or is_missing(cell)):
                value = math.nan
            elif value is None or not math.isfinite(value):
                fault = f"holds {cell[:40]!r}, not a finite number" if cell else "is an empty cell"
                raise ValueError(f"line {row.line}, column {column + 1} {fault}: give a number")
            values[i, j] = value
            marks.update(
                {mark: (row.line, cell) for mark in ".," if mark in cell and mark not in marks}
            )
    if len(marks) == 2:
        raise ValueError(
            f"it is ambiguous: line {marks['.'][0]} has {marks['.'][1]} and line {marks[','][0]} "
            f"has {marks[','][1]}. Use one decimal mark, and no thousands separator"
        )
    return values
