"""The right-hand side of an equation on its grid."""

import torch
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics.precision import constant, full_precision
from frfno.numerics.propagator import Matrix


def source(problem: Problem, u: State) -> State:
    """N(u) - Ju."""
    equation = problem.equation
    value = conformed(equation.nonlinear(u, problem.grid), u)
    return value if equation.coupling is None else value - _apply(equation.coupling, u)


def conformed(value: State, u: State) -> State:
    """What `nonlinear` returned, with the dtype and shape of u."""
    if value.dtype == u.dtype and value.shape == u.shape:
        return value
    try:
        return value.to(u.dtype).expand_as(u)
    except RuntimeError:
        raise ValueError(
            f"nonlinear returned shape {tuple(value.shape)} for a u of shape {tuple(u.shape)}: "
            "return the shape of u, (batch, component, *interior nodes)"
        ) from None


def right_hand_side(problem: Problem, u: State) -> State:
    """F(u) = -ν D (-Δ)^s u - J u + N(u), discretised as `problem.grid` says."""
    grid, equation = problem.grid, problem.equation
    with full_precision(u.device):
        diffusion = grid.inverse(
            grid.transform(u - grid.lift(u) if grid.holds else u) * grid.symbol_power(problem.s)
        )
        if equation.diffusion is not None:
            diffusion = _apply(equation.diffusion, diffusion)
        return grid.free(source(problem, u) - grid.interior(problem.nu) * diffusion)


def _apply(matrix: Matrix, u: State) -> State:
    return (_tensor(matrix, u.dtype, u.device) @ u.flatten(2)).view(u.shape)


@constant
def _tensor(matrix: Matrix, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(matrix, dtype=dtype).to(device)
