"""A few small problems with a mild reaction, whose time steps would be all overhead.

u is one polynomial in t^α over the whole solve. With the linear part diagonalised, it is found at
all its nodes at once by Picard's iteration, for higher degrees until two agree.
"""

import math

import numpy as np
import torch
from scipy.linalg import eigh

from frfno.equations.problem import Problem
from frfno.solver.implicit.linearisation import Linearisation
from frfno.solver.slope import source
from frfno.solver.solution import FLOOR, Request, Solution

_MOST_SAMPLES, _MOST_NODES = 8, 150
_DEGREES = 6, 9, 13
_TIGHTEST = 1e-6  # the powers of t^α are a basis that loses digits
_STIFFEST = 1e9  # beyond which rounding in the fastest rate reaches the slowest
_MILD = 5.0  # the most e-folds of growth or decay that the reaction may make


def suits(problem: Problem) -> np.ndarray:
    equation, grid = problem.equation, problem.grid
    plain = equation.components == 1 and equation.diffusion is None and not equation.flow_axes
    small = len(problem) <= _MOST_SAMPLES and math.prod(grid.shape) <= _MOST_NODES
    if not (
        plain
        and small
        and problem.memory().is_tabled
        and grid.fused
        and not (grid.lifted or grid.holds)
    ):
        return np.zeros(len(problem), bool)
    return problem.operator().is_symmetric()


def solve(request: Request) -> Solution | None:
    if request.tol < _TIGHTEST or request.max_steps < _DEGREES[-1]:
        return None
    problem, solution = request.problem_in(torch.float64), Solution.pending(request)
    for i, stretch in enumerate(request.stretch.tolist()):
        if found := _solve_one(problem[i : i + 1], request.times * stretch, request.tol):
            solution.u[:, i], solution.error[i], solution.steps[i] = found
    return solution


def _solve_one(
    problem: Problem, times: np.ndarray, tol: float
) -> tuple[torch.Tensor, float, int] | None:
    grid, alpha = problem.grid, float(problem.alpha)
    first = grid.interior(problem.u0)
    clock, local = float(times[-1]) ** alpha, Linearisation(problem.equation, grid, first)

    def fields(u: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(u).view(-1, *first.shape[1:])

    def mild(u: np.ndarray) -> bool:
        rates = local.reaction(fields(u), np.linalg.norm(u, axis=1, keepdims=True))
        return rates is None or float(rates.abs().max()) * clock <= _MILD**alpha

    u0 = first.numpy().reshape(1, -1)
    if local.probes or local.reach or not mild(u0):
        return None
    rates, to_modes, from_modes = _diagonalised(problem)
    start, wanted = u0 @ to_modes, (times / times[-1]) ** alpha
    # Before their first nodes, all the polynomials would miss a fast mode's decay alike.
    early = wanted[wanted < math.sin(math.pi / 2 / _DEGREES[0]) ** 2].max(initial=0)
    missed = (start * np.minimum(rates * clock * early, 1) * (rates * clock > 20)) @ from_modes
    if np.linalg.norm(missed) > tol / 2 * np.linalg.norm(u0) or rates[-1] * clock > _STIFFEST:
        return None
    powers, before = np.zeros((1, u0.size)), None  # the coefficients of u - u0
    for degree in _DEGREES:
        k = np.arange(1, degree + 1)
        nodes = np.sin(np.pi / 2 * (k / degree)) ** 2
        to_powers = np.linalg.inv(nodes[:, None] ** k)
        gains = [math.gamma(j * alpha + 1) / math.gamma((j - 1) * alpha + 1) for j in k.tolist()]
        derivative = (nodes[:, None] ** (k - 1) * gains) @ to_powers / clock
        resolvents = np.linalg.inv(derivative + rates[:, None, None] * np.eye(degree))
        u, change = u0 + nodes[:, None] ** k[: len(powers)] @ powers, math.inf
        for _ in range(60):
            slope = (
                source(problem, fields(u)).numpy().reshape(degree, -1) @ to_modes - rates * start
            )
            u, last = u0 + (resolvents @ slope.T[..., None])[..., 0].T @ from_modes, u
            change = float(np.abs(u - last).max() / (np.abs(u[-1]).max() + 1e-300))
            if not tol / 50 < change < math.inf:
                break
        if not change <= tol / 50:
            return None
        powers = to_powers @ (u - u0)
        answer = u0 + wanted[:, None] ** k @ powers
        if before is not None:
            size = np.maximum(np.linalg.norm(answer, axis=1), FLOOR * np.linalg.norm(u0)) + 1e-300
            if (error := float((np.linalg.norm(answer - before, axis=1) / size).max())) <= tol / 2:
                return (fields(answer), max(error, change), degree) if mild(u) else None
        before = answer
    return None


def _diagonalised(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The operator's eigenvalues, and the matrices from a row of values to its modes and back."""
    like, operator = problem.grid.interior(problem.u0), problem.unfused().operator()
    units = torch.eye(like.numel(), dtype=like.dtype).view(-1, *like.shape[1:])
    metric, matrix = (m.flatten(1).numpy() for m in (operator.weigh(units), operator(units)))
    rates, vectors = eigh(matrix @ metric, metric, check_finite=False)
    return rates, metric @ vectors, vectors.T
