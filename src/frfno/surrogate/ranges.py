"""What a model was trained on, and warnings for queries beyond it."""

import math
import warnings

import torch
from jaxtyping import Bool
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.equations.scaling import stated_terms
from frfno.surrogate.statistics import NAMES, Statistics, free_of_units, in_units

Ranges = dict[str, list[float]]
Samples = Bool[Tensor, "batch"]

# Statistics of fields vary a little with the grid, so their ranges are widened by a factor.
_SLACK = {
    "amplitude": 1.15,
    "nu_contrast": 1.15,
    "alpha": 1 + 1e-5,
    "s": 1 + 1e-5,
    "time": 1 + 1e-5,
}
_USUAL_SLACK = 1.1
_IN_UNITS = "alpha", "s", "time", "amplitude", "nu_contrast", "nu_mean"
_GROUPS = "z", "c", "growth"
_UNSEEN = "unseen", "unseen_inside", "nu_unseen"
_FAINT = 0.05  # a network that was trained down to this value of a group serves zero too
_NIL = 0.005  # an effect of this size is within a model's usual error
_PIECE = 2**18  # values at a time, which stay in the cache


class ExtrapolationWarning(UserWarning):
    """A query that lies outside what the model was trained on."""


@torch.no_grad()
def statistics(problem: Problem, trunk: int | None = None) -> Statistics:
    """Those by which a model is judged: free of units if it has a `trunk`, as far as N allows."""
    if trunk is None:
        return in_units(problem)
    size = max(1, _PIECE // problem.u0[0].numel())
    parts = [free_of_units(problem[i : i + size], trunk) for i in range(0, len(problem), size)]
    found = parts[0] if len(parts) == 1 else {k: torch.cat([p[k] for p in parts]) for k in parts[0]}
    return found if stated_terms(problem.equation) is not None else in_units(problem) | found


def measure(problem: Problem, trunk: int | None = None) -> Ranges:
    """The range of each statistic over a training set."""
    found = in_units(problem) | statistics(problem, trunk)
    ranges = {key: [float(v.min()), float(v.max())] for key, v in found.items()}
    ranges["nu_contrast"][0] = 1.0  # a more uniform ν is only nearer to the base field
    return ranges


def _limits(ranges: Ranges, key: str) -> tuple[float, float]:
    """Smoother and weaker fields than any in training are only easier."""
    low, high = ranges.get(key, (0, math.inf))
    return low if key in _IN_UNITS or (key in _GROUPS and low > _FAINT) else 0, high


def _beyond(
    found: Statistics, limits: list[tuple[float, float]]
) -> Bool[Tensor, "batch statistic"]:
    values, widened = torch.stack(list(found.values()), 1), []
    for key, (low, high) in zip(found, limits, strict=True):
        slack, margin = _SLACK.get(key, _USUAL_SLACK), _NIL * (key not in _IN_UNITS)
        widened.append((low / slack - margin, high * slack + margin))
    lowest, highest = values.new_tensor(widened).unbind(1)
    return (values < lowest) | (values > highest)


def typical(ranges: Ranges, found: Statistics) -> Samples:
    """The samples that are like the training set's in every statistic, from below too."""
    limits = [(ranges[key][0] * (key not in _UNSEEN), ranges[key][1]) for key in found]
    return _beyond(found, limits).to(torch.int32).sum(1) == 0


def matters(found: Statistics) -> Samples | bool:
    """Whether the base field alone is not the answer, as it is without N and in a uniform ν."""
    if "time" in found:  # the model is not free of units
        return True
    return found["c_peak"] * (1 + found["z"]) + found["growth"] + found["nu_extreme"] > _NIL


def judge(ranges: Ranges, found: Statistics) -> tuple[Samples, list[str]]:
    """The samples beyond some range, and a sentence for each range that is left."""
    masks = _beyond(found, [_limits(ranges, key) for key in found]).T
    if not bool(masks.any()):
        return masks[0], []
    masks &= matters(found)
    sentences = []
    for (key, values), beyond, count in zip(
        found.items(), masks, masks.sum(1).tolist(), strict=True
    ):
        if count:
            low, high = _limits(ranges, key)
            sentences.append(
                f"{NAMES.get(key, key)} is {float(values[beyond][0].detach()):.4g}, outside the "
                f"trained range [{low:.4g}, {high:.4g}], in {count} of {len(values)} sample(s)"
            )
    return masks.any(0), sentences


def warn(sentences: list[str]) -> None:
    for sentence in sentences:
        advice = "check the prediction against frfno.solve"
        warnings.warn(f"{sentence}: {advice}", ExtrapolationWarning, stacklevel=3)


def warn_outside(ranges: Ranges, problem: Problem) -> None:
    """By the ranges in units alone, as the first release offered; `judging.judged` knows more."""
    warn(judge(ranges, statistics(problem))[1])
