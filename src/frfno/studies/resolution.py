"""Ours: the warning of a coarse grid, against much finer solves of seeded problems."""

import time
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from frfno import equations
from frfno.evaluation import figures
from frfno.evaluation.record import hardware
from frfno.evaluation.tables import Table, figure
from frfno.operators import OPERATORS
from frfno.solver.api import solve
from frfno.solver.report import ResolutionWarning
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.cases import log_uniform
from frfno.studies.harness.comparison import machine

COST = "5 minutes"
_WRONG, _RIGHT = 0.02, 0.002
_FINER = {1: 8, 2: 4}
_EQUATIONS = "diffusion", "diffusion", "burgers", "allen_cahn"


@dataclass(frozen=True)
class Trial:
    seed: int
    operator: str
    ndim: int
    error: float
    estimate: float
    warned: bool
    seconds: float


def _feature(random: Generator, ndim: int, *, sharp: bool) -> str:
    """A bump or a patch, from a fraction of a coarse cell to a quarter of the box wide."""
    square = " + ".join(f"({x} - {random.uniform(0.3, 0.7):.4f})**2" for x in "xy"[:ndim])
    if sharp:
        return f"({square} < {log_uniform(random, 0.03, 0.25) ** 2:.6f})"
    return f"exp(-({square})/{log_uniform(random, 0.015, 0.25) ** 2:.6f})"


def trial(seed: int) -> Trial:
    random, ndim = np.random.default_rng(seed), 1 + (seed % 3 == 2)
    operator = list(OPERATORS)[seed // 3 % len(OPERATORS)]
    nodes = int(random.choice([33, 49, 65, 129] if ndim == 1 else [17, 25, 33]))
    alpha, s = min(random.uniform(0.5, 1.2), 1.0), min(random.uniform(0.6, 1.2), 1.0)
    options = {"skew": random.uniform(-1, 1)} if operator == "stable" else {}
    name, horizon = str(random.choice(_EQUATIONS)), log_uniform(random, 0.003, 0.1)
    equation = equations.equation(name, ndim=ndim, operator=operator, horizon=horizon, **options)
    mode, level = "*".join(f"sin(pi*{x})" for x in "xy"[:ndim]), log_uniform(random, 0.03, 1)
    u0, medium, source = (_feature(random, ndim, sharp=random.random() < 0.25) for _ in range(3))
    u0 = mode + f"*{u0}" * (random.random() < 0.7)
    nu = f"{level}" + f"*{log_uniform(random, 0.03, 10)}**{medium}" * (random.random() < 0.4)
    forcing = f"{0.5 / horizon**alpha}*{source}" if random.random() < 0.25 else None
    given: Any = equation, u0, nu, alpha, s
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u, info = solve(*given, forcing=forcing, nodes=nodes, full_output=True)
    factor = _FINER[ndim]
    truth = solve(*given, forcing=forcing, nodes=factor * (nodes - 1) + 1, check_grid=False)
    truth = truth[(slice(None, None, factor),) * ndim]
    error = float(np.linalg.norm(u - truth) / np.linalg.norm(truth))
    warned = any(w.category is ResolutionWarning for w in caught)
    seconds = time.perf_counter() - start
    return Trial(seed, operator, ndim, error, float(info.grid_error[0]), warned, seconds)


def run(bench: Bench) -> Outcome:
    count = bench.pick(300, 300, 2)
    first = count * bench.config().seed
    trials = [trial(seed) for seed in range(first, first + count)]
    groups = {name: [t for t in trials if t.operator == name] for name in OPERATORS}
    with figures.canvas(bench.out / "resolution.png", size=(5.5, 4.4)) as ((axes,),):
        for name, group in groups.items():
            points = [[max(getattr(t, k), 1e-6) for t in group] for k in ("error", "estimate")]
            axes.loglog(*points, ".", label=name)
        axes.loglog([1e-6, 1], [1e-6, 1], "k-", linewidth=0.8)
        axes.set(xlabel="error against a much finer solve", ylabel="info.grid_error")
        axes.legend(fontsize=8)
    groups |= {f"{n}-D": [t for t in trials if t.ndim == n] for n in _FINER} | {"all": trials}
    rows = [_row(name, group) for name, group in groups.items()]
    header = ["", "problems", "over 2 % off", "of those, warned", "under 0.2 %", "of those, warned"]
    note = (
        "Bumps, patches, layers and sources, on 33 to 129 nodes and on 17² to 33², against 8 and 4 "
        f"times the intervals. Seeds from {first}, on {machine(hardware(torch.device('cpu')))}."
    )
    table = Table("The warning of a coarse grid", [*header, "worst unwarned, %"], rows, note)
    return Outcome([table], {"trials": [asdict(t) for t in trials]})


def _row(name: str, trials: list[Trial]) -> list[str]:
    wrong = [t.warned for t in trials if t.error > _WRONG]
    right = [t.warned for t in trials if t.error < _RIGHT]
    worst = max((t.error for t in trials if not t.warned), default=0.0)
    counts = len(trials), len(wrong), sum(wrong), len(right), sum(right)
    return [name, *map(str, counts), figure(100 * worst)]
