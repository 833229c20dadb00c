"""T = 0.06 in one shot, against four autoregressive steps of a model of T = 0.015."""

from frfno.evaluation.tables import Table
from frfno.studies import main
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import MODELS, RERUN, by_grid, error_curves, versus

COST = "6 hours, or an hour; and the runs of main"
PUBLISHED = {
    "frfno": "2.52 / 7.99 / 9.76",
    "fno": "3.51 / 25.5 / 29.4",
    "pino": "3.55 / 18.8 / 23.2",
    "pdno": "3.19 / 11.9 / 14.2",
    "cno": "3.89 / 14.2 / 16.3",
    "deeponet": "28.5 / 29.2 / 29.8",
    "unet": "5.68 / 125 / 160",
}


def run(bench: Bench) -> Outcome:
    for model in bench.chosen(MODELS):
        settings = f"model={model}", *bench.steps(2000)
        bench.train(f"{model}_long", *settings, experiment="long_horizon")
        if model in bench.pick(MODELS, MODELS[:2]):
            bench.evaluate(f"{model}_rollout", main.train(bench, model), "evaluation.rollout=4")
    records = {model: record for model in MODELS if (record := bench.stored(f"{model}_long"))}
    bench.require(records)
    rows = [
        [model, by_grid(record), by_grid(rolled, "rollout_rel_l2_percent")]
        for model, record in records.items()
        if (rolled := bench.stored(f"{model}_rollout"))
    ]
    error_curves(bench.out / "errors.png", records)
    note = "The rollout uses the models of the main study. In the rerun it gives 38 % or more."
    rollout = Table("One shot against rollout", ["", "one shot, %", "rollout, %"], rows, note)
    return Outcome([versus("Burgers, T = 0.06", records, PUBLISHED, RERUN), rollout])
