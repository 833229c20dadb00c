"""What a model was trained on, and warnings for queries beyond it."""

import math
import warnings

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from frfno.equations.problem import Problem

Ranges = dict[str, list[float]]

# Statistics of fields vary a little with the grid, so their ranges are widened by this factor.
_SLACK = {"amplitude": 1.15, "nu_contrast": 1.15, "nu_mean": 1.1}
_NAMES = {
    "amplitude": "the amplitude (RMS of u0)",
    "nu_contrast": "the nu contrast (max/min)",
    "nu_mean": "the mean of nu",
}


class ExtrapolationWarning(UserWarning):
    """A query that lies outside what the model was trained on."""


@torch.no_grad()
def _statistics(problem: Problem) -> dict[str, Float[Tensor, "batch"]]:
    cells = math.prod(problem.grid.intervals) * problem.equation.components
    nu = problem.nu.flatten(2)
    return {
        "alpha": problem.alpha,
        "s": problem.s,
        "time": problem.time,
        "amplitude": problem.u0.flatten(1).norm(dim=1) / math.sqrt(cells),
        "nu_contrast": (nu.amax(2) / nu.amin(2)).amax(1),
        "nu_mean": nu.mean((1, 2)),
    }


def measure(problem: Problem) -> Ranges:
    """The range of each statistic over a training set."""
    ranges = {key: [float(v.min()), float(v.max())] for key, v in _statistics(problem).items()}
    ranges["nu_contrast"][0] = 1.0  # a more uniform ν is only nearer to the base field
    return ranges


def outside(ranges: Ranges, problem: Problem) -> tuple[Bool[Tensor, "batch"], list[str]]:
    """The samples beyond some range, and a sentence for each range that is left."""
    anywhere, sentences = torch.zeros_like(problem.alpha, dtype=torch.bool), []
    for key, values in _statistics(problem).items():
        low, high = ranges.get(key, (0, math.inf))
        slack = _SLACK.get(key, 1 + 1e-5)
        beyond = (values < low / slack) | (values > high * slack)
        if len(found := values[beyond].detach()):
            anywhere |= beyond
            sentences.append(
                f"{_NAMES.get(key, key)} is {float(found[0]):.4g}, outside the trained range "
                f"[{low:.4g}, {high:.4g}], in {len(found)} of {len(values)} sample(s)"
            )
    return anywhere, sentences


def warn(sentences: list[str]) -> None:
    for sentence in sentences:
        advice = "check the prediction against frfno.solve"
        warnings.warn(f"{sentence}: {advice}", ExtrapolationWarning, stacklevel=3)


def warn_outside(ranges: Ranges, problem: Problem) -> None:
    warn(outside(ranges, problem)[1])
