"""The coordinates of a table: in its first row and column, or in comments above it."""

import re

import numpy as np

from frfno.files.text.cells import Row, number
from frfno.labelled.description import Label, role_of
from frfno.labelled.lines import runs_one_way

_NAMED = re.compile(r"([^\W\d_]+)\s*[=_]\s*(\S+)")  # a label such as x=0.25


def _numbers(cells: list[str]) -> np.ndarray | None:
    """Their values, if they are numbers that run one way."""
    values = [number(cell) for cell in cells]
    if None in values or len(values) < 2:
        return None
    return array if runs_one_way(array := np.array(values, float)) else None


def _label(name: str | None, cells: list[str]) -> Label:
    parts = [_NAMED.fullmatch(cell) for cell in cells]
    if found := [part for part in parts if part and role_of(part[1])] * all(parts):
        name, cells = found[0][1], [part[2] for part in found]
    return Label(name or None, _numbers(cells))


def pivot_labels(names: list[str] | None, body: list[Row], indexed: bool) -> tuple[Label, ...]:
    """The corner names the rows, as in "y", or both axes, as in "y\\x"."""
    corner = names[0] if names and indexed else ""
    down, across = [*re.split(r"\\|/(?![^(]*\))", corner), "", ""][:2]
    rows = _label(down.strip(), [row.cells[0] for row in body]) if indexed else Label()
    columns = _label(across.strip(), names[indexed:]) if names else Label()
    stated = any(label.role or label.values is not None for label in (rows, columns))
    return (rows, columns) if stated else ()


def bare_pivot(body: list[Row], header: bool | None) -> str | None:
    """The corner's meaning, if a table of numbers alone has coordinates in its margins.

    MATLAB's users put 0 or NaN there; gnuplot puts the number of columns, which run along x.
    """
    if len(body) < 5 or len(body[0].cells) < 5:
        return None
    top, left = _numbers(body[0].cells[1:]), _numbers([row.cells[0] for row in body[1:]])
    corner = body[0].cells[0]
    if top is None or left is None:
        return None
    meaning = "y" if number(corner) == len(top) else " "
    if header or corner.lower() == "nan":
        return meaning
    if number(corner) not in (0, len(top)):
        return None
    if all(
        abs((number(corner) or 0) - 2 * x[0] + x[1]) > abs(x[1] - x[0]) / 2 for x in (top, left)
    ):
        return meaning
    # The margins continue through the corner, so only the table's smoothness can tell.
    table = np.array([[number(cell) or 0 for cell in row.cells] for row in body])
    bends = [np.abs(np.diff(part[:4, 1:], 2, 0)).max(1) for part in (table, table.T)]
    if all(outer > 5 * inner + 1e-6 * np.abs(table).max() for outer, inner in bends):
        raise ValueError(
            f"line {body[0].line} is ambiguous: the first row and column could be coordinates or "
            "values. Pass header=true if they are coordinates, or header=false"
        )
    return None


def commented_labels(remarks: dict[int, str], shape: tuple[int, ...]) -> tuple[Label, ...]:
    """Comments such as "rows y: 0 0.5 1", as results carry them."""
    found = {}
    for text in remarks.values():
        if match := re.fullmatch(r"(rows|columns) ([^:]+):(.*)", text):
            values = [number(cell) for cell in match[3].split()]
            fits = len(values) == shape[match[1] == "columns"] and None not in values
            found[match[1]] = Label(match[2], np.array(values, float) if fits else None)
    known = any(label.role for label in found.values())
    return tuple(found.get(key, Label()) for key in ("rows", "columns")) if known else ()
