"""Tables that set runs beside the published figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies.harness.bench import Record

MODELS = ("frfno", "fno", "pino", "pdno", "cno", "deeponet", "unet")
RERUN = "Published: the author's rerun in the repository Derek2021Pang/FrFNO, at 8,000 steps."


def by_grid(record: Record, key: str = "rel_l2_percent") -> str:
    return " / ".join(map(figure, record[key].values()))


def finest(record: Record, key: str = "rel_l2_percent") -> float:
    return list(record[key].values())[-1]


def machine(hardware: Mapping[str, Any]) -> str:
    on_cpu = hardware["device"] == "cpu"
    return f"{hardware['threads']} thread(s) of {hardware['cpu']}" if on_cpu else hardware["device"]


def conditions(records: Mapping[str, Record]) -> str:
    """The truth, seeds and hardware that a table's runs share."""

    runs = list(records.values())
    least, *more = sorted({len(run["orders"]["s"]) for run in runs})
    count = f"{least} to {more[-1]}" if more else least
    return (
        f"Mean relative L2 error of {count} "
        f"{runs[0]['split']} cases against {_joined([r['labels'] for r in runs])} labels; "
        f"{seeds_and_machines(records)}"
    )


def seeds_and_machines(records: Mapping[str, Record]) -> str:
    seeds = _joined([run["seed"] for run in records.values()])
    machines = _joined([machine(run["hardware"]) for run in records.values()])
    return f"seed {seeds}; trained on {machines}."


def _joined(values: list[object]) -> str:
    return ", ".join(map(str, dict.fromkeys(values)))


def versus(
    title: str, records: Mapping[str, Record], published: Mapping[str, str], source: str
) -> Table:
    """One row per run: its errors on all grids, the published ones, and its budget."""
    grids = " / ".join(next(iter(records.values()))["rel_l2_percent"])
    header = ["", f"ours, % at {grids}", "published, %", "steps", "training, min"]
    rows = [
        [name, by_grid(run), published.get(name, ""), steps(run), minutes(run)]
        for name, run in records.items()
    ]
    return Table(title, header, rows, f"{conditions(records)} {source}")


def steps(record: Record) -> str:
    precision = record["config"]["trainer"]["precision"]
    return str(record["budget"]["steps"]) + ("" if precision == "32-true" else f", {precision}")


def minutes(record: Record, *keys: str) -> str:
    return f"{sum(record['timings'][key] for key in keys or ['train_seconds']) / 60:.1f}"


def error_curves(path: Path, records: Mapping[str, Record]) -> None:
    """Error against the evaluation grid, with bootstrap intervals."""
    with figures.canvas(path, size=(6.5, 4.2)) as ((axes,),):
        for name, run in records.items():
            nodes = list(map(int, run["rel_l2_percent"]))
            (line,) = axes.loglog(nodes, list(run["rel_l2_percent"].values()), "o-", label=name)
            low, high = zip(*run["interval_percent"].values(), strict=True)
            axes.fill_between(nodes, low, high, color=line.get_color(), alpha=0.15)
        axes.set_xticks(nodes, list(map(str, nodes)))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="nodes per axis", ylabel="relative L2 error (%)")
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
