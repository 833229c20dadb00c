"""Ours: the shipped networks alone, on fresh draws."""

import shutil

import torch

from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.tables import Table, figure
from frfno.solver.api import propagate
from frfno.studies.breadth import PUBLISHED
from frfno.studies.harness.bench import Bench, Outcome, Record
from frfno.studies.harness.comparison import by_grid, conditions, finest
from frfno.surrogate.loading import load, shipped

COST = "15 minutes"
_PAPER = {"burgers": 9.06} | {name: errors[0] for name, errors in PUBLISHED.items()}


def run(bench: Bench) -> Outcome:
    names = [name for name in _PAPER if name in shipped()]
    for name in bench.chosen(names):
        common = _settings(bench, name)
        bench.evaluate(name, name, *common)
        if load(name).specialist is None:
            continue
        count = 2 if bench.budget == "toy" else 96 if name == "burgers" else 48
        wide = [*common, "data.test_family=wide", f"data.test_samples={count}"]
        grids = bench.config(f"equation={name}", *common).resolution.evaluate
        wide.append(f"resolution.evaluate={grids[-1:]}")
        bench.evaluate(f"{name}_wide", name, *wide)
        if name == "burgers":
            shutil.copyfile(bench.scratch("burgers_wide") / "fields.png", bench.out / "burgers.png")
    rows = []
    for name in (name for name in names if bench.stored(name)):
        new, other = (bench.stored(name + end) or {} for end in ("", "_wide"))
        published = " / ".join(new["rel_l2_percent"]), by_grid(new), figure(_PAPER[name])
        rows.append([name, *published, *(_spread(other) if other else [""] * 3)])
    header = ["", "nodes", "published, %", "the paper's FrFNO", "wide, %", "median", "worst"]
    note = (
        f"{conditions(bench.records)} The wide family is on the finest grid. The paper's errors "
        "are against its own labels."
    )
    tables = [Table("Errors of the shipped networks", header, rows, note), _ranges(names)]
    return Outcome(tables, {"faint_percent": _faint()})


def _settings(bench: Bench, name: str) -> list[str]:
    """Fresh draws, against a truth that is finer than the labels where it has fronts."""
    if bench.budget == "toy":
        return [
            "evaluation.split=fresh",
            "data.test_samples=2",
            "resolution.evaluate=[17]",
            "labels.truth_nodes=null",
        ]
    ring = load(name).equation.walls == "periodic"
    grids, truth = ("[32,64,128]", 128) if ring else ("[33,65,129]", 129)
    grids, truth = {"burgers": ("[33,65,129]", 257), "navier_stokes_3d": ("[12,16,24]", 48)}.get(
        name, (grids, truth)
    )
    count = {"burgers": 96, "navier_stokes_3d": 8}.get(name, 32)
    return [
        "evaluation.split=fresh",
        f"data.test_samples={count}",
        f"resolution.evaluate={grids}",
        f"labels.truth_nodes={truth}",
        "labels.tol=1e-3",
    ]


def _spread(record: Record) -> list[str]:
    errors = torch.tensor(finest(record, "per_sample_percent"))
    return [figure(float(value)) for value in (errors.mean(), errors.median(), errors.max())]


def _faint() -> float:
    """The distance in per cent from the base field, for a faint u₀ in a uniform ν."""
    model = load("two_level/burgers")
    x, y = model.equation.grid(129).coordinates(torch.zeros(()))
    u0 = 1e-5 * x * (1 - x) * y * (1 - y) * torch.sin(9 * x + 4 * y) * 16
    given = u0[None, None], 1.0, 0.8, 0.6
    return 100 * float(relative_l2(model.predict(*given), propagate("burgers", *given)))


def _ranges(names: list[str]) -> Table:
    rows = []
    for name in names:
        own = load(name).ranges
        orders = [" to ".join(f"{end:.2g}" for end in own[key]) for key in ("alpha", "s")]
        tops = [
            own.get(key, [0, 0])[1]
            for key in ("z", "c", "growth", "peak", "nu_extreme", "unseen_inside")
        ]
        rows.append([name, *orders, *(f"{top:.3g}" if top > 1e-5 else "" for top in tops)])
    header = ["", "α", "s", "z", "c", "t^α ρ", "largest u0", "log(ν / mean)", "unseen share of u0"]
    return Table("Trained ranges", header, rows, "A single number is the upper end.")
