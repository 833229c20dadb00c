"""Ours: what a network adds to two grids, on the paper's fields and on a formula."""

from frfno.evaluation.tables import Table, figure
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import conditions, error_curves, finest, minutes, steps

COST = "25 minutes"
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
    for name, model in _RUNS:
        budget = bench.pick(
            (*_COMMON, *_BUDGETS[name]), (*_COMMON, *_BUDGETS[name]), ("model.trunk=8",)
        )
        if name in chosen:
            settings = f"model={model}", *_PROBLEMS[name], *budget
            bench.train(f"{name}_{model}", *settings, experiment="accurate")
        if record := bench.stored(f"{name}_{model}"):
            errors = (
                figure(finest(record, key)) for key in ("rel_l2_percent", "base_rel_l2_percent")
            )
            spent = minutes(record, "label_seconds"), minutes(record)
            rows.append([name, model, *errors, steps(record), *spent])
    bench.require(rows)
    error_curves(bench.out / "errors.png", bench.records)
    header = [
        "",
        "model",
        "error, %",
        "its base field alone",
        "steps",
        "labels, min",
        "training, min",
    ]
    note = f"The formula is Burgers' with a logistic term. {conditions(bench.records)}"
    return Outcome([Table("A network on two grids, at 129²", header, rows, note)])
