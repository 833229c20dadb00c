"""Linear problems with a varying ν, without time steps.

u(t) = E_α(-t^α A) u₀, where A is symmetric under the operator's inner product. A few solves with
w + A, for w near t^(-α), span a space that holds u at every snapshot. A is diagonalised in that
space, which grows until the answer stops changing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.memory.base import Memory
from frfno.runtime.devices import upload
from frfno.solver.implicit.step import ImplicitStep
from frfno.solver.implicit.sweeps import norms, spread
from frfno.solver.solution import Request, Solution

_LARGEST = 60  # dimension of the space; what needs more is left to time steps
_MOST_ORDER = 1.5  # above it waves are too little damped for a small space to hold them


def suits(problem: Problem) -> np.ndarray:
    equation = problem.equation
    scalar = equation.components == 1 and equation.diffusion is None and equation.coupling is None
    if not (scalar and equation.is_linear) or problem.rate0 is not None or problem.memory().local:
        return np.zeros(len(problem), bool)
    return problem.operator().is_symmetric() & (problem.memory().order < _MOST_ORDER)


def solve(request: Request) -> Solution | None:
    part, solution = request.problem_in(torch.float64), Solution.pending(request)
    grid, memory, times, tol = part.grid, part.memory(), request.times, request.tol
    alpha, moments = memory.order, upload(times[:, None] * request.stretch, part.u0.device)
    u0 = grid.interior(part.u0).contiguous()
    lift, first = grid.lift(u0), norms(u0)[:, 0]
    step = ImplicitStep(replace(part, grid=replace(grid, data=None), u0=grid.embed(u0 - lift)), u0)

    def weigh(rows: Tensor) -> Tensor:
        return step.operator.weigh(rows.reshape(u0.shape)).reshape(len(u0), 1, -1)

    # One shift for each decade that t^α spans, taken in turn.
    decades = alpha * np.log10(times[-1] / times[0])
    shifts = np.ceil(decades).astype(int) + 1

    if (
        conservative := step.operator.is_conservative()
    ):  # the mean is kept apart, and so kept exactly
        lift = (u0 * (cells := grid.quadrature(u0))).sum(grid.dims, keepdim=True) / cells.sum()
        lift = lift.expand_as(u0)
    basis = u0.new_zeros(len(u0), 0, u0[0].numel())
    matrix = u0.new_zeros(len(u0), _LARGEST, _LARGEST)
    going, answers, v = np.ones(len(u0), bool), [], u0 - lift
    for m in range(1, _LARGEST + 1):
        v, length = _orthonormal(v.flatten(1)[:, None], basis, weigh)
        if m == 1:
            start = length
        basis, v = torch.cat([basis, v], 1), v.view(u0.shape)
        matrix[:, m - 1, :m] = (weigh(step.operator(v)) @ basis.mT)[:, 0]
        answers.append(
            torch.nn.functional.pad(
                _coordinates(matrix[:, :m, :m], memory, moments, tol) * start, (0, _LARGEST - m)
            )
        )
        if m > 3:
            plain = basis @ basis.mT  # for norms without the operator's weight
            earlier = torch.stack([answers[max(m - 2 - shifts[b], 0)][b] for b in range(len(u0))])
            size, apart = (_norms(c[..., :m], plain) for c in (answers[-1], answers[-1] - earlier))
            if grid.lifted or conservative:
                whole = answers[-1][..., :m] @ basis + lift.flatten(1)[:, None]
                size = whole.norm(dim=2).cpu().numpy()
            error = (apart / np.maximum(size, request.floor * first[:, None] + 1e-300)).max(1)
            if (met := going & (error <= tol) & (m > 2 + shifts)).any():
                index = upload(met.nonzero()[0], u0.device)
                u = (answers[-1][index, :, :m] @ basis[index]).transpose(0, 1)
                u = u.reshape(len(times), -1, *u0.shape[1:]) + lift[index]
                solution.put(met.nonzero()[0], u, error[met])
                if not (going := going & ~met).any():
                    break
        weight = (
            4
            * memory.weights(request.ends)
            * 10 ** (decades * ((m - 1) % shifts) / np.maximum(shifts - 1, 1))
        )
        known, zero = v * spread(-weight, v), torch.zeros_like(v)
        step.linearise(zero, weight, size := np.zeros((len(u0), 1)))
        v, solved = step.solve(
            zero, known, weight, size, np.full(len(u0), max(tol / 300, 1e-13)), going
        )
        if not (going := going & solved).any():
            break
        v = v.nan_to_num(0, 0, 0)
    return solution


def _orthonormal(
    v: Tensor, basis: Tensor, weigh: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The unit vector of what `v` adds to the basis, or zero if nothing; and its length."""
    before = (v * weigh(v)).sum(2, keepdim=True).sqrt()
    for _ in range(2):
        v = v - weigh(v) @ basis.mT @ basis
    length = (v * weigh(v)).sum(2, keepdim=True).sqrt()
    return torch.where(length > 1e-13 * before, v / length, 0), length


def _coordinates(
    matrix: Float[Tensor, "batch m m"],
    memory: Memory,
    times: Float[Tensor, "time batch"],
    tol: float,
) -> Float[Tensor, "batch time m"]:
    """The first column of the memory's response to the matrix, whose lower triangle is read."""
    rates, vectors = torch.linalg.eigh(matrix)
    exact = memory.is_tabled and (
        tol < 1e-4 or (memory.order > 0.99).any()
    )  # the table's error is 1e-7 of 1/(1 + z)
    decay = memory.response(rates.clamp_min(0) + (0j if exact else 0), times).real
    return (decay.transpose(0, 1) * vectors[:, :1]) @ vectors.mT


def _norms(coordinates: Float[Tensor, "batch time m"], gram: Tensor) -> np.ndarray:
    return ((coordinates @ gram) * coordinates).sum(2).clamp_min(0).sqrt().cpu().numpy()
