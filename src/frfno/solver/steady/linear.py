"""The linearised steady equation of one sample, solved by GMRES with a step's preconditioner."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.linalg import lstsq
from torch import Tensor

from frfno.equations.base import State
from frfno.solver.implicit.step import ImplicitStep

_RESTART, _CYCLES, _STALLED = 100, 12, 0.9
_MOST_KEPT = 2**26  # values in GMRES's basis


class Linearised:
    """weight - F′(u), for a step that was made for one sample."""

    def __init__(self, step: ImplicitStep, u: State, weight: float, *, linear: bool) -> None:
        self.step, self.u, self.weight, self.grid = step, u, weight, step.problem.grid
        self.size = float(u.norm()) or 1.0
        self.growth = float(step.linearise(u, np.array([weight]), step.passes.norms(u))[0])
        self.linear, self.base = linear, step.source(torch.zeros_like(u) if linear else u)

    def __call__(self, v: State) -> State:
        """N′ is a difference quotient, so that N may be anything; exact if N is linear."""
        if not (length := float(v.norm())):
            return torch.zeros_like(v)
        if self.linear:
            change = self.step.source(v) - self.base
        else:
            nudge = 3e-8 * self.size / length
            change = (self.step.source(self.u + nudge * v) - self.base) / nudge
        return self.grid.free(self.step.apply(v, walls=False) + self.weight * v - change)

    def approximate(self, residual: State) -> State:
        """Roughly its inverse."""
        own = self.step.preconditioner
        inverse = own.inverse
        scaled = (
            residual * inverse[:, :, 0]
            if inverse.shape[2] == 1
            else (inverse * residual[:, None]).sum(2)
        )
        return self.grid.free(own.right(own.left(scaled.contiguous())))

    def solve(self, right: State, tol: float) -> tuple[State, bool]:
        """The solution, and whether it was found to `tol` of its size.

        SciPy's GMRES would take each vector to the host, where its threads fight with torch's.
        """
        x, start = torch.zeros_like(right), self.approximate(right)
        first = length = float(start.norm())
        most = max(20, min(_RESTART, _MOST_KEPT // right.numel()))
        for _ in range(_CYCLES):
            if not tol * first < length < np.inf:
                break
            for basis, matrix in arnoldi(lambda v: self.approximate(self(v)), start, most):  # noqa: B007
                unit = np.eye(len(matrix), 1)[:, 0] * length
                if not np.isfinite(matrix).all():
                    return x, False
                y = lstsq(matrix, unit, lapack_driver="gelsy", check_finite=False)[0]
                if (left := float(np.linalg.norm(matrix @ y - unit))) <= tol * first:
                    break
            x = x + (torch.from_numpy(y).to(x) @ basis).view(x.shape)
            if left <= tol * first or left > _STALLED * length:
                return x, left <= tol * first
            length = float((start := self.approximate(right - self(x))).norm())
        return x, length <= tol * first


def arnoldi(
    apply: Callable[[State], State], v: State, most: int
) -> Iterator[tuple[Tensor, np.ndarray]]:
    """Ever larger orthonormal bases of a Krylov space, each with its Hessenberg matrix."""
    basis, matrix = v.new_empty(most + 1, v.numel()), np.zeros((most + 1, most))
    basis[0] = v.flatten() / v.norm()
    for k in range(min(most, v.numel())):
        new, known = apply(basis[k].view(v.shape)).flatten(), basis[: k + 1]
        new = new - (shares := known @ new) @ known
        new = new - (more := known @ new) @ known
        matrix[: k + 2, k] = torch.cat([shares + more, new.norm()[None]]).cpu().numpy()
        yield known, matrix[: k + 2, : k + 1]
        if not matrix[k + 1, k] > 1e-14 * np.abs(matrix[:, k]).max():
            return
        basis[k + 1] = new / matrix[k + 1, k]
