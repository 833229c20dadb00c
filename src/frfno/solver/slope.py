"""The right-hand side of an equation on its grid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from frfno.equations.base import State
from frfno.equations.probes import nonlinear
from frfno.equations.problem import Problem
from frfno.equations.registry import is_built_in
from frfno.equations.values import holds_tracked
from frfno.numerics.spectra import spectra
from frfno.operators.base import mixed
from frfno.runtime.autograd import leaves
from frfno.runtime.precision import full_precision

_NUDGE = 1e-6  # of a parameter, for its difference quotient


def source(problem: Problem, u: State, *, spectral: bool = False) -> State:
    """N(u) - Ju; if `spectral`, by the equation's `spectral_term`."""
    equation = problem.equation
    if spectral and (term := problem.spectral_term()) is not None:
        basis = spectra(problem.grid, u.dtype, u.device)
        return basis.inverse(term(basis.transform(u)))
    value = conformed(nonlinear(equation, u, problem.grid), u)
    return value if equation.coupling is None else value - mixed(equation.coupling, u, u.ndim - 2)


def is_learned(problem: Problem) -> bool:
    """Whether N or the walls use tensors that want a gradient, such as a network's weights."""
    equation, u0 = problem.equation, problem.grid.interior(problem.u0)[:1].detach()
    if holds_tracked(equation.formula_constants):
        return True
    if equation.is_linear or is_built_in(equation):
        return False
    # One that uses autograd itself makes new leaves in each call.
    first, second = (leaves(nonlinear(equation, u0.clone(), problem.grid)) for _ in range(2))
    return bool(set(map(id, first)) & set(map(id, second)))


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
    """F(u) = -A u - J u + N(u), discretised as `problem.grid` says, and at its time."""
    with full_precision(u.device):
        return problem.grid.free(source(problem, u) - problem.operator()(u))


def nudged(problem: Problem, name: str) -> Iterator[tuple[Problem, float]]:
    """The problem with each number of one of the equation's fields moved, and by how much."""
    value = np.array(getattr(problem.equation, name), float)
    step = _NUDGE * (np.abs(value).max() or 1)
    for unit in np.eye(value.size):
        equation = replace(problem.equation, **{name: value + step * unit.reshape(value.shape)})
        grid = replace(problem.grid, lengths=equation.lengths or problem.grid.lengths)
        yield replace(problem, equation=equation, grid=grid), step
