"""Ours: what a network adds to two grids, on the paper's fields and on a formula."""

from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.tables import Table, figure
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import conditions, error_curves, finest, minutes, steps
from frfno.surrogate.two_grid import two_grid_base

COST = "10 minutes"
_COMMON = "labels.shock_s=0", "labels.checks=0", "data.validation_samples=8", "labels.tol=2e-3"
_PROBLEMS = {
    "burgers": ("equation=burgers",),
    "formula": (
        "equation=formula",
        "equation.terms='-6*u*dx(u) + 4*u*(1 - u)'",
        "data.s=[0.5,0.7]",
        "data.alpha=[0.7,0.9]",
    ),
}
_BUDGETS = {
    "burgers": ("data.samples=768", "trainer.max_steps=3500", "resolution.evaluate=[129]"),
    "formula": ("data.samples=192", "trainer.max_steps=1000", "resolution.evaluate=[129]"),
}
_RUNS = ("burgers", "two_grid"), ("formula", "two_grid"), ("formula", "two_level")


def run(bench: Bench) -> Outcome:
    rows, chosen = [], bench.chosen(list(_PROBLEMS))
    alone = dict(bench.earlier.get("two_grids_percent", {}))
    for name, model in _RUNS:
        budget = bench.pick(
            (*_COMMON, *_BUDGETS[name]), (*_COMMON, *_BUDGETS[name]), ("model.trunk=8",)
        )
        if name in chosen:
            settings = f"model={model}", *_PROBLEMS[name], *budget
            bench.train(f"{name}_{model}", *settings, experiment="accurate")
            problem, truth = (
                bench.plan(*settings, experiment="accurate").evaluation("test")[-1].level(-1)
            )
            u = two_grid_base(problem, bench.pick(32, 32, 8))[:, : truth.shape[1]]
            alone[name] = 100 * float(relative_l2(u, truth).mean())
        if record := bench.stored(f"{name}_{model}"):
            errors = figure(finest(record)), figure(alone[name])
            spent = minutes(record, "label_seconds"), minutes(record)
            rows.append([name, model, *errors, steps(record), *spent])
    bench.require(rows)
    error_curves(bench.out / "errors.png", bench.records)
    header = [
        "",
        "model",
        "error, %",
        "two grids alone",
        "steps",
        "labels, min",
        "training, min",
    ]
    note = f"The formula is Burgers' with a logistic term. {conditions(bench.records)}"
    return Outcome(
        [Table("A network on two grids, at 129²", header, rows, note)], {"two_grids_percent": alone}
    )
