"""The solver's true error against the tolerance asked for, on seeded problems."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from frfno.evaluation import figures
from frfno.evaluation.record import hardware
from frfno.evaluation.tables import Table, figure
from frfno.solver.api import solve
from frfno.solver.report import AccuracyWarning
from frfno.studies.harness import known_memories, known_solutions
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import machine

COST = "4 minutes"


@dataclass(frozen=True)
class Trial:
    seed: int
    family: str
    tol: float
    error: float
    estimate: float
    steps: int
    seconds: float
    warned: bool


def trial(seed: int, families: Sequence[Any] = known_solutions.FAMILIES) -> Trial:
    """Every other problem with a tolerance above 1e-4 is posed in float32."""
    family, case, tol = known_solutions.drawn(seed, families)
    single = tol > 1e-4 and seed // len(families) % 2
    given = case.equation, case.u0.astype("f4" if single else "f8"), case.nu, case.alpha, case.s
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"full_output": True, "check_grid": False, **case.options}
        u, info = solve(*given, tol=tol, snapshots=case.snapshots, **options)
    seconds, warned = (
        time.perf_counter() - start,
        any(w.category is AccuracyWarning for w in caught),
    )
    return Trial(
        seed, family, tol, case.error(u), float(info.error[0]), int(info.steps[0]), seconds, warned
    )


def run(bench: Bench) -> Outcome:
    count = bench.pick(360, 360, 4)
    first = count * bench.config().seed
    trials = [trial(seed) for seed in range(first, first + count)]
    further = known_solutions.FURTHER, known_solutions.OPERATORS, known_memories.FAMILIES
    for group, each in zip(further, (count // 6, count // 6, count // 10), strict=True):
        trials += [trial(seed, group) for seed in range(first, first + each * len(group))]
    families = {t.family: [u for u in trials if u.family == t.family] for t in trials}
    with figures.canvas(bench.out / "tolerance.png", size=(6, 4.6)) as ((axes,),):
        for name, own in families.items():
            points = [(t.tol, max(t.error, 1e-11)) for t in own]
            axes.loglog(*zip(*points, strict=True), ".", label=name)
        if warned := [(t.tol, t.error) for t in trials if t.warned]:
            axes.loglog(*zip(*warned, strict=True), "kx", label="warned")
        axes.loglog([1e-6, 1e-2], [1e-6, 1e-2], "k-", linewidth=0.8, label="error = tol")
        axes.set(xlabel="tol", ylabel="true error at the worst snapshot (at least 1e-11)")
        axes.legend(fontsize=6, loc="upper left", ncols=2)
    rows = [_row(name, own) for name, own in (families | {"all": trials}).items()]
    header = ["truth", "problems", "warned", "silent and over 2 tol", "error / tol: median"]
    header += ["largest", "steps: median", "most", "seconds: median", "most"]
    note = f"Seeds from {first}, on {machine(hardware(torch.device('cpu')))}."
    table = Table("True error against the tolerance", header, rows, note)
    return Outcome([table], {"trials": [asdict(t) for t in trials]})


def _row(name: str, trials: list[Trial]) -> list[str]:
    ratios = [t.error / t.tol for t in trials]
    silent = sum(not (t.error <= 2 * t.tol or t.warned) for t in trials)
    cells = [name, str(len(trials)), str(sum(t.warned for t in trials)), str(silent)]
    for values in ratios, [t.steps for t in trials], [t.seconds for t in trials]:
        cells += [figure(float(np.median(values))), figure(max(values))]
    return cells
