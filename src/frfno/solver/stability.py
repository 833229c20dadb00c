"""How many steps a sample needs, and what to say when it had too few."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.solver.schemes import Scheme


class UnstableError(ValueError, RuntimeError):
    """A solve that blew up, or would. `sample` is the index in the batch."""

    def __init__(self, reason: str, sample: int) -> None:
        super().__init__(reason, sample)
        self.reason, self.sample = reason, sample

    def __str__(self) -> str:
        return f"sample {self.sample} {self.reason}"


def net_rate(problem: Problem) -> Float[Tensor, "batch"]:
    """The largest rate at which N moves the shortest waves, less their damping.

    It is measured by perturbing u₀ with a checkerboard, so an equation declares nothing.
    For advection the first part is |velocity|/h.
    """
    problem = problem.discretised(accurate=False)
    equation, grid = problem.equation, problem.grid
    u = grid.interior(problem.u0)
    parity = sum(x / h for x, h in zip(grid.coordinates(u), grid.spacing, strict=True))
    size = problem.per_sample(1e-3 * u.flatten(1).abs().amax(1) + 1e-12)
    probe = size * grid.interior(torch.cos(math.pi * torch.as_tensor(parity).round()))
    change = equation.nonlinear(u + probe, grid) - equation.nonlinear(u - probe, grid)
    shortest = (2 / max(grid.spacing)) ** (2 * problem.per_sample(problem.s))
    damping = 1.3 * shortest * grid.interior(problem.nu)
    return (change.abs() / (4 * size) - damping).flatten(1).amax(1).clamp_min(0)


def stable_steps(problem: Problem, scheme: Scheme) -> Float[Tensor, "batch"]:
    """The steps at which κ·rate falls to the scheme's limit. It grows like rate^(1/α)."""
    alpha = problem.alpha.double().cpu()
    courant = scheme.scale(alpha, problem.equation.horizon) * net_rate(problem).double().cpu()
    return (courant / scheme.courant) ** (1 / alpha)


def round_up(steps: Float[Tensor, "batch"]) -> Int[Tensor, "batch"]:
    """The next of 2, 3, 4, 6, 8, 12, …, so that samples fall into few groups."""
    power = 2 ** steps.clamp(2, 2.0**40).log2().floor()
    return ((2 * steps.clamp(2, 2.0**40) / power).ceil() * power / 2).long()


def published_steps(grid: Grid) -> int:
    """The paper's 400, 800, 1,600, 3,200 and 6,400 steps at 17², 65², 129², 257² and 513²."""
    intervals = max(grid.intervals)
    return 400 if intervals <= 16 else 800 * math.ceil(intervals / 64)
