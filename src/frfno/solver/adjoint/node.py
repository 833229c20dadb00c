"""A solve as a node of torch's graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from frfno.equations.problem import Problem
from frfno.runtime.autograd import final
from frfno.runtime.precision import full_precision
from frfno.solver.adjoint.backward import PIECE, Backward, Solved
from frfno.solver.forcing import Forcing
from frfno.solver.implicit.tape import Tape
from frfno.solver.linear import base_field
from frfno.solver.requests import Asked
from frfno.solver.slope import is_learned, right_hand_side, source
from frfno.solver.solution import Solution


def differentiable(
    solve: Callable[..., Solution], problem: Problem, asked: Asked, forcing: Forcing | None
) -> Solution:
    """What `solve(tapes=…)` gives, as a function of every tensor that it depends on."""
    problem = problem.started()
    solved, learned = Solved(problem.fused(), asked, forcing, {}), is_learned(problem)
    found, parameters = solve(tapes=solved.tapes, shortcuts=not learned), problem.equation.tracked
    uniform = not any(problem.nu.stride()[2:]) or not problem.nu.requires_grad
    plain = (
        forcing is None
        and problem.equation.is_linear
        and not (parameters or learned or problem.is_driven())
    )
    if (
        plain
        and uniform
        and problem.memory().local is None
        and problem.operator().is_diagonal().all()
    ):
        posed = (replace(problem, time=torch.full_like(problem.time, t)) for t in asked.times)
        exact = torch.stack([base_field(one) for one in posed])
        return replace(found, u=found.u + (exact - exact.detach()))
    inputs = {name: getattr(problem, name) for name in ("u0", "nu", "alpha", "s")}
    inputs |= {} if problem.rate0 is None else {"rate0": problem.rate0}
    if problem.memory().local is not None:
        del inputs["alpha"]
        for b, tape in solved.tapes.items():
            times = max(asked.times) * np.array(tape.forced_at if problem.is_timed() else [0.0])
            inputs[f"orders {b}"] = problem[np.full(len(times), b)].orders_at(times)
    inputs |= {f"equation.{name}": value for name, value in parameters.items()}
    if forcing is not None and forcing.tracked:
        moments = {t * max(asked.times) for tape in solved.tapes.values() for t in tape.forced_at}
        inputs |= {
            f"forcing {t!r}": forcing.attached(t) for t in (moments if forcing.function else [None])
        }
    if learned:
        inputs |= {
            f"term {b}": _terms(problem, b, tape, max(asked.times))
            for b, tape in solved.tapes.items()
        }
    wanted = {name: value for name, value in inputs.items() if value.requires_grad}
    u = _Solve.apply(found.u, solved, list(wanted), *wanted.values())
    if learned and problem.grid.data is not None:  # the walls' values are part of the result
        walls = [
            problem.at(np.full(len(problem), t)).grid.imposed(torch.zeros_like(u[0]))
            for t in asked.times
        ]
        u = u + ((stacked := torch.stack(walls)) - stacked.detach())
    return replace(found, u=u)


def _terms(problem: Problem, sample: int, tape: Tape, end: float) -> Tensor:
    """What N and the walls add after each step, as a function of whatever tensors they use.

    Its gradient is the multiplier. It is evaluated again, a piece at a time, on the way back.
    """
    states, pieces = torch.stack(tape.states), []
    one = problem[sample : sample + 1].detached().to(states.device, states.dtype)
    size = max(1, PIECE // states[0].numel())

    def term(start: int) -> Tensor:
        u = states[start : start + size]
        many = one[np.zeros(len(u), int)].at(end * np.array(tape.forced_at[start : start + size]))
        with full_precision(u.device):
            if many.grid.data is None:
                return source(many, u, spectral=tape.spectral)
            return right_hand_side(many, many.grid.imposed(u))

    for start in range(0, len(states), size):
        pieces.append(checkpoint(term, start, use_reentrant=False))
    return torch.cat(pieces)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, solved: Solved, names: list[str], *inputs: Tensor) -> Tensor:
        ctx.solved, ctx.names = solved, names
        ctx.save_for_backward(*inputs)  # so that torch refuses inputs that were changed in place
        return u.clone()

    @staticmethod
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        found = {k: given.new_zeros(v.shape) for k, v in zip(ctx.names, inputs, strict=True)}
        with torch.no_grad(), full_precision(given.device), np.errstate(all="ignore"):
            Backward(ctx.solved, given.detach(), found)
        if given.isfinite().all() and not all(g.isfinite().all() for g in found.values()):
            raise ValueError("the gradient of the solve is not finite: pass u0 as float64")
        gradients = [g.to(v) for g, v in zip(found.values(), inputs, strict=True)]
        return None, None, None, *final(gradients, given, *inputs)
