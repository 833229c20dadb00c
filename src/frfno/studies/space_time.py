"""One model for all times up to T: FrFNO, FNO, and PINO at two residual weights."""

from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import error_curves, versus

COST = "5 hours, or 1 hour"
_RUNS = {
    "frfno": ("4.03 / 8.07 / 9.47", ["model=frfno"]),
    "fno": ("3.56 / 21.1 / 23.5", ["model=fno"]),
    "pino_0": ("3.36 / 25.2 / 28.6", ["model=fno"]),  # PINO without its residual is FNO
    "pino_0.5": ("22.7 / 30.3 / 38.1", ["model=pino", "loss.residual_weight=0.5"]),
}


def run(bench: Bench) -> Outcome:
    records = {
        name: bench.train(name, *_RUNS[name][1], *bench.steps(1500), experiment="space_time").record
        for name in bench.chosen(list(_RUNS))
    }
    error_curves(bench.out / "errors.png", records)
    published = {name: row[0] for name, row in _RUNS.items()}
    source = (
        "Ours are means over the five times, and PINO at weight 0 is the FNO run. "
        "Published: the paper's table."
    )
    return Outcome([versus("The space-time variant", records, published, source)])
