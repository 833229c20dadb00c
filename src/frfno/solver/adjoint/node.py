"""A solve as a node of torch's graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from frfno.equations.problem import Problem
from frfno.runtime.precision import full_precision
from frfno.solver.adjoint.backward import Backward, Solved
from frfno.solver.forcing import Forcing
from frfno.solver.linear import base_field
from frfno.solver.requests import Asked
from frfno.solver.solution import Solution


def differentiable(
    solve: Callable[..., Solution], problem: Problem, asked: Asked, forcing: Forcing | None
) -> Solution:
    """What `solve(tapes)` gives, as a function of the problem's tensors."""
    solved = Solved(problem, asked, forcing, {})
    found = solve(solved.tapes)
    return replace(found, u=_attached(found.u, solved))


def _attached(u: Tensor, solved: Solved) -> Tensor:
    """`u`, of shape (time, batch, component, *interior), with its dependence on the arguments."""
    problem, forcing, parameters = solved.problem, solved.forcing, solved.problem.equation.tracked
    uniform = not any(problem.nu.stride()[2:]) or (
        not problem.nu.requires_grad and problem.operator().is_diagonal().all()
    )
    if forcing is None and problem.equation.is_linear and uniform and not parameters:
        exact = [
            base_field(replace(problem, time=torch.full_like(problem.time, t)))
            for t in solved.asked.times
        ]
        return u + ((stacked := torch.stack(exact)) - stacked.detach())
    inputs = {name: getattr(problem, name) for name in ("u0", "nu", "alpha", "s")}
    inputs |= {f"equation.{name}": value for name, value in parameters.items()}
    if forcing is not None and forcing.tracked:
        end = max(solved.asked.times)
        moments = {t * end for tape in solved.tapes.values() for t in tape.forced_at}
        inputs |= {
            f"forcing {t!r}": forcing.attached(t) for t in (moments if forcing.function else [None])
        }
    wanted = {name: value for name, value in inputs.items() if value.requires_grad}
    return _Solve.apply(u, replace(solved, problem=problem.fused()), list(wanted), *wanted.values())


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, solved: Solved, names: list[str], *inputs: Tensor) -> Tensor:
        ctx.solved, ctx.names = solved, names
        ctx.save_for_backward(*inputs)  # so that torch refuses inputs that were changed in place
        return u.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        found = {
            name: given.new_zeros(value.shape)
            for name, value in zip(ctx.names, ctx.saved_tensors, strict=True)
        }
        with full_precision(given.device), np.errstate(all="ignore"):
            Backward(ctx.solved, given, found)
        if given.isfinite().all() and not all(g.isfinite().all() for g in found.values()):
            raise ValueError("the gradient of the solve is not finite: pass u0 as float64")
        return (
            None,
            None,
            None,
            *(g.to(v) for g, v in zip(found.values(), ctx.saved_tensors, strict=True)),
        )
