"""Problems that need no time steps: linear ones whose ν is uniform."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.numerics.propagator import propagator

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
    spectrum = grid.transform(grid.interior(problem.u0))
    given = grid, spectrum, grid.interior(problem.nu).flatten(2)[..., 0], problem.alpha, problem.s
    first, fields = spectrum.flatten(0, -3).norm(dim=0), []
    worst = torch.zeros_like(problem.alpha)
    for t in times.tolist():
        for direct, bound in (False, _TABLE_ERROR), (True, _DIRECT_ERROR):
            response = propagator(*given, torch.full_like(problem.alpha, t), direct=direct)
            size = torch.maximum(response.flatten(0, -3).norm(dim=0), 1e-6 * first)
            error = (bound * first / size).nan_to_num(0).amax(1)
            if float(error.max()) <= tol:
                break
        fields.append(grid.inverse(response).to(dtype))
        worst = torch.maximum(worst, error.clamp_max(tol))
    return torch.stack(fields), worst.cpu().numpy()
