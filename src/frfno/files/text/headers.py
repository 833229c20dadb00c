"""Which lines and columns of a text table are headers, labels or prose, and which are values."""

import re
from collections import Counter

import numpy as np

from frfno.files.text.cells import Row, number
from frfno.files.text.points import names_points
from frfno.labelled.description import role_of
from frfno.labelled.lines import runs_one_way

_LONGEST_MARGIN = 2049  # searched for a faulty cell, at a cost of its square
INDEX_NAMES = ("", "index", "idx", "id", "i", "row", "unnamed: 0")


def header_and_body(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the rows of values: no titles, footers or empty margins."""
    numeric = [row for row in rows if 2 * row.numbers >= sum(map(bool, row.cells)) > 0]
    if not numeric:
        raise ValueError("it holds no rows of numbers")
    left = min(next(i for i, cell in enumerate(row.cells) if cell) for row in numeric)
    widths = Counter(_trimmed(row.cells, left)[1] for row in numeric)
    width = max(widths, key=lambda w: (widths[w], w))
    # An empty last cell is a trailing delimiter, unless a header gives that column a name.
    padded = min(len(row.cells) for row in numeric) - left
    if any(
        sum(map(bool, r.cells)) == padded == width + 1
        for r in rows
        if not r.numbers or r is rows[0]
    ):
        width = padded
    rows = [Row(row.line, _trimmed(row.cells, left, width)[0]) for row in rows]

    def is_prose(row: Row) -> bool:
        """Words that cannot be a row of values with a typing error in it."""
        words = [c for c in row.cells if c and number(c) is None and not is_missing(c)]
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
    elif named := [cells for cells in above[-3:] if len(cells) == width and names_points(cells, 1)]:
        names = named[-1]  # perhaps above a row of units
    elif above and sum(map(bool, above[-1])) >= width - 1:
        short_of_one = len(above[-1]) == width - 1 and _counts([row.cells[0] for row in body])
        names = above[-1] if len(above[-1]) == width or short_of_one else None
    for row in body:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cell(s), but most lines have {width}: the "
                "table is ragged. Complete the line, or start it with # if it is a comment"
            )
    if names is None and number(corner := body[0].cells[0]) is None and not is_missing(corner):
        _refuse_broken_margin(body)
    return names, body


def _refuse_broken_margin(body: list[Row]) -> None:
    """Name the one cell, such as a total, that keeps a row or column from being coordinates."""
    top = [(body[0].line, j + 1, cell) for j, cell in enumerate(body[0].cells)][1:]
    left = [(row.line, 1, row.cells[0]) for row in body[1:]]
    faults = []
    for margin in top, left:
        cells = [cell for *_, cell in margin]
        if not 4 <= len(cells) <= _LONGEST_MARGIN:
            return
        if not _is_monotone(cells):
            spare = [at for i, at in enumerate(margin) if _is_monotone(cells[:i] + cells[i + 1 :])]
            if not spare:
                return
            faults.append(spare[0])
    if faults:
        line, column, cell = faults[0]
        raise ValueError(
            f"line {line}, column {column} holds {cell[:40]!r} among coordinates that run one "
            "way: give its coordinate, or remove totals from the table"
        )


def _trimmed(cells: list[str], left: int, width: int = 0) -> tuple[list[str], int]:
    """Cells without the empty margin on the left, or empty ones beyond `width`."""
    cells = cells[left:] if not any(cells[:left]) else list(cells)
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells, len(cells)


def is_missing(cell: str) -> bool:
    return cell.lower().lstrip("+-") in ("nan", "inf", "infinity", "na", "n/a", "null", "#n/a")


def _counts(cells: list[str]) -> bool:
    runs = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return len(cells) >= 3 and cells in runs


def _is_monotone(cells: list[str]) -> bool:
    return runs_one_way(np.array([number(cell) for cell in cells], float))  # None becomes NaN


def _is_numbered_header(body: list[Row]) -> bool:
    """A corner that is no number, column labels after it, and row labels under it."""
    corner, *labels = cells = body[0].cells
    column = [row.cells[0] for row in body[1:] if row.cells]
    if len(cells) == len(body[-1].cells) - 1:
        return _counts(cells) and _counts(column)
    if number(corner) is not None or is_missing(corner):
        return False
    named_rows = all(number(cell) is None for cell in column)
    return _is_monotone(labels) and (_is_monotone(column) or (named_rows and not corner))


def heads_an_index(names: list[str], body: list[Row], ndim: int) -> bool:
    if len(names) == ndim + 1 and names[0]:
        return False
    column = [row.cells[0] for row in body]
    by_name = names[0].lower() in INDEX_NAMES or all(number(cell) is None for cell in column)
    labels_the_rest = (
        all(number(name) is not None for name in names[1:])
        or role_of(re.split(r"[\\/]", names[0])[0]) is not None
    )
    return by_name or (labels_the_rest and _is_monotone(column))


def is_label(first: Row, cells: list[str], rest: list[Row], header: bool | None) -> bool:
    if not _counts(cells) or header is False:
        return False
    whole = all(cell.lstrip("+-").isdigit() for row in rest for cell in row.cells)
    if whole and header is None and len(rest[0].cells) > 3:
        raise ValueError(
            f"line {first.line} is ambiguous: {', '.join(cells[:3])}, … could be labels or values. "
            "Pass header=true to drop them, or header=false to keep them"
        )
    return header or not whole


def commented_names(remarks: dict[int, str], first: Row, ndim: int) -> list[str] | None:
    """The columns as a comment above them names them: "# y x u", or COMSOL's "% x y u (1)"."""
    for text in [text for line, text in remarks.items() if line < first.line][::-1][:4]:
        text = re.sub(r"(?i)^(columns?|variables|fields?)\s*[:=]\s*|\s+type$", "", text)
        text = re.sub(
            r"\s*(\([^)]*\)|\[[^]]*\])|\s*@\s*(\S+=\S+?)(?=[\s,;]|$)",
            lambda m: f"@{m[2]}" * bool(m[2]),
            text,
        )
        names = [name.strip("\"'") for name in re.split(r"[\s,;|]+", text) if name]
        fits = names_points(names, ndim) or names_numbers(names, ndim)
        if fits and len(names) == len(first.cells):
            return names
    return None


def names_numbers(names: list[str], ndim: int) -> bool:
    """Whether the columns are named for arguments that take a number for each sample."""
    return bool(
        {"alpha", "s", "nu", "u0" if ndim == 1 else "nu"} & {name.lower() for name in names}
    ) and (ndim < 2 or len(names) <= 5)
