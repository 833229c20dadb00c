"""A field from a CSV or text file: a table of values, or a list of coordinates and values."""

import math
from collections import Counter
from pathlib import Path

import numpy as np

from frfno.files import text_cells
from frfno.files.text_cells import Row, number

LARGEST_FILE = 2**29  # bytes
_INDEX_NAMES = ("", "index", "idx", "id", "i", "row", "unnamed: 0")


def read_text(path: Path, ndim: int, header: bool | None = None) -> np.ndarray:
    """The values of a file for a field of `ndim` axes. A table's rows run along x.

    Args:
        header: Whether a first row or column that counts 0, 1, 2, … is a label. That is only
            in doubt when all the values are whole numbers.
    """
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is over the limit of {LARGEST_FILE:,} bytes of text: use .npy")
    try:
        return parse(path.read_bytes(), ndim, header)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def parse(data: bytes, ndim: int, header: bool | None = None) -> np.ndarray:
    names, body = _body(text_cells.rows(data))
    width = len(body[0].cells)
    if names is not None and len(names) == width - 1:  # R, and pandas' to_string
        names = ["", *names]
    indexed = names is not None and width > 1 and _heads_an_index(names, body, ndim)
    if names is None and len(body) > 1 and _is_label(body[0], body[0].cells, body[1:], header):
        body = body[1:]
    if not indexed and width > 1 and (width != ndim + 1 or (names is None and ndim == 1)):
        rest = [Row(row.line, row.cells[1:]) for row in body]
        indexed = _is_label(body[0], [row.cells[0] for row in body], rest, header)
    if indexed:
        body, names = [Row(row.line, row.cells[1:]) for row in body], names and names[1:]
    axes, named = set("xyz"[:ndim]), [name.lower() for name in names or ()]
    if ndim > 1 and axes <= set(named) and len(named) != ndim + 1:
        raise ValueError(
            f"the header above line {body[0].line} names the columns {', '.join(named)}, but a "
            "list of points needs exactly one column of values beside its coordinates: keep one"
        )
    values = _values(body, first_column=1 + indexed)
    if ndim and values.shape[1] == ndim + 1 and len(values) >= 3**ndim:
        return _from_list(values, [row.line for row in body], names)
    return values.ravel() if ndim < 2 and 1 in values.shape else values


def _body(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the rows of values: no titles, footers or empty margins."""
    numeric = [row for row in rows if 2 * row.numbers >= sum(map(bool, row.cells)) > 0]
    if not numeric:
        raise ValueError("it holds no rows of numbers")
    left = min(next(i for i, cell in enumerate(row.cells) if cell) for row in numeric)
    widths = Counter(_trimmed(row.cells, left)[1] for row in numeric)
    width = max(widths, key=lambda w: (widths[w], w))
    # An empty last cell is a trailing delimiter, unless a header gives that column a name.
    padded = min(len(row.cells) for row in numeric) - left
    if any(not r.numbers and sum(map(bool, r.cells)) == padded == width + 1 for r in rows):
        width = padded
    rows = [Row(row.line, _trimmed(row.cells, left, width)[0]) for row in rows]

    def is_prose(row: Row) -> bool:
        """Words that cannot be a row of values with a typing error in it."""
        words = [c for c in row.cells if c and number(c) is None and not _is_missing(c)]
        if not words:
            return not any(row.cells)
        is_short = sum(map(bool, row.cells)) < width - 1 and row.numbers <= 4
        return is_short or row.numbers == 0 or len(words) > max(2, row.numbers)

    content = [i for i, row in enumerate(rows) if not is_prose(row) and row.numbers]
    if not content:
        raise ValueError("it holds no rows of numbers")
    start, stop = content[0], content[-1] + 1
    while start and not is_prose(rows[start - 1]):
        start -= 1
    while stop < len(rows) and not is_prose(rows[stop]):
        stop += 1
    body, above = rows[start:stop], [row.cells for row in rows[:start] if any(row.cells)]
    names = None
    if len(body) > 1 and _is_numbered_header(body):
        names = body.pop(0).cells
    elif above and sum(map(bool, above[-1])) >= width - 1:
        short_of_one = len(above[-1]) == width - 1 and _counts([row.cells[0] for row in body])
        names = above[-1] if len(above[-1]) == width or short_of_one else None
    for row in body:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cell(s), but most lines have {width}: the "
                "table is ragged. Complete the line, or start it with # if it is a comment"
            )
    return names, body


def _trimmed(cells: list[str], left: int, width: int = 0) -> tuple[list[str], int]:
    """Cells without the empty margin on the left, or empty ones beyond `width`."""
    cells = cells[left:] if not any(cells[:left]) else list(cells)
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells, len(cells)


def _is_missing(cell: str) -> bool:
    return cell.lower().lstrip("+-") in ("nan", "inf", "infinity", "na", "n/a", "null", "#n/a")


def _counts(cells: list[str]) -> bool:
    runs = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return len(cells) >= 3 and cells in runs


def _is_monotone(cells: list[str]) -> bool:
    steps = np.diff([math.nan if (value := number(cell)) is None else value for cell in cells])
    return bool((steps > 0).all() or (steps < 0).all())


def _is_numbered_header(body: list[Row]) -> bool:
    """A corner that is no number, column labels after it, and row labels under it."""
    corner, *labels = cells = body[0].cells
    column = [row.cells[0] for row in body[1:] if row.cells]
    if len(cells) == len(body[-1].cells) - 1:
        return _counts(cells) and _counts(column)
    if number(corner) is not None or _is_missing(corner):
        return False
    named_rows = all(number(cell) is None for cell in column)
    return _is_monotone(labels) and (_is_monotone(column) or (named_rows and not corner))


def _heads_an_index(names: list[str], body: list[Row], ndim: int) -> bool:
    if len(names) == ndim + 1 and names[0]:
        return False
    column = [row.cells[0] for row in body]
    by_name = names[0].lower() in _INDEX_NAMES or all(number(cell) is None for cell in column)
    labels_the_rest = all(number(name) is not None for name in names[1:]) or names[0].lower() == "x"
    return by_name or (labels_the_rest and _is_monotone(column))


def _is_label(first: Row, cells: list[str], rest: list[Row], header: bool | None) -> bool:
    if not _counts(cells) or header is False:
        return False
    whole = all(cell.lstrip("+-").isdigit() for row in rest for cell in row.cells)
    if whole and header is None and len(rest[0].cells) > 3:
        raise ValueError(
            f"line {first.line} is ambiguous: {', '.join(cells[:3])}, … could be labels or values. "
            "Pass header=true to drop them, or header=false to keep them"
        )
    return header or not whole


def _values(body: list[Row], first_column: int) -> np.ndarray:
    values, marks = np.empty((len(body), len(body[0].cells))), {}
    for i, row in enumerate(body):
        for j, cell in enumerate(row.cells):
            value = number(cell)
            if value is None or not math.isfinite(value):
                fault = f"holds {cell[:40]!r}, not a finite number" if cell else "is an empty cell"
                raise ValueError(
                    f"line {row.line}, column {j + first_column} {fault}: give a number"
                )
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


def _from_list(values: np.ndarray, lines: list[int], names: list[str] | None) -> np.ndarray:
    """Place rows of (x[, y[, z]], value), which may come in any order."""
    axes, named = "xyz"[: values.shape[1] - 1], [name.lower() for name in names or ()]
    if all(named.count(axis) == 1 for axis in axes):
        order = [named.index(axis) for axis in axes]
        values = values[:, order + [i for i in range(len(named)) if i not in order]]
    shape, indices = [], []
    for axis, column in zip(axes, values.T, strict=False):
        nodes, index = np.unique(column.round(12), return_inverse=True)
        even = np.linspace(nodes[0], nodes[-1], len(nodes))
        if len(nodes) < 3 or np.abs(nodes - even).max() > 0.1 * (even[1] - even[0]):
            line = lines[int(np.argmax(index == np.abs(nodes - even).argmax()))]
            raise ValueError(
                f"read as a list of {', '.join(axes)}, value, its {axis} are not the nodes of a "
                f"uniform grid (see line {line}): interpolate onto one first"
            )
        shape.append(len(nodes))
        indices.append(index)
    seen: dict[tuple[int, ...], int] = {}
    for line, node in zip(lines, zip(*indices, strict=True), strict=True):
        if seen.setdefault(node, line) != line:
            raise ValueError(f"line {line} repeats the point of line {seen[node]}: remove one")
    if len(seen) < math.prod(shape):
        raise ValueError(
            f"it lists {len(seen)} points, but its coordinates span a grid of "
            f"{' × '.join(map(str, shape))}: add the missing ones"
        )
    field = np.empty(shape)
    field[tuple(indices)] = values[:, -1]
    return field
