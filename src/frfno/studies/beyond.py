"""Ours: FrFNO and FNO on an operator and on a memory that the paper did not try."""

from frfno.evaluation.tables import Table
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import by_grid, conditions, error_curves, minutes, steps

COST = "8 minutes"
_PROBLEMS = {
    "disc": (
        "equation.operator=integral",
        "equation.region='(x - 0.5)**2 + (y - 0.5)**2 < 0.23'",
    ),
    "wave": (
        "data.alpha=[1.2,1.8]",
        "data.initial.mean=null",
        "data.initial.deviation=0.5",
        "equation.horizon=0.15",
    ),
}
_BUDGET = "labels.nodes=65", "labels.truth_nodes=129", "labels.checks=2", "data.samples=256"
_BUDGET_TOO = "data.batch_size=32", "data.validation_samples=4", "trainer.max_steps=1000"


def run(bench: Bench) -> Outcome:
    budget, rows = bench.pick((*_BUDGET, *_BUDGET_TOO), (*_BUDGET, *_BUDGET_TOO), ()), []
    for name in bench.chosen(list(_PROBLEMS)):
        for model in "frfno", "fno":
            settings = f"model={model}", "equation=allen_cahn", "labels=accurate", *_PROBLEMS[name]
            record = bench.train(f"{name}_{model}", *settings, *budget).record
            base = by_grid(record, "base_rel_l2_percent") * (model == "frfno")
            grids = " / ".join(record["rel_l2_percent"])
            rows.append([name, model, grids, by_grid(record), base, steps(record), minutes(record)])
    error_curves(bench.out / "errors.png", bench.records)
    header = ["", "model", "nodes", "error, %", "the base field alone", "steps", "training, min"]
    note = f"Trained at 17² on 256 samples, in batches of 32. {conditions(bench.records)}"
    return Outcome([Table("Allen-Cahn in a disc, and as a diffusion-wave", header, rows, note)])
