"""How many uniform steps a sample needs, and what to say when it had too few."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from frfno.equations.probes import nonlinear
from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.solver.report import UnstableError
from frfno.solver.slope import conformed
from frfno.solver.uniform.schemes import Scheme

MOST_STEPS = 2**16


def net_rate(problem: Problem) -> Float[Tensor, "batch"]:
    """The largest rate at which N moves the shortest waves, less their damping.

    It is measured by perturbing u₀ with a checkerboard, so an equation declares nothing.
    For advection the first part is |velocity|/h.
    """
    problem = problem.discretised(accurate=False)
    equation, grid = problem.equation, problem.grid
    u = grid.interior(problem.u0)
    parity = sum(x / h for x, h in zip(grid.offsets(u), grid.spacing, strict=True))
    size = 1e-3 * u.flatten(1).abs().amax(1)
    size = problem.per_sample(torch.where(size > 0, size, 1e-12))
    probe = size * grid.interior(torch.cos(math.pi * torch.as_tensor(parity).round()))
    change = conformed(
        nonlinear(equation, u + probe, grid) - nonlinear(equation, u - probe, grid), u
    )
    shortest = (2 / max(grid.spacing)) ** (2 * problem.per_sample(problem.s))
    damping = 1.3 * shortest * grid.interior(problem.nu)
    return (change.abs() / (4 * size) - damping).flatten(1).amax(1).clamp_min(0)


def stable_steps(problem: Problem, scheme: Scheme) -> Float[Tensor, "batch"]:
    """The steps at which κ·rate falls to the scheme's limit. It grows like rate^(1/α)."""
    alpha = problem.alpha.double().cpu()
    courant = scheme.scale(alpha, problem.equation.horizon) * net_rate(problem).double().cpu()
    return ((courant / scheme.courant) ** (1 / alpha)).nan_to_num(math.inf, math.inf)


def unstable(problem: Problem, scheme: Scheme, sample: int, steps: int) -> UnstableError:
    """The error for a sample that failed with `steps`."""
    part = problem[sample : sample + 1]
    safe = stable_steps(part, scheme) * 1.5 ** (1 / part.alpha.cpu())  # at 2/3 of the limit
    wanted = max(int(round_up(safe)), 2 * steps)
    orders = f"(alpha={float(part.alpha):.4g}, s={float(part.s):.4g})"
    remedy = f"try steps={wanted}"
    if wanted > MOST_STEPS:
        remedy = (
            f"it may need steps={wanted}, or the solution itself may blow up. The accurate scheme "
            "without steps has no such limit, and tells which"
        )
    return UnstableError(f"{orders} went unstable with {steps} steps: {remedy}", sample)


def round_up(steps: Float[Tensor, "batch"]) -> Int[Tensor, "batch"]:
    """The next of 2, 3, 4, 6, 8, 12, …."""
    steps = steps.nan_to_num(math.inf).clamp(2, 2.0**40)
    power = 2 ** steps.log2().floor()
    return ((2 * steps / power).ceil() * power / 2).long()


def published_steps(grid: Grid) -> int:
    """The paper's 400, 800, 1,600, 3,200 and 6,400 steps at 17², 65², 129², 257² and 513²."""
    intervals = max(grid.intervals)
    return 400 if intervals <= 16 else 800 * math.ceil(intervals / 64)
