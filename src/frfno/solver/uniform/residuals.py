"""What a field leaves of the solver's discrete equations. PINO trains on these."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Fields, Problem
from frfno.memory.weights import caputo_weights, l1_scale
from frfno.solver.slope import right_hand_side


def last_step_residual(
    problem: Problem, u: Fields, history: Fields, kappa: Float[Tensor, "batch"]
) -> State:
    """b₀u - H - τ^α F(u): what `u` leaves of the equation of the solver's last step."""
    u, history = problem.grid.interior(u), problem.grid.interior(history)
    b0 = problem.per_sample(torch.lgamma(2 - problem.alpha).neg().exp())
    return b0 * (
        u - history - problem.per_sample(kappa) * right_hand_side(problem.at(problem.time), u)
    )


def trajectory_residual(
    problem: Problem, u: Float[Tensor, "time batch component *nodes"]
) -> Float[Tensor, "time batch component *interior"]:
    """τ^α (D^α u - F(u)) at equally spaced times up to the horizon, by the L1 sum from u₀."""
    levels = problem.grid.interior(torch.cat([problem.u0[None], u]))
    increments, count = levels.diff(dim=0), len(u)
    weights = problem.per_sample(caputo_weights(problem.alpha, count).to(u.dtype))
    kappa = problem.per_sample(
        l1_scale(problem.alpha, problem.equation.horizon / count).to(u.dtype)
    )
    b0 = problem.per_sample(torch.lgamma(2 - problem.alpha).neg().exp())
    residuals = []
    for n in range(count):
        derivative = sum(weights[:, j : j + 1] * increments[n - j] for j in range(n + 1))
        residuals.append(
            b0
            * (
                derivative
                - kappa * right_hand_side(problem.at(problem.time * (n + 1) / count), levels[n + 1])
            )
        )
    return torch.stack(residuals)


def collocation(problem: Problem) -> Problem:
    """The problem on the grid with twice the intervals, where PINO takes its residual."""
    grid = problem.grid
    u0, nu = grid.refine_cubic(problem.u0), grid.refine_cubic(problem.nu)
    return replace(problem, grid=grid.refined(2), u0=u0, nu=nu)
