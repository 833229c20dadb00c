"""Grids with a header of their own: ESRI's ASCII rasters, and COMSOL's grid format."""

import re

import numpy as np

from frfno.files.text.cells import number
from frfno.labelled.description import SPACE, Description, Label, bare

Found = dict[str, tuple[np.ndarray, Description]]

_ESRI = re.compile(
    r"\s*(n(?:cols|rows)|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)\s*",
    re.IGNORECASE,
)


def read_export(text: str) -> Found | None:
    """The arrays by name, or None if the text is in neither format."""
    lines = text.strip().splitlines()
    if lines and _ESRI.fullmatch(lines[0]):
        return _esri(lines)
    marks = [re.sub(r"^%\s*", "%", line).strip(" ,;").lower() for line in lines[:200]]
    return _comsol(lines[marks.index("%grid") + 1 :]) if "%grid" in marks else None


def _numbers(lines: list[str], separators: str) -> np.ndarray:
    values = []
    for cell in (cell for line in lines for cell in re.split(separators, line) if cell):
        if (value := np.nan if cell.lower() == "nan" else number(cell)) is None:
            raise ValueError(f"it holds {cell[:40]!r} among its values: give a number")
        values.append(value)
    return np.array(values)


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if values.size != np.prod(shape, dtype=float) or min(shape) < 1:
        raise ValueError(
            f"it holds {values.size} values, but its header states a grid of "
            f"{' × '.join(map(str, shape))}: it is damaged or cut short"
        )
    return values.reshape(shape)


def _esri(lines: list[str]) -> Found:
    """The rows run from north to south."""
    header: dict[str, float] = {}
    while lines and (match := _ESRI.fullmatch(lines[0])):
        header[match[1].lower()] = float(_numbers([match[2]], r"\s+")[0])
        lines = lines[1:]
    try:
        shape = int(header["nrows"]), int(header["ncols"])
        values, labels = _shaped(_numbers(lines, r"\s+"), shape), []
        for axis, count in zip("yx", shape, strict=True):
            cell, corner = header.get(f"d{axis}") or header["cellsize"], f"{axis}llcorner" in header
            start = header[f"{axis}llcorner"] + cell / 2 if corner else header[f"{axis}llcenter"]
            labels.append(
                Label(axis, (start + cell * np.arange(count))[:: -1 if axis == "y" else 1])
            )
    except (KeyError, OverflowError) as error:
        raise ValueError(f"its ESRI header lacks a valid {error}: add it") from None
    values[values == header.get("nodata_value", -9999)] = np.nan
    return {"": (values, Description(tuple(labels), cells=corner))}


def _comsol(lines: list[str]) -> Found:
    """A line of coordinates for each axis, then blocks in which x runs fastest."""
    blocks: list[tuple[str, list[str]]] = [("", [])]
    for line in filter(str.strip, lines):
        if not line.startswith("%"):
            blocks[-1][1].append(line)
        elif blocks[-1][1] or blocks[-1][0].lower() == "data":
            blocks.append((line.strip("% ,;"), []))
    axes = [_numbers([line], r"[\s,;]+") for line in blocks[0][1]]
    if not 1 <= len(axes) <= len(SPACE):
        raise ValueError("its section Grid must have one line of coordinates for each axis")
    labels = tuple(Label(name, x) for name, x in zip(SPACE, axes, strict=False))[::-1]
    shape, filled = tuple(map(len, axes))[::-1], [block for block in blocks[1:] if block[1]]
    names = [bare(title) for title, _ in filled]
    return {
        (name if names.count(name) == 1 else title): (
            _shaped(_numbers(rows, r"[\s,;]+"), shape),
            Description(labels),
        )
        for name, (title, rows) in zip(names, filled, strict=True)
    }
