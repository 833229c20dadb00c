"""Ours: `frfno.load(equation).predict` beside a coarse solve, two grids and the network alone."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from frfno.equations.problem import Fields, Problem
from frfno.evaluation import figures
from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.record import hardware
from frfno.evaluation.tables import Table, figure
from frfno.solver import fast
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import machine
from frfno.studies.harness.strange import strange
from frfno.studies.harness.timing import interleaved
from frfno.surrogate.loading import load
from frfno.surrogate.routing import WARNED

COST = "15 minutes on an idle machine"
_SHIPPED = "burgers burgers_periodic diffusion fisher_kpp allen_cahn burgers_vector coupled"
_EQUATIONS = {name: (f"equation={name}",) for name in (*_SHIPPED.split(), "navier_stokes_2d")} | {
    "gray_scott": ("equation=gray_scott", "data.family=published"),
    "formula": ("equation=formula", "equation.terms='-u*dx(u) - u**3'"),
    "insulated": ("equation=burgers", "equation.walls=neumann"),
}


def fresh(bench: Bench, settings: tuple[str, ...], count: int, nodes: int) -> Problem:
    """Draws that nothing was trained or chosen on, of the wide family if the settings allow."""
    plan = bench.plan(*settings, experiment="wide")
    source, data = plan.wide if plan.wide_test else plan.distribution, plan.data
    orders = (data.wide.alpha, data.wide.s) if plan.wide_test else (data.alpha, data.s)
    grid = source.equation.grid(nodes - (source.equation.walls == "periodic"))
    return source.render(source.independent("fresh", count, *orders), grid).to("cpu", torch.float32)


def by_solver(problem: Problem, intervals: int | None = None) -> Fields:
    """In full; or on a coarse grid, and interpolated."""
    grid = problem.grid
    small = replace(grid, shape=tuple((intervals or a.intervals) + a.ends for a in grid.axes))
    posed = problem if intervals is None else problem.regridded(small)
    return small.resample(small.embed(fast.answer(posed, None).u[0]), grid)


def by_two_grids(problem: Problem, intervals: int) -> Fields:
    return problem.grid.embed(fast.answer(problem, intervals, checked=False).u[0])


def predicted(p: Problem) -> tuple[Fields, Tensor]:
    """With which samples are warned of."""
    with warnings.catch_warnings(action="ignore"):
        u, info = load(p.equation).predict(p.u0, p.nu, p.alpha, p.s, time=p.time, full_output=True)
    return u, torch.from_numpy(info.error.filled(0) > WARNED)


def run(bench: Bench) -> Outcome:
    count, nodes, coarse = bench.pick((24, 129, 32), (24, 129, 32), (2, 33, 8))
    rows, outside = dict(bench.earlier.get("rows", {})), dict(bench.earlier.get("outside", {}))
    for name in bench.chosen(list(_EQUATIONS)):
        problem = fresh(bench, _EQUATIONS[name], count, nodes)
        rows[name] = _row(problem, coarse)
        outside[name] = {}
        for i, kind in enumerate(list(strange(problem))[:: bench.pick(1, 1, 11)]):
            part = strange(problem[torch.arange(3 * i, 3 * i + 3) % count], i)[kind]
            u, warned = predicted(part)
            outside[name][kind] = [relative_l2(u, by_solver(part)).tolist(), warned.tolist()]
    bench.require(rows)
    with figures.canvas(bench.out / "errors.png", size=(6.5, 4)) as ((axes,),):
        for i, label in enumerate(("a coarse solve", "two grids", "the network", "predict")):
            own = {name: float(row[i]) for name, row in rows.items() if row[i]}
            axes.semilogx(list(own.values()), list(own), "o", label=label)
        axes.set(xlabel="mean error (%)")
        axes.legend(fontsize=8)
    header = [
        "",
        "a solve at 33²",
        "two grids from 33²",
        "the network alone",
        "predict",
        "its worst",
    ]
    header += ["warned", "its time, ms", "speed-up"]
    note = (
        f"Mean errors in per cent against the solver on the same grid, for {count} fresh draws of "
        "the wide family in one batch; Gray-Scott has its own fields. The speed-up is over that "
        f"solver without its grid check. Seed 0, on {machine(hardware(torch.device('cpu')))}."
    )
    first = Table(f"Fast answers at {nodes}²", header, [[k, *v] for k, v in rows.items()], note)
    return Outcome([first, _outside(outside)], {"rows": rows, "outside": outside})


def _row(problem: Problem, coarse: int) -> list[str]:
    found: dict[str, Fields] = {}

    def kept(name: str, work: Callable[[], Fields]) -> None:
        found[name] = work()

    model, (u, warned) = load(problem.equation), predicted(problem)
    work: dict[str, Callable[[], Fields]] = {
        "solver": partial(by_solver, problem),
        "predict": lambda: predicted(problem)[0],
    }
    times = interleaved({k: partial(kept, k, f) for k, f in work.items()}, 1, warm_up=False)
    network = model.answer(problem) if model.has_network else None
    answers = by_solver(problem, coarse), by_two_grids(problem, coarse), network, u
    errors = [None if v is None else 100 * relative_l2(v, found["solver"]) for v in answers]
    ours, theirs = times["predict"].median, times["solver"].median
    return [
        *("" if e is None else figure(float(e.mean())) for e in errors),
        figure(100 * float(relative_l2(u, found["solver"]).max())),
        str(int(warned.sum())),
        figure(1e3 * ours / len(u)),
        f"{theirs / ours:.1f}×",
    ]


def _outside(found: dict[str, dict[str, list[list[float]]]]) -> Table:
    kinds: dict[str, list[tuple[float, float]]] = {}
    for kind, pair in (item for own in found.values() for item in own.items()):
        kinds.setdefault(kind, []).extend(zip(*pair, strict=True))
    kinds["all"] = [case for cases in kinds.values() for case in cases]
    rows = [
        [
            kind,
            str(len(cases)),
            str(sum(map(bool, (warned for _, warned in cases)))),
            *(str(sum(e > limit and not warned for e, warned in cases)) for limit in (0.02, 0.05)),
            figure(100 * max((e for e, warned in cases if not warned), default=0.0)),
        ]
        for kind, cases in kinds.items()
    ]
    header = ["", "cases", "warned", "unwarned and over 2 % off", "over 5 %", "worst unwarned, %"]
    note = "The same draws of all those equations, with one thing changed."
    return Table("Outside the families", header, rows, note)
