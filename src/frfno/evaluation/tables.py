"""One table, as terminal text, Markdown or CSV. Cells are text and stay text in each."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def show(self) -> None:
        table = RichTable(box=box.SIMPLE_HEAD)
        for name in self.header:
            table.add_column(Text(name), overflow="fold")
        for row in self.rows:
            table.add_row(*(Text(_printable(cell)) for cell in row))
        console = Console()
        console = console if console.is_terminal else Console(width=200)
        console.print(Text(_printable(self.title), style="bold"), table, Text(self.note), sep="\n")

    def markdown(self) -> str:
        lines = [list(map(_escaped, row)) for row in (self.header, *self.rows)]
        lines.insert(1, ["---"] * len(self.header))
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return (
            "\n\n".join(filter(None, [f"**{_escaped(self.title)}**", body, _escaped(self.note)]))
            + "\n"
        )

    def csv(self) -> str:
        buffer = io.StringIO()
        csv.writer(buffer).writerows([list(map(_inert, row)) for row in (self.header, *self.rows)])
        return buffer.getvalue()


def _printable(cell: str) -> str:
    return "".join(c if c.isprintable() else " " for c in cell)


def _escaped(cell: str) -> str:
    text = _printable(cell).replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"([\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)


def _inert(cell: str) -> str:
    """Keep a spreadsheet from taking a cell for a formula."""
    is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell)
    return f"'{cell}" if cell.startswith(tuple("=+-@\t\r")) and not is_number else cell


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def run_table(record: Mapping[str, Any]) -> Table:
    """The errors of one run on each grid."""
    columns = {"rel_l2_percent": "error %", "worst_percent": "worst %"}
    if "base_rel_l2_percent" in record:
        columns["base_rel_l2_percent"] = "base field alone %"
    for key in record:
        if key.endswith("_rel_l2_percent") and key not in columns:
            columns[key] = f"{key.removesuffix('_rel_l2_percent')} %"
    if "rollout_steps" in record:
        columns["rollout_rel_l2_percent"] = f"rollout to {record['rollout_steps']}T %"
    columns["phase_error"] = "phase error rad"
    rows = []
    for grid, (low, high) in record["interval_percent"].items():
        error, *others = (figure(record[key][grid]) for key in columns)
        interval = f"{figure(low)} to {figure(high)}"
        rows.append([grid, error, interval, *others, f"{record['cross_correlation'][grid]:.5f}"])
    first, *rest = columns.values()
    knockout = "" if record["ablation"] == "none" else f" ({record['ablation']})"
    title = (
        f"{record['model']}{knockout} on {record['equation']['name']}: relative L2 error of "
        f"{len(record['orders']['s'])} {record['split']} cases against {record['labels']} labels"
    )
    header = ["nodes", first, "95 % interval", *rest, "correlation"]
    return Table(title, header, rows, label_note(record.get("label_error_percent")))


def label_note(error: Mapping[str, float] | None) -> str:
    if not error:
        return ""
    return (
        f"The training labels' own error is about {figure(error['mean'])} % (at most "
        f"{figure(error['max'])} %), from {error['samples']} of them solved twice as finely."
    )


def scalars(record: Mapping[str, Any]) -> dict[str, float]:
    """The errors of one run, under the names that loggers get."""
    return {
        f"{record['split']}/{name}/{grid}": value
        for name, by_grid in record.items()
        if name.endswith("rel_l2_percent") or name in ("phase_error", "cross_correlation")
        for grid, value in by_grid.items()
    }
