"""Linear problems whose ν is uniform, which the propagator answers."""

from dataclasses import replace

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.solver.gauge import FLOOR
from frfno.solver.linear import base_fields
from frfno.solver.solution import Solution

# Of the Mittag-Leffler function from its table and evaluated directly, as shares of u0; and of the
# latter through the worst eigenvectors that the propagator takes.
_TABLE_ERROR, _DIRECT_ERROR, _SYSTEM_ERROR = 3e-7, 1e-16, 1e-11


def suits(problem: Problem) -> np.ndarray:
    return problem.has_uniform_nu() & problem.equation.is_linear


def solve(
    problem: Problem,
    samples: np.ndarray,
    times: np.ndarray,
    tol: float,
    max_steps: int,
    solution: Solution,
) -> None:
    """Put into `solution` those samples that meet `tol` this way."""
    grid, equation = problem.grid, problem.equation
    part = problem[samples].to(problem.u0.device, torch.float64)
    nu = part.per_sample(grid.interior(part.nu).flatten(2)[..., 0])
    first, worst = grid.interior(part.u0).flatten(2).norm(dim=2), torch.zeros_like(part.alpha)
    ways = [(False, _TABLE_ERROR), (True, _DIRECT_ERROR)]
    if equation.diffusion is not None or equation.coupling is not None:
        first, ways = first.amax(1, keepdim=True), [(True, _SYSTEM_ERROR)]
    for i, t in enumerate(times.tolist()):
        posed = replace(part, nu=nu, time=torch.full_like(part.alpha, t))
        for direct, bound in ways:
            try:
                u = base_fields(part, [posed], direct=direct)[0]
            except ValueError:  # a matrix that cannot be diagonalised
                return
            size = torch.maximum(u.flatten(2).norm(dim=2), FLOOR * first)
            error = (bound * first / size).nan_to_num(0).amax(1)
            if float(error.max()) <= tol:
                break
        solution.u[i, samples] = u.to(solution.u)
        worst = torch.maximum(worst, torch.where(u.flatten(1).isfinite().all(1), error, torch.inf))
    solution.error[samples] = worst.cpu().numpy()
