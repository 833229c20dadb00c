"""From the bytes of a text file to rows of cells, however it was saved."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

LARGEST_FILE = 2**29  # bytes

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}
)
# Fortran writes exponents with D, and drops the letter from those of three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[ed]([+-]?\d+)|(?<=\d)([+-]\d{3}))?",
    re.IGNORECASE | re.ASCII,
)
_COMMENT = re.compile(r"^\s*\"?(?:[#%!]|//).*|\s(?:[#!]|//|%\s).*")
_SPREADSHEET_ERROR = re.compile(r"\s*\"?#(N/A|NUM!|DIV/0!|VALUE!|REF!|NAME\?)")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(_NUMBER.fullmatch(cell) is not None for cell in self.cells)


def number(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def bounded(path: Path) -> bytes:
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is over the limit of {LARGEST_FILE:,} bytes of text: use .npy")
    return path.read_bytes()


def comments(data: bytes) -> dict[int, str]:
    """Whole lines of comment near the top, by their numbers and without their marks."""
    lines = re.split(r"\r\n|\r|\n", decode(data).translate(_LOOKALIKES), maxsplit=200)[:200]
    found = {i: re.match(r"\s*(?:[#%!]+|//)\s*(.*)", line) for i, line in enumerate(lines, 1)}
    return {i: match[1].strip() for i, match in found.items() if match}


def decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > len(data[:4096]) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, so a wrong guess can only garble a title.
        return data.decode("cp1252", "replace")


def rows(data: bytes, ndim: int | None = None) -> list[Row]:
    """The lines that are neither blank nor comments, split at the file's delimiter."""
    text = decode(data).translate(_LOOKALIKES).rstrip("\0")
    if "\0" in text:
        raise ValueError(
            "it is not text, nor a NumPy, MATLAB, HDF5 or NetCDF file; pickles are never loaded"
        )
    lines = {}
    for index, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        kept = line if _SPREADSHEET_ERROR.match(line) else _COMMENT.sub("", line)
        if kept.strip():
            lines[index] = kept
    # Titles may hold any punctuation, so only lines without words choose the delimiter.
    wordless = [line for line in lines.values() if not re.search(r"[^\W\d_]{2}", line)]
    delimiter = _delimiter(wordless or list(lines.values())[-1:])
    if ndim is not None and _is_one_column(wordless, ndim):
        delimiter = ";"
    return [Row(index, _split(line, delimiter, index)) for index, line in lines.items()]


def _is_one_column(lines: list[str], ndim: int) -> bool:
    """Whether lines such as "0,85" are numbers with a decimal comma, not pairs of whole ones."""
    if not lines or not all(
        re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", x) for x in lines
    ):
        return False
    heads = [line.partition(",")[0] for line in lines]
    return ndim != 1 or len(set(heads)) < len(heads)


def _delimiter(lines: list[str]) -> str:
    def most(test: re.Pattern[str]) -> bool:
        return 2 * sum(test.search(line.strip()) is not None for line in lines) > len(lines)

    for mark in ";|":
        if most(re.compile(re.escape(mark))):
            return mark
    # Blanks between two values separate them; then any commas are decimal commas.
    if most(re.compile(r"[\d.\"]\s+[-+\d.\"]")):
        return "\t" if most(re.compile(r"^[^ ]*( *\t *[^ \t]*)+$")) else " "
    return ","


def _split(line: str, delimiter: str, index: int) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {index} cannot be split into cells ({error})") from error
    return [cell.strip().strip("\"'") for cell in cells]
