"""The right-hand side of an equation on its grid."""

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics.precision import constant, full_precision
from frfno.numerics.propagator import Matrix
from frfno.numerics.spectra import spectra


def source(problem: Problem, u: State, *, spectral: bool = False) -> State:
    """N(u) - Ju; if `spectral`, by the equation's `spectral_term`."""
    equation = problem.equation
    if spectral and (term := problem.spectral_term()) is not None:
        basis = spectra(problem.grid, u.dtype, u.device)
        return basis.inverse(term(basis.transform(u)))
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
    grid = problem.grid
    with full_precision(u.device):
        diffusion = diffused(problem, (u - grid.lift(u) if grid.holds else u)[None])[0]
        return grid.free(source(problem, u) - grid.interior(problem.nu) * diffusion)


def diffused(problem: Problem, u: Float[Tensor, "time batch component *interior"]) -> Tensor:
    """D (-Δ)^s u."""
    grid, matrix = problem.grid, problem.equation.diffusion
    value = grid.inverse(grid.transform(u) * grid.symbol_power(problem.s).unsqueeze(-3))
    return value if matrix is None else _apply(matrix, value.flatten(0, 1)).view(u.shape)


def _apply(matrix: Matrix, u: State) -> State:
    return (_tensor(matrix, u.dtype, u.device) @ u.flatten(2)).view(u.shape)


@constant
def _tensor(matrix: Matrix, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(matrix, dtype=dtype).to(device)
