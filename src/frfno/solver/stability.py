"""How many steps a sample needs, and what to say when it had too few."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.solver.schemes import RELAXED, Scheme

FEWEST_STEPS = 64  # a time error near 0.03 % on the published Burgers data
MOST_STEPS = 2**16
MOST_RELAXATION = 2**10
# The estimate ignores the decay of u, so a large one is often too large: start lower.
_LONGEST_FIRST_TRY = 1024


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
    return ((courant / scheme.courant) ** (1 / alpha)).nan_to_num(math.inf, math.inf)


def first_attempt(
    problem: Problem, scheme: Scheme, steps: int | None
) -> tuple[Int[Tensor, "batch"], Int[Tensor, "batch"]]:
    """The steps of each sample, and its relaxation σ, which is 0 for plain sweeps."""
    if steps is not None or not scheme.accurate:
        plan = torch.full((len(problem),), steps or published_steps(problem.grid))
        return plan, torch.zeros_like(plan)
    estimate = stable_steps(problem, scheme)
    courant = RELAXED.scale(problem.alpha.cpu(), problem.equation.horizon / FEWEST_STEPS)
    sigma = round_up(courant * net_rate(problem).cpu())
    # Relaxed steps cost 9σ sweeps each and are only first order, so they are a last resort.
    cheaper = estimate > (4 * FEWEST_STEPS * sigma).clamp_min(4 * _LONGEST_FIRST_TRY)
    relaxed = cheaper & ((problem.alpha.cpu() < 0.5) | (estimate > MOST_STEPS))
    if (
        hopeless := torch.where(relaxed, sigma > MOST_RELAXATION, estimate > 16 * MOST_STEPS)
    ).any():
        raise unstable(problem, scheme, int(hopeless.nonzero()[0]), None)
    plan = round_up(estimate.clamp(FEWEST_STEPS, _LONGEST_FIRST_TRY))
    return torch.where(relaxed, FEWEST_STEPS, plan), sigma * relaxed


def unstable(problem: Problem, scheme: Scheme, sample: int, steps: int | None) -> UnstableError:
    """The error for a sample that failed with `steps`, or that is not worth trying."""
    part = problem[sample : sample + 1]
    safe = stable_steps(part, scheme) * 1.5 ** (1 / part.alpha.cpu())  # at 2/3 of the limit
    wanted = max(int(round_up(safe)), 2 * (steps or 0))
    orders = f"(alpha={float(part.alpha):.4g}, s={float(part.s):.4g})"
    what = "cannot be solved stably" if steps is None else f"went unstable with {steps} steps"
    remedy = f"try steps={wanted}"
    if wanted > MOST_STEPS:
        remedy = (
            f"it may need steps={wanted}, and at most {MOST_STEPS} are taken unasked. The solution "
            "itself may blow up; if not, pass that, or use a coarser grid or a smaller u0"
        )
    return UnstableError(f"{orders} {what}: {remedy}", sample)


def round_up(steps: Float[Tensor, "batch"]) -> Int[Tensor, "batch"]:
    """The next of 2, 3, 4, 6, 8, 12, …, so that samples fall into few groups."""
    steps = steps.nan_to_num(math.inf).clamp(2, 2.0**40)
    power = 2 ** steps.log2().floor()
    return ((2 * steps / power).ceil() * power / 2).long()


def published_steps(grid: Grid) -> int:
    """The paper's 400, 800, 1,600, 3,200 and 6,400 steps at 17², 65², 129², 257² and 513²."""
    intervals = max(grid.intervals)
    return 400 if intervals <= 16 else 800 * math.ceil(intervals / 64)
