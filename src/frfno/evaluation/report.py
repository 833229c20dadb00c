"""A summary of a folder of runs: mean and spread over seeds for each setting."""

import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from frfno.evaluation import figures
from frfno.evaluation.record import read_metrics
from frfno.evaluation.run_folder import CONFIG, FAILURE, METRICS, decisive, read_config
from frfno.evaluation.tables import Table, figure
from frfno.files.storage import write_bytes
from frfno.settings.run import upgraded

# Keys that name a whole group of settings, so that what follows from them needs no mention.
_LEADING = ("equation.name", "model.name", "ablation", "labels.kind")


@dataclass
class Setting:
    values: dict[str, Any]
    seeds: list[Any] = field(default_factory=list)
    errors: dict[str, list[float]] = field(default_factory=dict)  # by grid, one per finished run
    troubles: list[tuple[str, str, str]] = field(default_factory=list)  # folder, status, detail


def collect(root: Path) -> list[Setting]:
    """Every run under `root`, grouped by all that affects its result except the seed."""
    found = [path.parent for name in (CONFIG, METRICS, FAILURE) for path in root.rglob(name)]
    folders = sorted({f for f in found if ".hydra" not in f.parts}, key=lambda f: (len(str(f)), f))
    if not folders:
        raise ValueError(f"runs={root} holds no runs: give a sweep's folder, or one above several")
    settings: dict[str, Setting] = {}
    for folder in folders:
        config, record, trouble = _inspect(folder)
        values = {key: value for key, value in decisive(config).items() if key != "seed"}
        setting = settings.setdefault(repr(sorted(values.items())), Setting(values))
        if record is None:
            setting.troubles.append((str(folder.relative_to(root)), *trouble))
            continue
        setting.seeds.append(config.get("seed"))
        for grid, error in record["rel_l2_percent"].items():
            setting.errors.setdefault(grid, []).append(error)
    return list(settings.values())


def _inspect(folder: Path) -> tuple[dict[str, Any], dict[str, Any] | None, tuple[str, str]]:
    config: dict[str, Any] = {}
    try:
        if (folder / CONFIG).is_file():
            config = upgraded(read_config(folder))
        if (folder / FAILURE).is_file():
            return config, None, ("failed", (folder / FAILURE).read_text(errors="replace").strip())
        if not (folder / METRICS).is_file():
            return config, None, ("unfinished", "still running, or stopped: resume it")
        record = read_metrics(folder / METRICS)
        return upgraded(record["config"]), record, ("", "")
    except (ValueError, KeyError) as error:
        return config, None, ("unreadable", str(error))


def names(settings: list[Setting]) -> list[str]:
    """For each setting, the keys that tell it from the others."""
    known = [setting.values for setting in settings if setting.values]
    labels = []
    for values in (setting.values for setting in settings):
        leading = [k for k in _LEADING if any(other.get(k) != values.get(k) for other in known)]
        alike = [other for other in known if all(other.get(k) == values.get(k) for k in leading)]
        others = [k for k in values if any(other.get(k) != values[k] for other in alike)]
        keys = [key for key in leading + others or _LEADING[:2] if key in values]
        short = [key.removesuffix(".name").removesuffix(".kind") for key in keys]
        labels.append(" ".join(f"{s}={values[k]}" for s, k in zip(short, keys, strict=True)))
    return [label or "unknown" for label in labels]


def _spread(errors: list[float]) -> float | None:
    return statistics.stdev(errors) if len(errors) > 1 else None


def write_report(root: Path, out: Path) -> list[Table]:
    """Write report.md, report.csv and report.png into `out`, and return the tables."""
    settings = collect(root)
    named = list(zip(names(settings), settings, strict=True))
    grids = sorted({g for s in settings for g in s.errors}, key=lambda g: int(g.partition("x")[0]))
    shown, exact = [], []
    for name, setting in named:
        start = [name, str(setting.values.get("labels.kind", "")), str(len(setting.seeds))]
        if setting.values.get("data.file"):
            start[1] = "file"
        start.append(str(len(setting.troubles)))
        cells, numbers = [], []
        for errors in (setting.errors.get(grid) for grid in grids):
            mean, spread = (statistics.fmean(errors), _spread(errors)) if errors else (None, None)
            cells.append(" ± ".join(figure(v) for v in (mean, spread) if v is not None))
            numbers += ["" if v is None else f"{v:.6g}" for v in (mean, spread)]
        shown.append(start + cells)
        exact.append([*start, *numbers, "; ".join(f"{f}: {s}" for f, s, _ in setting.troubles)])
    header = ["setting", "labels", "finished", "not finished"]
    title = "Relative L2 error in % by nodes per axis: mean ± standard deviation over seeds"
    tables = [Table(title, header + grids, shown)]
    if troubles := [[name, *trouble] for name, s in named for trouble in s.troubles]:
        tables.append(
            Table("Jobs without a result", ["setting", "folder", "status", "why"], troubles)
        )
    columns = [f"{kind}_{grid}" for grid in grids for kind in ("mean", "std")]
    write_bytes(out / "report.csv", Table("", [*header, *columns, "jobs"], exact).csv().encode())
    write_bytes(out / "report.md", "\n".join(table.markdown() for table in tables).encode())

    with figures.canvas(out / "report.png", size=(7.5, 4.5)) as ((axes,),):
        for name, setting in named:
            if runs := [setting.errors[grid] for grid in grids if grid in setting.errors]:
                where = [i for i, grid in enumerate(grids) if grid in setting.errors]
                means, bars = list(map(statistics.fmean, runs)), [_spread(e) or 0 for e in runs]
                label = name.replace("$", r"\$")[:100]
                axes.errorbar(where, means, bars, marker="o", capsize=3, label=label)
        axes.set_xticks(range(len(grids)), grids)
        axes.set(xlabel="nodes per axis", ylabel="relative L2 error (%)")
        if grids:
            axes.set_yscale("log")
            axes.legend(fontsize=7)
    return tables
