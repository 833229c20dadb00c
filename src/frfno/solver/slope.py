"""The right-hand side of an equation on its grid."""

import torch
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics.precision import constant, full_precision
from frfno.numerics.propagator import Matrix


def right_hand_side(problem: Problem, u: State) -> State:
    """F(u) = -ν D (-Δ)^s u - J u + N(u), discretised as `problem.grid` says."""
    grid, equation = problem.grid, problem.equation
    with full_precision(u.device):
        diffusion = grid.inverse(
            grid.transform(u - grid.lift(u) if grid.holds else u) * grid.symbol_power(problem.s)
        )
        if equation.diffusion is not None:
            diffusion = _apply(equation.diffusion, diffusion)
        total = equation.nonlinear(u, grid) - grid.interior(problem.nu) * diffusion
        return grid.free(
            total if equation.coupling is None else total - _apply(equation.coupling, u)
        )


def _apply(matrix: Matrix, u: State) -> State:
    return torch.einsum("ij,bj...->bi...", _tensor(matrix, u.dtype, u.device), u)


@constant
def _tensor(matrix: Matrix, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(matrix, dtype=dtype).to(device)
