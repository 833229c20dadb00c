"""The right-hand side of an equation on its grid."""

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics.spectra import spectra
from frfno.operators.base import mixed
from frfno.runtime.precision import full_precision


def source(problem: Problem, u: State, *, spectral: bool = False) -> State:
    """N(u) - Ju; if `spectral`, by the equation's `spectral_term`."""
    equation = problem.equation
    if spectral and (term := problem.spectral_term()) is not None:
        basis = spectra(problem.grid, u.dtype, u.device)
        return basis.inverse(term(basis.transform(u)))
    value = conformed(equation.nonlinear(u, problem.grid), u)
    return value if equation.coupling is None else value - mixed(equation.coupling, u, u.ndim - 2)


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
    """F(u) = -A u - J u + N(u), discretised as `problem.grid` says."""
    with full_precision(u.device):
        return problem.grid.free(source(problem, u) - problem.operator()(u))
