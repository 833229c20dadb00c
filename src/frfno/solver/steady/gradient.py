"""The gradient of a steady state, by the implicit function theorem."""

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
from frfno.solver.slope import nudged, right_hand_side
from frfno.solver.steady.linear import Linearised


def attached(problem: Problem, forcing: Fields | None, u: State, weights: list[float]) -> State:
    """`u`, as a function of all that the residual depends on: δu = (weight - F′)⁻¹ δF."""
    grid, start = problem.grid, problem.grid.interior(problem.u0)
    u = grid.imposed(grid.hold(u, start))
    residual = right_hand_side(problem, u)
    if problem.u0.requires_grad:  # where something is conserved, the guess gives its amount
        residual = residual + problem.per_sample(u.new_tensor(weights)) * grid.free(start)
    residual = residual if forcing is None else residual + grid.free(grid.interior(forcing))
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
        u + _Change.apply(residual, problem.fused(), u.detach(), weights)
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
        return *final([torch.cat(rows)], given, *ctx.saved_tensors), None, None, None


def _multiplier(problem: Problem, u: State, given: State, weight: float) -> State:
    step = AdjointStep(problem, spectral=False)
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
