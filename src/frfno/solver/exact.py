"""Problems that need no time steps: linear ones whose ν is uniform."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.solver.linear import base_fields

_TABLE_ERROR, _DIRECT_ERROR = 3e-7, 1e-13  # of the Mittag-Leffler function, as shares of u0


def has_closed_form(problem: Problem) -> np.ndarray:
    equation = problem.equation
    if not equation.is_linear or equation.diffusion is not None or equation.coupling is not None:
        return np.zeros(len(problem), bool)
    nu = problem.grid.interior(problem.nu).flatten(2)
    return (nu == nu[..., :1]).flatten(1).all(1).cpu().numpy()


def closed_form(
    problem: Problem, times: np.ndarray, tol: float
) -> tuple[Float[Tensor, "time batch component *interior"], np.ndarray]:
    """The solutions, and a bound on each sample's error."""
    grid, dtype = problem.grid, problem.u0.dtype
    problem = problem.to(problem.u0.device, torch.float64)
    nu = problem.per_sample(grid.interior(problem.nu).flatten(2)[..., 0])
    first, fields = grid.interior(problem.u0).flatten(2).norm(dim=2), []
    worst = torch.zeros_like(problem.alpha)
    for t in times.tolist():
        posed = replace(problem, nu=nu, time=torch.full_like(problem.alpha, t))
        for direct, bound in (False, _TABLE_ERROR), (True, _DIRECT_ERROR):
            u = base_fields(problem, [posed], direct=direct)[0]
            size = torch.maximum(u.flatten(2).norm(dim=2), 1e-6 * first)
            error = (bound * first / size).nan_to_num(0).amax(1)
            if float(error.max()) <= tol:
                break
        fields.append(u.to(dtype))
        worst = torch.maximum(worst, error.clamp_max(tol))
    return torch.stack(fields), worst.cpu().numpy()
