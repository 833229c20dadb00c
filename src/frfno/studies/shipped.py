"""Ours: the shipped weights on fresh draws, beside the first release's; and their warnings."""

import shutil

import torch

from frfno.equations.problem import Problem
from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.tables import Table, figure
from frfno.solver.api import propagate
from frfno.studies.breadth import PUBLISHED
from frfno.studies.harness.bench import Bench, Outcome, Record
from frfno.studies.harness.comparison import by_grid, conditions, finest
from frfno.studies.harness.strange import solved, strange
from frfno.surrogate.judging import judged
from frfno.surrogate.loading import load, shipped

COST = "15 minutes"
_PAPER = {"burgers": 9.06} | {name: errors[0] for name, errors in PUBLISHED.items()}
_WRONG = 0.05


def run(bench: Bench) -> Outcome:
    names = [name for name in _PAPER if name in shipped()]
    shares = dict(bench.earlier.get("warned_percent", {}))
    warnings = bench.earlier.get("strange", [])
    for name in bench.chosen(names):
        common = _settings(bench, name)
        bench.evaluate(name, name, *common)
        bench.evaluate(f"{name}_duhamel", f"duhamel/{name}", *common)
        if (model := load(name)).specialist is None:
            continue
        count = 2 if bench.budget == "toy" else 96 if name == "burgers" else 48
        wide = [*common, "data.test_family=wide", f"data.test_samples={count}"]
        grids = bench.config(f"equation={name}", *common).resolution.evaluate
        wide.append(f"resolution.evaluate={grids[-1:]}")
        bench.evaluate(f"{name}_wide", name, *wide)
        problem = (
            bench.plan(f"equation={name}", "model=two_level", "labels=accurate", *wide)
            .evaluation("fresh")[0]
            .problem
        )
        shares[name] = 100 * float(judged(model, problem)[0].float().mean())
        if name == "burgers":
            shutil.copyfile(bench.scratch("burgers_wide") / "fields.png", bench.out / "burgers.png")
            warnings = _warnings(problem[: bench.pick(24, 24, 1)])
    rows = []
    for name in (name for name in names if bench.stored(name)):
        new, old, other = (bench.stored(name + end) or {} for end in ("", "_duhamel", "_wide"))
        published = [
            " / ".join(new["rel_l2_percent"]),
            by_grid(new),
            by_grid(old),
            figure(_PAPER[name]),
        ]
        rows.append(
            [name, *published, *([*_spread(other), f"{shares[name]:.0f}"] if other else [""] * 4)]
        )
    header = [
        "",
        "nodes",
        "published, %",
        "first release",
        "the paper's FrFNO",
        "wide, %",
        "median",
        "worst",
        "warned, %",
    ]
    note = (
        f"{conditions(bench.records)} The wide family is on the finest grid. The paper's errors "
        "are against its own labels."
    )
    kinds = ["", "cases", "over 5 % off", "of those, warned", "worst without a warning, %"]
    tables = [Table("Errors of the shipped weights", header, rows, note), _ranges(names)]
    if warnings:
        tables.append(
            Table(
                "Burgers, outside both families",
                kinds,
                warnings,
                "Fresh draws of the wide family with one thing changed; seed 0; against the solver "
                "on the same grid.",
            )
        )
    return Outcome(
        tables, {"warned_percent": shares, "strange": warnings, "faint_percent": _faint()}
    )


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


def _warnings(problem: Problem) -> list[list[str]]:
    model, found = load("burgers"), {}
    for kind, changed in strange(problem).items():
        found[kind] = relative_l2(model.answer(changed), solved(changed)), judged(model, changed)[0]
    errors, warned = zip(*found.values(), strict=True)
    found["all"] = torch.cat(errors), torch.cat(warned)
    return [
        [
            kind,
            str(len(error)),
            str(int((error > _WRONG).sum())),
            str(int(said[error > _WRONG].sum())),
            figure(100 * float(error[~said].max())) if not said.all() else "",
        ]
        for kind, (error, said) in found.items()
    ]


def _faint() -> float:
    """The distance in per cent from the base field, for a faint u₀ in a uniform ν."""
    model = load("burgers")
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
