"""Scoring a surrogate against held-out labels."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from frfno.data.labels import Labels
from frfno.data.plan import Plan
from frfno.equations.problem import Fields, Problem
from frfno.evaluation import metrics
from frfno.numerics.grids import Grid
from frfno.settings.problem import EvaluationSettings
from frfno.solver.linear import base_field
from frfno.surrogate.surrogate import Surrogate

_PHASE_BAND = 32  # the paper averages the phase error over k = 1..32
_PAPER_BASE_STEPS = 400


@dataclass(frozen=True)
class Example:
    """The case with the median error on the finest grid, for a figure."""

    problem: Problem
    truth: Fields
    prediction: Fields


def grid_key(grid: Grid) -> str:
    """Nodes per axis, as in "65", or "65x33" where the axes differ."""
    return str(grid.shape[0]) if len(set(grid.shape)) == 1 else "x".join(map(str, grid.shape))


@torch.no_grad()
def errors(surrogate: Surrogate, labels: Labels) -> Tensor:
    """The relative error of each sample, averaged over the stored times."""
    levels = map(labels.level, range(labels.u.shape[1]))
    return torch.stack([metrics.relative_l2(surrogate.answer(p), u) for p, u in levels]).mean(0)


@torch.no_grad()
def score(
    surrogate: Surrogate, plan: Plan, settings: EvaluationSettings
) -> tuple[dict[str, Any], Example]:
    """The entries of `metrics.json`, each a map from grid to value, and a case to draw."""
    results: dict[str, Any] = {}
    finest = 0
    for labels in plan.evaluation(settings.split):
        entries, candidate = _score_grid(surrogate, labels, plan.kind, settings.nodes)
        for name, value in entries.items():
            results.setdefault(name, {})[grid_key(labels.problem.grid)] = value
        if labels.u[0].numel() > finest:
            finest, example = labels.u[0].numel(), candidate
    if (steps := settings.rollout) > 1:
        results["rollout_steps"] = steps
        results["rollout_rel_l2_percent"] = {
            grid_key(labels.problem.grid): _rollout(surrogate, labels, steps)
            for labels in plan.evaluation(settings.split, horizons=steps)
        }
    orders = {"alpha": labels.problem.alpha.tolist(), "s": labels.problem.s.tolist()}
    return {"labels": plan.kind, "split": settings.split, **results, "orders": orders}, example


def label_error(train: Labels, finer: Labels | None) -> dict[str, float] | None:
    """How far the first few training labels move when they are solved twice as finely."""
    if finer is None:
        return None
    change = _percent(train.u[: len(finer), -1], finer.u[:, -1])
    return {"mean": float(change.mean()), "max": float(change.max()), "samples": len(finer)}


def _score_grid(
    surrogate: Surrogate, labels: Labels, kind: str, nodes: int | None
) -> tuple[dict[str, Any], Example]:
    grid, equation = labels.problem.grid, labels.problem.equation
    by_time, base_by_time = [], []
    for level in range(labels.u.shape[1]):
        problem, truth = labels.level(level)
        prediction = surrogate.answer(problem, nodes)
        by_time.append(_percent(prediction, truth))
        steps = _PAPER_BASE_STEPS if kind == "paper" else None
        if equation.known:
            base = base_field(problem.discretised(accurate=steps is None), steps=steps)
            base_by_time.append(_percent(grid.embed(base), truth))
    percent = torch.stack(by_time).mean(0)
    phase = metrics.phase_error(prediction, truth, grid)
    entries = {
        "rel_l2_percent": float(percent.mean()),
        "interval_percent": metrics.bootstrap_interval(percent.numpy()),
        "worst_percent": float(percent.max()),
        **(
            {"base_rel_l2_percent": float(torch.stack(base_by_time).mean())} if base_by_time else {}
        ),
        "cross_correlation": float(metrics.cross_correlation(prediction, truth).mean()),
        "phase_error": float(phase[:_PHASE_BAND].mean().nan_to_num(0)),
        "phase_error_by_wavenumber": _rounded(phase),
        "per_sample_percent": _rounded(percent),
    }
    if len(by_time) > 1:
        entries["by_time_percent"] = _rounded(torch.stack(by_time).mean(1))
    predicted, true = (equation.derived(grid.interior(u), grid) for u in (prediction, truth))
    for name in true:
        entries[f"{name}_rel_l2_percent"] = float(_percent(predicted[name], true[name]).mean())
    i = int(percent.argsort()[len(percent) // 2])
    return entries, Example(problem[i : i + 1], truth[i : i + 1], prediction[i : i + 1])


def _rollout(surrogate: Surrogate, labels: Labels, steps: int) -> float:
    """Feed each prediction back as the initial field. This drops the Caputo memory."""
    horizon = torch.full_like(labels.problem.time, surrogate.equation.horizon)
    problem = replace(labels.problem, equation=surrogate.equation, time=horizon)
    for _ in range(steps):
        problem = replace(problem, u0=surrogate.answer(problem))
    return float(_percent(problem.u0, labels.u[:, -1]).mean())


def _percent(prediction: Fields, truth: Fields) -> Tensor:
    percent = 100 * metrics.relative_l2(prediction.double(), truth.double())
    if not bool(percent.isfinite().all()):
        raise ValueError(
            f"the error of sample {int((~percent.isfinite()).nonzero()[0])} on the grid "
            f"{tuple(truth.shape[2:])} is not finite: the model has diverged there"
        )
    return percent


def _rounded(values: Tensor) -> list[float]:
    return [float(f"{value:.6g}") for value in values.tolist()]
