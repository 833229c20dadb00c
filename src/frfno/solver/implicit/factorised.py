"""A sparse factorisation as the preconditioner, for any contrast of ν and any local term.

The step's Jacobian is L + K Λ^(s-1), where L is local and K is the operator's stencil. In
v = Λ^(s-1) δ it is L Λ^(1-s) + K. A straight line in Λ stands in for that power, which leaves a
sparse matrix, and a condition number of 1 at s = 1 and at most 5 at 129² whatever ν is.

At s = 1 nothing is transformed, so the rounding at a node is relative to the values near it.
The work is SciPy's, on the host, one sample at a time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse import diags_array

from frfno.equations.base import State
from frfno.numerics import sparse
from frfno.numerics.sparse_solvers import Solver, solver_for
from frfno.operators.base import Operator
from frfno.runtime.devices import download, upload
from frfno.solver.implicit.linearisation import Jacobian, rates
from frfno.solver.implicit.preconditioner import MOST_GROWTH, Preconditioner, upwind_lines
from frfno.solver.implicit.sweeps import spread

_MOST_DRIFT = {1: 0.25, 2: 0.7, 3: 0.7}  # by dimension; beyond it, factorising again is cheaper


@dataclass
class _Factors:
    """One sample's, and the L that they were made for: its entries, and a size for each row."""

    solve: Solver
    entries: list[np.ndarray]
    size: np.ndarray
    stencil: np.ndarray | None


class Factorised:
    """See `Preconditioner`. If `transposed`, it is for the operator's transpose."""

    shift: np.ndarray | None = None

    def __init__(self, operator: Operator, transposed: bool) -> None:
        self.operator, self.grid, self.transposed = operator, operator.grid, transposed
        ones = torch.ones_like(self.grid.interior(operator.u0))
        self.inverse, self.components = self.grid.free(ones).unsqueeze(2), ones.shape[1]
        self.free, self.weights = download(
            self.inverse[0, :, 0], self.grid.quadrature(ones)
        ).reshape(2, -1)
        self.factors: list[_Factors | None] = [None] * len(ones)
        self.fixed: list[tuple[Any, Any] | None] = [None] * len(ones)
        self.lines: list[Any] = []
        self.drift: Any = np.zeros(len(ones))

    def inherit(self, earlier: Preconditioner, kept: np.ndarray) -> None:
        if isinstance(earlier, Factorised):
            self.factors = [earlier.factors[b] for b in kept]
            self.fixed = [earlier.fixed[b] for b in kept]

    def prepare(self, weights: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        like, reaction = self.inverse[:, :, 0], jacobian.reaction
        weight = floor = spread(weights, like).expand_as(like)
        fastest, fields = np.zeros(len(like)), []
        if reaction is not None:
            growth = rates(reaction)[0]
            fastest += download(growth.flatten(1).amax(1))[0]
            floor = torch.maximum(weight - growth, (1 - MOST_GROWTH) * weight)
            weight = floor + growth
            # Row by row, for each column; one column alone is the diagonal.
            fields = [
                -column for column in reaction.expand(len(like), -1, -1, *like.shape[2:]).unbind(2)
            ]
        velocities, self.lines = jacobian.velocities, []
        if self.grid.ndim > 1 and not self.operator.is_classical:  # it would widen the stencil
            velocities, self.lines = {}, upwind_lines(self.grid, velocities, floor)
        speeds = [v / self.grid.spacing[axis] for axis, v in velocities.items()]
        size = sum((2 * speed.abs() for speed in speeds), floor)
        sizes, *entries = download(size, *self._local(weight, fields), *(2 * v for v in speeds))
        stencils: Any = [None] * len(like)
        if (stencil := jacobian.stencil) is not None:
            stencils, fastest = (
                download(stencil.values)[0],
                np.maximum(fastest, stencil.growth(self.grid)),
            )
        for b, held in enumerate(self.factors):
            own, drift = [entry[b] for entry in entries], np.inf
            if held is not None and len(own) == len(held.entries):
                change = sum(np.abs(new - old) for new, old in zip(own, held.entries, strict=True))
                drift = (change / np.maximum(held.size, sizes[b])).max()
                if held.stencil is not None:  # waves for which it rivals the weight count most
                    moved, whole = (
                        np.abs(s).sum((1, 2)) for s in (stencils[b] - held.stencil, held.stencil)
                    )
                    drift += (moved / (weights[b] + np.sqrt(weights[b] * whole))).max()
            if not drift <= _MOST_DRIFT[self.grid.ndim] and np.isfinite(own).all():
                matrix = self._matrix(
                    b,
                    own,
                    list(velocities),
                    stencil and self._assembled(stencil.pattern.columns, stencils[b]),
                )
                self.factors[b], drift = (
                    _Factors(
                        solver_for(matrix, self.grid.ndim, self.components),
                        own,
                        sizes[b],
                        stencils[b],
                    ),
                    0.0,
                )
            self.drift[b] = drift
        return fastest

    def left(self, residual: State) -> State:
        residual = (
            self.operator.fraction(residual, 1) if self.transposed else self._advected(residual)
        )
        rows = residual.flatten(1).cpu().double().numpy() * self.weights
        for row, held in zip(rows, self.factors, strict=True):
            row[:] = np.nan if held is None else held.solve(row)
        v = upload(rows, residual.device, residual.dtype).view(residual.shape)
        return self._advected(v) if self.transposed else self.operator.fraction(v, 1)

    def right(self, y: State) -> State:
        return y.clone()

    def _advected(self, u: State) -> State:
        for line in self.lines:
            u = line.solve(u)
        return self.grid.free(u)

    def _local(self, weight: State, columns: list[State]) -> list[State]:
        """L's entries at each node, by the component that they multiply."""
        eye = torch.eye(self.components, dtype=weight.dtype, device=weight.device)
        units = eye.view(*eye.shape, *[1] * self.grid.ndim)
        if len(columns) < 2:
            return [weight + columns[0] if columns else weight]
        return [column + weight * unit for column, unit in zip(columns, units, strict=True)]

    def _assembled(self, columns: np.ndarray, values: np.ndarray) -> sparse.Sparse:
        """N's finite differences, from a `Stencil`."""
        zero = np.zeros(columns.shape[1])
        rows = [
            [sparse.assembled(zero, list(zip(columns, block, strict=True))) for block in row]
            for row in values
        ]
        matrix = self._oriented(sparse.blocks(rows))
        matrix.eliminate_zeros()
        return matrix

    def _oriented(self, matrix: sparse.Sparse) -> sparse.Sparse:
        if not self.transposed:
            return matrix
        return (diags_array(1 / self.weights) @ matrix.T @ diags_array(self.weights)).tocsr()

    def _matrix(
        self, b: int, entries: list[np.ndarray], axes: list[int], further: sparse.Sparse | None
    ) -> sparse.Sparse:
        grid, count, mixes = self.grid, self.components, len(entries) > len(axes) + 1
        speeds, rows = entries[len(entries) - len(axes) :], []
        for c in range(count):
            flow = {
                axis: v[c] * (grid.spacing[axis] / 2) for axis, v in zip(axes, speeds, strict=True)
            }
            row = [sparse.assembled(entries[k][c], []) if mixes else None for k in range(count)]
            row[c] = sparse.upwind(grid, flow, entries[c * mixes][c])
            rows.append(row)
        local, (stencil, line) = sparse.blocks(rows), self._fixed(b)
        local = local if further is None else local - further
        if line is not None:
            local = line @ local if self.transposed else local @ line
        matrix = local + stencil
        if grid.holds:
            free = diags_array(self.free)
            matrix = free @ matrix @ free + diags_array(1 - self.free)
        matrix = matrix.tocsr()
        matrix.data *= self.weights.repeat(np.diff(matrix.indptr))  # so diffusion is symmetric
        return matrix

    def _fixed(self, b: int) -> tuple[Any, Any]:
        """K, and what stands in for Λ^(1-s), or None at s = 1."""
        if (found := self.fixed[b]) is not None:
            return found
        operator, count, line = self.operator, self.components, None
        mixing = np.eye(count) if operator.mixing is None else np.array(operator.mixing)
        own = [operator.stencil(b, c) for c in range(count)]
        rows = [
            [own[c] * m if m or c == k else None for k, m in enumerate(mixing[c])]
            for c in range(count)
        ]
        stencil = self._oriented(sparse.blocks(rows))
        if (power := 1 - float(operator.s[b])) > 0:
            constant, slope = _chord(power, *self.grid.eigenvalue_range())
            laplacian = sparse.diffusion(self.grid)
            line = sparse.each(
                [slope * laplacian + diags_array(np.full(laplacian.shape[0], constant))] * count
            )
        self.fixed[b] = stencil, line
        return stencil, line


def _chord(power: float, low: float, high: float) -> tuple[float, float]:
    """The a and b for which a + b·λ is nearest in ratio to λ^power, from `low` to `high`."""
    if high < 1.01 * low:
        return low**power, 0.0
    ratio = (high / low) ** power
    knee = (high - low * ratio) / (ratio - 1)
    touching = knee * power / (1 - power)
    slope = (((knee + low) / low**power) * ((knee + touching) / touching**power)) ** -0.5
    return slope * knee, slope
