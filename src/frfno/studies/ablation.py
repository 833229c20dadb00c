"""FrFNO with one part knocked out, at both horizons."""

from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import error_curves, versus

COST = "2.5 hours, or 1 hour for the short horizon"
SHORT = {
    "none": "2.48 / 7.88 / 9.88",
    "no_base": "4.10 / 16.9 / 21.3",
    "no_dynfrac": "2.56 / 8.12 / 10.4",
    "no_neighbors": "2.51 / 7.16 / 9.43",
}
LONG = {
    "none": "5.09 / 20.1 / 22.7",
    "no_base": "4.52 / 29.1 / 35.0",
    "no_dynfrac": "5.35 / 23.1 / 25.3",
    "no_neighbors": "5.20 / 23.9 / 26.4",
}


def run(bench: Bench) -> Outcome:
    budget = bench.pick(["trainer.max_steps=5000", "data.test_samples=32"], [])
    horizons = [
        ("0.015", [], SHORT, "the author's rerun"),
        ("0.06", budget, LONG, "the paper's table"),
    ]
    tables = []
    for horizon, settings, published, source in bench.pick(horizons, horizons[:1], horizons):
        arguments = f"equation.horizon={horizon}", *settings
        records = {
            name: bench.train(
                f"{name}_{horizon}", f"ablation={name}", *arguments, experiment="ablation"
            ).record
            for name in bench.chosen(list(published))
        }
        error_curves(bench.out / f"errors_{horizon}.png", records)
        tables.append(
            versus(f"Knockouts at T = {horizon}", records, published, f"Published: {source}.")
        )
    return Outcome(tables)
