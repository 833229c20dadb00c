"""Which samples a model can be trusted on, and what becomes of the rest."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch

from frfno.equations.arguments import Array, as_tensor, require
from frfno.equations.problem import Fields, Problem
from frfno.solver.api import solve
from frfno.solver.report import UnstableError
from frfno.surrogate import ranges
from frfno.surrogate.predictor import Predictor
from frfno.surrogate.ranges import Samples
from frfno.surrogate.routing import PredictInfo

_LEAST = 1e-26


def judged(model: Predictor, problem: Problem) -> tuple[Samples, list[str], Samples | None]:
    """The samples that it should not be trusted on, the reasons, and those for its specialist."""
    found = ranges.statistics(problem, model.operator.trunk)
    beyond, sentences = ranges.judge(model.ranges, found)
    special = None if model.specialist is None else ranges.typical(model.specialist.ranges, found)
    values = problem.u0.detach().flatten(1)
    size = torch.maximum(values.amax(1), -values.amin(1))
    if count := int((faint := (size > 0) & (size < _LEAST)).sum()):
        sentences.append(f"u0 is below {_LEAST:g}, too small for float32, in {count} sample(s)")
        beyond = beyond | faint
    return beyond, sentences, special


def answers(
    model: Predictor, problems: Sequence[Problem], nodes: int | None, outside: str
) -> tuple[list[Fields], list[str], PredictInfo]:
    """For each problem; one sentence for each thing that is left to warn of; and the ways."""
    results, reasons, info = [], [], PredictInfo.of_network(len(problems[0]))
    for problem in problems:
        beyond, sentences, special = judged(model, problem)
        if sentences and outside == "raise":
            raise ValueError(f"{sentences[0]}: use frfno.solve, or pass outside='solve'")
        if sentences and outside == "solve":
            results.append(_shared(model, problem, nodes, beyond, special))
            info.route[beyond.cpu().numpy()] = "solver"
            continue
        reasons += sentences
        results.append(model.routed(problem, nodes, special))
    return results, once_each(reasons), info


def once_each(sentences: Iterable[str]) -> list[str]:
    """The last of those that speak of the same thing, as at several times."""
    return list({sentence.partition(" is ")[0]: sentence for sentence in sentences}.values())


def _shared(
    model: Predictor,
    problem: Problem,
    nodes: int | None,
    beyond: Samples,
    special: Samples | None,
) -> Fields:
    """The solver's answers for the samples `beyond`, and the model's for the others."""
    if problem.time.requires_grad and torch.is_grad_enabled():
        raise ValueError("outside='solve' gives no gradient in time: detach it, or pass 'warn'")
    if problem.extra is not None:
        raise ValueError("outside='solve' would leave out the further fields: pass 'warn'")
    result = problem.u0.clone()
    if not bool(beyond.all()):
        special = None if special is None else special[~beyond]
        result[~beyond] = model.routed(problem[~beyond], nodes, special)
    for time in filter(None, problem.time[beyond].unique().tolist()):
        rows = beyond & (problem.time == time)
        p = problem[rows]
        try:
            result[rows] = solve(
                replace(model.equation, horizon=time), p.u0, p.nu, p.alpha, p.s, check_grid=False
            )
        except UnstableError as error:
            raise UnstableError(error.reason, int(rows.nonzero()[error.sample])) from None
    return result


def with_extra(problem: Problem, extra: Array | None, channels: int) -> Problem:
    """The problem with the further fields of a model that takes so many."""
    if extra is None and not channels:
        return problem
    values, each = (
        as_tensor("extra", 0 if extra is None else extra, problem.u0),
        (channels, *problem.grid.shape),
    )
    sizes = math.prod(each), len(problem) * math.prod(each)
    if values.shape[1 - len(each) :] != each[1:] or values.numel() not in sizes:
        raise ValueError(
            f"the model takes {channels} further field(s) as extra, of shape (batch, "
            f"{', '.join(map(str, each))}), not {None if extra is None else tuple(values.shape)}"
        )
    require("extra", values, values.isfinite(), "finite")
    return replace(problem, extra=values.reshape(-1, *each).expand(len(problem), *each))
