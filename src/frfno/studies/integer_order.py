"""The order grid widened to α = s = 1, tested there and on orders uniform in [0.9, 1]."""

from frfno.studies.harness.bench import Bench, Outcome, Run
from frfno.studies.harness.comparison import MODELS, RERUN, error_curves, versus

COST = "6 hours, or 20 minutes"
PUBLISHED = {
    "frfno": "3.28 / 5.52 / 6.32",
    "fno": "6.16 / 42.6 / 50.4",
    "pino": "6.42 / 23.9 / 31.3",
    "pdno": "5.24 / 11.7 / 12.8",
    "cno": "5.37 / 11.3 / 12.5",
    "deeponet": "15.7 / 17.4 / 18.1",
    "unet": "13.6 / 175 / 217",
}
PAPER_NEAR = {
    "frfno": "2.88 / 5.78 / 6.78",
    "fno": "5.62 / 40.7 / 47.5",
    "pino": "4.97 / 19.3 / 25.9",
    "pdno": "4.33 / 9.63 / 10.9",
    "cno": "4.50 / 10.7 / 11.9",
    "deeponet": "17.9 / 18.6 / 19.5",
    "unet": "10.7 / 175 / 216",
}


def train(bench: Bench, model: str) -> Run:
    return bench.train(model, f"model={model}", *bench.steps(2000), experiment="integer_order")


def run(bench: Bench) -> Outcome:
    runs = {m: train(bench, m) for m in bench.chosen(MODELS, bench.pick(MODELS, MODELS[:2]))}
    exact = {model: done.record for model, done in runs.items()}
    band = "data.test_alpha=[0.9,1.0]", "data.test_s=[0.9,1.0]"
    near = {model: bench.evaluate(f"{model}_near", done, *band) for model, done in runs.items()}
    error_curves(bench.out / "errors.png", exact)
    return Outcome(
        [
            versus("Burgers at α = s = 1", exact, PUBLISHED, RERUN),
            versus("Orders uniform in [0.9, 1]", near, PAPER_NEAR, "Published: the paper's table."),
        ]
    )
