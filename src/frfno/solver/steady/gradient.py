"""The gradient of a steady state or of one implicit step, by the implicit function theorem."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Fields, Problem
from frfno.runtime.autograd import final
from frfno.runtime.precision import full_precision
from frfno.solver.adjoint.steps import AdjointStep
from frfno.solver.report import AccuracyWarning
from frfno.solver.slope import is_learned, nudged, right_hand_side
from frfno.solver.steady.linear import Linearised


def wants_gradient(problem: Problem, forcing: Fields | None) -> bool:
    tensors = [*problem.tensors().values(), *([] if forcing is None else [forcing])]
    return (
        any(t.requires_grad for t in tensors)
        or bool(problem.equation.tracked)
        or is_learned(problem)
    )


def attached(whole: Problem, further: State, u: State, weights: list[float]) -> State:
    """`u`, as a function of all that F(u) + further depends on: δu = (weight - F′)⁻¹ δ(that).

    F is taken at the problem's `time`.
    """
    problem = whole.at(whole.time.detach())
    grid = problem.grid
    u = grid.imposed(grid.hold(u, grid.interior(problem.u0)))
    residual = right_hand_side(problem, u) + grid.free(further)
    for name, tensor in problem.equation.tracked.items():
        with torch.no_grad():
            here = right_hand_side(problem, u)
            slopes = (
                [(right_hand_side(other, u) - here) / step for other, step in nudged(problem, name)]
                if name != "horizon"
                else []
            )
        for value, slope in zip(tensor.flatten(), slopes, strict=False):
            residual = residual + value.to(u) * slope
    return (
        u + _Change.apply(residual, whole.fused(), u.detach(), weights)
        if residual.requires_grad
        else u
    )


class _Change(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, problem: Problem, u: State, weights: list[float]
    ) -> Tensor:
        ctx.problem, ctx.u, ctx.weights = problem, u, weights
        ctx.save_for_backward(residual)
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), full_precision(given.device), np.errstate(all="ignore"):
            rows = [
                _multiplier(
                    ctx.problem[b : b + 1], ctx.u[b : b + 1].contiguous(), given[b : b + 1], weight
                )
                for b, weight in enumerate(ctx.weights)
            ]
        return *final([torch.cat(rows).to(given)], given, *ctx.saved_tensors), None, None, None


def _multiplier(problem: Problem, u: State, given: State, weight: float) -> State:
    problem, u, given = problem.to(u.device, torch.float64), u.double(), given.double()
    step = AdjointStep(problem.at(problem.time), spectral=False)
    step.at(u)
    right = problem.grid.free(given) / step.measure
    mu, solved = Linearised(step, u, weight, linear=True).solve(right, 1e-8)
    if not solved:
        warnings.warn(
            "the gradient of a steady state may be wrong, as its adjoint equation was not solved: "
            "the state may not be unique",
            AccuracyWarning,
            stacklevel=1,
        )
    return mu * step.measure
