"""Seeds, data volume, retained modes, order grid and learning rate."""

from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import error_curves, versus

COST = "4 hours, or 25 minutes for the seeds and rates"
_QUICK = {
    "seed=0": "9.49",
    "seed=1": "9.70",
    "seed=2": "9.84",
    "optimizer.lr=1e-3": "9.50",
    "optimizer.lr=3e-3": "10.16",
}
PUBLISHED = {
    **_QUICK,
    **{f"model=fno seed={seed}": "21.7 to 22.7" for seed in range(3)},
    **{"data.fields=16": "11.29", "data.fields=32": "10.06", "data.fields=64": "9.89"},
    **{"model.modes=6": "9.36", "model.modes=8": "9.25"},
    **{"data.order_grid=3": "10.26", "data.order_grid=5": "9.89"},
}


def run(bench: Bench) -> Outcome:
    records = {}
    for setting in bench.pick(PUBLISHED, _QUICK):
        done = bench.train(setting, *setting.split(), *bench.steps(1000), experiment="robustness")
        records[setting] = done.record
    error_curves(bench.out / "errors.png", records)
    source = "Published: the paper's, at 129² and 3,000 steps, with seeds of its own."
    return Outcome([versus("FrFNO with one setting changed", records, PUBLISHED, source)])
