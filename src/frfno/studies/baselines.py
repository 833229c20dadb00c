"""What moves the errors of FNO, PINO and PDNO on grids finer than they were trained on."""

import math
from collections.abc import Callable, Sequence

import torch

from frfno.data.labels import Labels
from frfno.equations.problem import Fields, Problem
from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.tables import Table, figure
from frfno.networks.pdno import PDNO
from frfno.studies import main
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import RERUN, by_grid, conditions, error_curves, steps
from frfno.surrogate.loading import load

COST = "6 hours, or 4"
_SEEDS = [f"seed={seed}" for seed in range(4)]
_SETTINGS = {
    "fno": [*_SEEDS, "optimizer.weight_decay=0"],
    "pino": [""],
    "pdno": ["trainer.precision=32-true", "trainer.precision=bf16-mixed"],
}


def run(bench: Bench) -> Outcome:
    tests = bench.plan(experiment="main").evaluation("test")
    records, rows = {}, []
    for model in bench.chosen(list(_SETTINGS)):
        for setting in _SETTINGS[model]:
            name = f"{model} {setting}".strip()
            budget = bench.steps(1500) if setting in _SEEDS else []
            done = bench.train(name, *f"model={name}".split(), *budget, experiment="main")
            records[name], surrogate = done.record, load(done.folder)
            raw, held = _errors(surrogate, tests), ""
            if isinstance(network := surrogate.operator.network, PDNO):
                _hold_symbols(network, done.record["config"]["resolution"]["train"])
                held = _errors(surrogate.answer, tests)
            published = main.PUBLISHED[model]
            rows.append([name, by_grid(done.record), raw, held, published, steps(done.record)])
    error_curves(bench.out / "errors.png", records)
    grids = " / ".join(done.record["rel_l2_percent"])
    header = ["", f"% at {grids}", "own walls", "symbol held", "published", "steps"]
    note = (
        f"{conditions(records)} Own walls: the network's values there, as the paper scores them, "
        "and not zero. Symbol held: constant in |k| beyond the training grid's largest wavenumber. "
        f"{RERUN}"
    )
    return Outcome([Table("The spectral baselines, one change at a time", header, rows, note)])


@torch.no_grad()
def _errors(predict: Callable[[Problem], Fields], tests: Sequence[Labels]) -> str:
    """The mean error on each grid, in per cent."""

    def error(case: Labels) -> float:
        problem, truth = case.level(-1)
        u = predict(problem.to(torch.device("cpu"), torch.float32))  # where `load` puts a model
        return 100 * float(relative_l2(u, truth.cpu()))

    return " / ".join(
        figure(sum(error(test[i : i + 1]) for i in range(len(test))) / len(test)) for test in tests
    )


def _hold_symbols(network: PDNO, nodes: int) -> None:
    """Cap the symbols' first input, log(1 + |k|), at the corner of a grid's spectrum."""
    cap = math.log1p(math.sqrt(2) * (nodes // 2))
    for symbol in network.symbols:
        symbol.register_forward_pre_hook(
            lambda _, x: torch.cat([x[0][..., :1].clamp(max=cap), x[0][..., 1:]], -1)
        )
