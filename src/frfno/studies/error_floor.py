"""Theory test 1: the error levels off as the grid is refined, against one frozen truth."""

import numpy as np

from frfno.data.labels import Labels
from frfno.evaluation import figures
from frfno.evaluation.metrics import bootstrap_interval
from frfno.evaluation.scoring import errors
from frfno.evaluation.tables import Table, figure
from frfno.studies import main
from frfno.studies.harness.bench import Bench, Outcome, Run
from frfno.surrogate.loading import load

COST = "3 hours for the 513² truth, or 15 minutes for 257²; and two runs of main"
PUBLISHED = {
    "frfno": "33.1 / 12.5 / 10.4 / 10.0; -0.32 [-0.64, 0.11]",
    "fno": "33.1 / 20.0 / 20.3 / 21.1; 0.72 [0.40, 1.04]",
}


def shared_truth(bench: Bench) -> Labels:
    """The test set by the paper's scheme on one fine grid."""
    return bench.plan(f"resolution.evaluate=[{bench.pick(513, 257, 65)}]").evaluation("test")[0]


def floor_errors(done: Run, truth: Labels, nodes: int) -> np.ndarray:
    """Per-sample errors in per cent, with inputs and truth sampled at the nodes of a grid."""
    return (
        100 * errors(load(done.folder), truth.sampled(truth.problem.equation.grid(nodes))).numpy()
    )


def with_interval(values: np.ndarray) -> str:
    return f"{values.mean():.2f} [{', '.join(f'{v:.2f}' for v in bootstrap_interval(values))}]"


def run(bench: Bench) -> Outcome:
    truth, grids = shared_truth(bench), bench.pick([17, 65, 129, 257], [17, 65, 129, 257], [17, 65])
    runs = {model: main.train(bench, model) for model in bench.chosen(list(PUBLISHED))}
    found = {m: np.stack([floor_errors(done, truth, n) for n in grids]) for m, done in runs.items()}
    with figures.canvas(bench.out / "floor.png") as ((axes,),):
        for model, values in found.items():
            axes.plot(list(map(str, grids)), values.mean(1), "o-", label=model)
        axes.set(xlabel="nodes per axis", ylabel="relative L2 error (%)", ylim=(0, None))
        axes.legend()
    rows = [
        [model, " / ".join(map(figure, v.mean(1))), with_interval(v[-1] - v[-2]), PUBLISHED[model]]
        for model, v in found.items()
    ]
    header = ["", f"% at {' / '.join(map(str, grids))}", "last increment [95 %]", "the paper's"]
    note = (
        f"{len(truth)} test cases; the paper's scheme at {truth.problem.grid.shape[0]}², sampled "
        "at the nodes; the models of the main study. The interval is a paired bootstrap. The "
        "paper's 33 % at 17² comes from a block average that is half a cell off centre."
    )
    kept = {"grids": grids, "per_sample_percent": {m: v.tolist() for m, v in found.items()}}
    return Outcome([Table("Error against one frozen truth", header, rows, note)], kept)
