"""Seven models on Burgers at three grids, with phase error and cross-correlation."""

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies.harness.bench import Bench, Outcome, Run
from frfno.studies.harness.comparison import MODELS, RERUN, by_grid, error_curves, finest, versus
from frfno.surrogate.loading import load

COST = "6 hours"
PUBLISHED = {
    "frfno": "1.69 / 7.50 / 9.06",
    "fno": "2.61 / 21.5 / 24.6",
    "pino": "2.80 / 15.6 / 17.9",
    "pdno": "2.27 / 9.95 / 15.0",
    "cno": "2.81 / 14.9 / 17.1",
    "deeponet": "41.2 / 41.7 / 42.1",
    "unet": "4.32 / 67.5 / 82.2",
}
_PAPER_DIAGNOSTICS = {"frfno": "0.807, 0.9954", "fno": "1.062, 0.9837"}


def train(bench: Bench, model: str) -> Run:
    """A model of the main table, which other studies reuse. Both budgets are the paper's."""
    return bench.train(model, f"model={model}", experiment="main")


def run(bench: Bench) -> Outcome:
    runs = {model: train(bench, model) for model in bench.chosen(MODELS)}
    records = {model: record for model in MODELS if (record := bench.stored(model))}
    bench.require(records)
    error_curves(bench.out / "errors.png", records)
    figures.phase(bench.out / "phase.png", records, bench.config().model.parameters["modes"])
    if runs:
        _snapshots(bench, runs)
    rows = [
        [
            model,
            f"{figure(finest(record, 'phase_error'))}, {finest(record, 'cross_correlation'):.4f}",
            _PAPER_DIAGNOSTICS.get(model, ""),
            " to ".join(map(figure, list(record["interval_percent"].values())[-1])),
        ]
        for model, record in records.items()
    ]
    header = ["", "phase error (rad), correlation", "the paper's", "95 % interval of the error"]
    base = by_grid(next(iter(records.values())), "base_rel_l2_percent")
    return Outcome(
        [
            versus(
                "Burgers, T = 0.015", records, PUBLISHED, f"{RERUN} The base field alone: {base} %."
            ),
            Table("On the finest grid", header, rows),
        ]
    )


def _snapshots(bench: Bench, runs: dict[str, Run]) -> None:
    """The first test case on the finest grid, by the models whose weights are at hand."""
    problem, truth = bench.plan(experiment="main").evaluation("test")[-1][:1].level(-1)
    fields = {"truth": truth[0, 0]}
    fields |= {model: load(done.folder).answer(problem)[0, 0] for model, done in runs.items()}
    name = "".join(f"_{model}" for model in runs if len(runs) < len(MODELS))
    columns = min(4, len(fields) + 1)
    with figures.canvas(
        bench.out / f"snapshots{name}.png", len(fields) // columns + 1, columns, (3.4, 2.9)
    ) as grid:
        for axes, (title, field) in zip(grid.flat, fields.items(), strict=False):
            figures.image(axes, field, problem.grid, title, float(truth.abs().max()))
        for axes in grid.flat[len(fields) : -1]:
            axes.set_axis_off()
        figures.section(grid.flat[-1], fields, problem.grid)
