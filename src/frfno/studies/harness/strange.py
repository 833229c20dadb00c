"""Problems from outside a model's training families, to see whether it says so."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from frfno.equations.problem import Fields, Problem


def strange(problem: Problem, seed: int = 0) -> dict[str, Problem]:
    """Some problems of the wide family with one thing changed, each by a random degree."""
    random, grid, p = torch.Generator().manual_seed(seed), problem.grid, problem

    def between(low: float, high: float) -> Tensor:
        return low * (high / low) ** torch.rand(len(p), generator=random)

    def wide(low: float, high: float) -> Tensor:
        return p.per_sample(between(low, high))

    def product(wave: Callable[[Tensor], Tensor]) -> Fields:
        axes = zip(grid.coordinates(p.u0), grid.lengths, strict=True)
        return math.prod((wave(x / side) for x, side in axes), start=torch.ones_like(p.u0))

    def walled(u: Fields) -> Problem:
        return replace(p, u0=grid.embed(grid.interior(u)))

    peak, mean = p.per_sample(p.u0.flatten(1).abs().amax(1)), p.per_sample(p.mean_nu())
    noise, width, waves, cells = (
        torch.randn(p.u0.shape, generator=random),
        wide(0.008, 0.04),
        wide(13, 40).round(),
        wide(4, 24).round(),
    )
    board = product(lambda x: torch.sin(math.pi * cells * (x + 1e-3)).sign())[:, :1]
    return {
        "u0 up to 10 times larger": replace(p, u0=p.u0 * wide(2, 10)),
        "a time up to 100 times longer": replace(p, time=p.time * between(5, 100)),
        "α from 0.15 to 0.5": replace(
            p, time=p.time ** (p.alpha / (a := between(0.15, 0.5))), alpha=a
        ),
        "s from 0.1 to 0.35": replace(p, s=between(0.1, 0.35)),
        "log ν up to 4 times wider": replace(p, nu=mean * (p.nu / mean) ** wide(1.5, 4)),
        "a chessboard of ν": replace(p, nu=mean * wide(1.3, 5) ** board.expand_as(p.nu)),
        "white noise on ν": replace(p, nu=p.nu * (wide(0.1, 1) * noise[:, :1]).exp()),
        "white noise on u0": walled(p.u0 + peak * wide(0.02, 0.5) * noise),
        "a narrow spike": walled(peak * product(lambda x: torch.exp(-(((x - 0.4) / width) ** 2)))),
        "one short wave": walled(peak * product(lambda x: torch.sin(math.pi * waves * x))),
        "a jump in u0": walled(
            peak * (p.u0 > 0.3 * p.u0.flatten(1).amax(1).view(peak.shape)).float() + 0.1 * p.u0
        ),
    }
