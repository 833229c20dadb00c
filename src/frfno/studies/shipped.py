"""Ours: the shipped Duhamel weights, scored against accurate labels."""

import shutil

from frfno.evaluation.tables import Table, figure
from frfno.studies.breadth import PUBLISHED
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import by_grid, conditions, finest, minutes
from frfno.surrogate.loading import load, shipped

COST = "10 minutes"
_PAPER = {"burgers": 9.06} | {name: errors[0] for name, errors in PUBLISHED.items()}


def run(bench: Bench) -> Outcome:
    names = bench.chosen([name for name in _PAPER if name in shipped()])
    toy = bench.pick(
        [], [], ["data.test_samples=2", "evaluation.grids=1", "labels.truth_nodes=null"]
    )
    errors, cards = [], []
    for name in names:
        grids = ["resolution.evaluate=[33,65,129,257]"] * (name == "burgers")
        record = bench.evaluate(name, name, *grids, *toy)
        shutil.copyfile(bench.scratch(name) / "fields.png", bench.out / f"{name}.png")
        own = (record["label_error_percent"] or {}).get("mean")
        cells = by_grid(record), figure(finest(record, "worst_percent")), figure(own) if own else ""
        errors.append([name, " / ".join(record["rel_l2_percent"]), *cells, figure(_PAPER[name])])
        ranges, budget = load(name).ranges, record["budget"]
        spans = [
            " to ".join(dict.fromkeys(f"{end:.2g}" for end in ranges[key]))
            for key in ("alpha", "s", "amplitude", "nu_mean", "nu_contrast")
        ]
        sizes = [f"{budget[key]:,}" for key in ("parameters", "samples", "steps")]
        cards.append([name, *spans, *sizes, minutes(record, "label_seconds", "train_seconds")])
    first = [
        "",
        "nodes",
        "error, %",
        "worst case, finest grid",
        "labels' own error",
        "published FrFNO",
    ]
    second = [
        "",
        "α",
        "s",
        "RMS of u0",
        "mean ν",
        "max ν / min ν",
        "weights",
        "samples",
        "steps",
        "min",
    ]
    note = f"{conditions(bench.records)} The published errors are against the paper's own labels."
    return Outcome(
        [
            Table("Errors of the shipped weights", first, errors, note),
            Table("Trained ranges and budgets", second, cards, "Minutes are labels plus training."),
        ]
    )
