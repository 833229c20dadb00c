"""Linear problems whose ν is uniform, which the propagator answers."""

from dataclasses import replace

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.memory import laplace
from frfno.runtime.devices import upload
from frfno.solver.linear import base_fields
from frfno.solver.solution import Request, Solution

# Of the Mittag-Leffler function from its table and evaluated directly, as shares of u0; and of the
# latter through the worst eigenvectors that the propagator takes.
_TABLE_ERROR, _DIRECT_ERROR, _SYSTEM_ERROR = 3e-7, 1e-16, 1e-11


def suits(problem: Problem) -> np.ndarray:
    if not problem.equation.is_linear or problem.memory().local is not None:
        return np.zeros(len(problem), bool)
    return problem.operator().is_diagonal()


def solve(request: Request) -> Solution | None:
    part, solution, tol = request.problem_in(torch.float64), Solution.pending(request), request.tol
    grid, equation, stretch = part.grid, part.equation, upload(request.stretch, part.u0.device)
    nu = part.per_sample(grid.interior(part.nu).flatten(2)[..., 0])
    u0, worst = grid.interior(part.u0), torch.zeros_like(part.alpha)
    first = torch.maximum(*(u.flatten(2).norm(dim=2) for u in (u0, u0 - grid.lift(u0))))
    ways = [(False, _TABLE_ERROR), (True, _DIRECT_ERROR)]
    if equation.diffusion is not None or equation.coupling is not None:
        first, ways = first.amax(1, keepdim=True), [(True, _SYSTEM_ERROR)]
    if not part.memory().is_tabled:
        ways = [(True, laplace.ERROR)]
    if part.rate0 is not None:
        first = first + part.rate0.flatten(2).norm(dim=2) * (request.times[-1] * stretch)[:, None]
    for i, t in enumerate(request.times.tolist()):
        posed = replace(part, nu=nu, time=t * stretch)
        for direct, bound in ways:
            try:
                u = base_fields(part, [posed], direct=direct)[0]
            except ValueError:  # a matrix that cannot be diagonalised
                return None
            size = torch.maximum(u.flatten(2).norm(dim=2), request.floor * first)
            error = (bound * first / size).nan_to_num(0).amax(1)
            if float(error.max()) <= tol:
                break
        solution.u[i] = u
        worst = torch.maximum(worst, torch.where(u.flatten(1).isfinite().all(1), error, torch.inf))
    solution.error[:] = worst.cpu().numpy()
    return solution
