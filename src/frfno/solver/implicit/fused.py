"""The passes of an implicit step over its fields, as compiled loops for a CPU.

Each class here does what its namesake in `sweeps` or `tridiagonal` does. The loops take fields
as (batch, component, values), where ν may have one component for all.
"""

import math

import numpy as np
import torch
from torch import Tensor

from frfno.equations.base import State
from frfno.runtime.compiled import vectorised
from frfno.solver.implicit import sweeps


def flat(u: Tensor) -> np.ndarray:
    values = u.numpy()
    return np.ascontiguousarray(values).reshape(len(values), values.shape[1], -1)


def norms(u: State) -> np.ndarray:
    out = np.empty(u.shape[:2])
    _norms(flat(u), out)
    return out


def paired_norms(u: State, v: State) -> tuple[np.ndarray, np.ndarray]:
    return norms(u), norms(v)


@vectorised
def _norms(u: np.ndarray, out: np.ndarray) -> None:
    for b in range(u.shape[0]):
        for c in range(u.shape[1]):
            total, line = 0.0, u[b, c]
            for i in range(len(line)):
                total += float(line[i]) * float(line[i])
            out[b, c] = math.sqrt(total)


def inverses(diagonal: State, matrix: Tensor) -> Tensor:
    """For two or three components, by Cramer's rule."""
    out = matrix.expand(len(diagonal), -1, -1, *diagonal.shape[2:]).clone(
        memory_format=torch.contiguous_format
    )
    _invert(flat(diagonal), out.numpy().reshape(*out.shape[:3], -1))
    return out


@vectorised
def _invert(diagonal: np.ndarray, m: np.ndarray) -> None:
    """Each row is first divided by its diagonal, so that no units overflow the determinant."""
    count, one = m.shape[1], m.dtype.type(1)
    rows = np.empty(m.shape[1:], m.dtype)
    for b in range(len(m)):
        out, d = m[b], diagonal[b]
        for r in range(count):
            for c in range(count):
                unit = one if r == c else one - one
                for i in range(d.shape[1]):
                    rows[r, c, i] = unit - out[r, c, i] / d[r, i]
        for r in range(count):
            for c in range(count):
                into, (p, q), (u, v) = (
                    out[c, r],
                    ((r + 1) % count, (r + 2) % count),
                    ((c + 1) % count, (c + 2) % count),
                )
                if count == 2:
                    sign = one if r == c else -one
                    for i in range(len(into)):
                        into[i] = sign * rows[p, u, i]
                else:
                    for i in range(len(into)):
                        into[i] = rows[p, u, i] * rows[q, v, i] - rows[p, v, i] * rows[q, u, i]
        determinant = rows[1, 0]
        determinant[:] = 0
        for c in range(count):
            for i in range(len(determinant)):
                determinant[i] += rows[0, c, i] * out[c, 0, i]
        for r in range(count):
            for c in range(count):
                for i in range(len(determinant)):
                    out[r, c, i] /= determinant[i] * d[c, i]


class Upwind:
    """Thomas's algorithm. On a ring, the last node is eliminated from the others."""

    def __init__(
        self, velocity: Tensor, spacing: float, diagonal: Tensor, dim: int, periodic: bool
    ) -> None:
        self.lines = -1, velocity.shape[dim], math.prod(tuple(velocity.shape)[dim:][1:])
        self.periodic, flow = periodic, self._lines(velocity)
        self.factors = np.empty((4, *flow.shape), flow.dtype)
        weight = self._lines(
            diagonal
            if diagonal.shape == velocity.shape
            else diagonal.expand_as(velocity).contiguous()
        )
        _factor(
            np.ascontiguousarray(flow),
            1 / spacing,
            np.ascontiguousarray(weight),
            periodic,
            self.factors,
        )

    def _lines(self, u: Tensor) -> np.ndarray:
        """As (outer, n, inner), with neighbouring lines along `inner` so that loops vectorise."""
        lines = u.numpy().reshape(self.lines)
        return lines.T if self.lines[2] == 1 else lines

    def solve(self, b: Tensor) -> Tensor:
        lines = self._lines(b)
        x = np.ascontiguousarray(lines)
        _solve(self.factors, self.periodic, x)
        if x is not lines:
            lines[...] = x
        return b


@vectorised
def _factor(
    v: np.ndarray, scale: float, diagonal: np.ndarray, periodic: bool, out: np.ndarray
) -> None:
    """Row i is then  xᵢ = own·bᵢ + behind·xᵢ₋₁  forwards, and  xᵢ += ahead·xᵢ₊₁  backwards."""
    outer, n, inner = v.shape
    h, zero, last = v.dtype.type(scale), v.dtype.type(0), n - 1
    for o in range(outer):
        flow, d = v[o], diagonal[o]
        own, behind, ahead, spike = out[0, o], out[1, o], out[2, o], out[3, o]
        for i in range(n):
            before, after = flow[i - 1], flow[(i + 1) % n]
            left, right = h if periodic or i > 0 else zero, h if periodic or i < last else zero
            linked = i > 0 and not (periodic and i == last)
            for j in range(inner):
                lower = left * max(before[j], zero)
                taken = lower * ahead[i - 1, j] if linked else zero
                pivot = v.dtype.type(1) / (d[i, j] + h * abs(flow[i, j]) - taken)
                own[i, j], behind[i, j] = d[i, j] * pivot, lower * pivot
                ahead[i, j] = right * max(-after[j], zero) * pivot
        if periodic:  # the others' response to the last node, and that node's own pivot
            for j in range(inner):
                spike[last, j] = 1
            for i in range(last):
                for j in range(inner):
                    spike[i, j] = behind[i, j] * spike[i - 1, j]
            for i in range(last - 1, -1, -1):
                for j in range(inner):
                    spike[i, j] += ahead[i, j] * spike[i + 1, j]
            for j in range(inner):
                rest = 1 - behind[last, j] * spike[last - 1, j] - ahead[last, j] * spike[0, j]
                spike[last, j] = 1 / rest


@vectorised
def _solve(factors: np.ndarray, periodic: bool, b: np.ndarray) -> None:
    outer, n, inner = b.shape
    m = n - periodic
    for o in range(outer):
        x, own, behind, ahead, spike = (
            b[o],
            factors[0, o],
            factors[1, o],
            factors[2, o],
            factors[3, o],
        )
        for j in range(inner):
            x[0, j] *= own[0, j]
        for i in range(1, m):
            row, before = x[i], x[i - 1]
            for j in range(inner):
                row[j] = own[i, j] * row[j] + behind[i, j] * before[j]
        for i in range(m - 2, -1, -1):
            row, after = x[i], x[i + 1]
            for j in range(inner):
                row[j] += ahead[i, j] * after[j]
        if periodic:
            for j in range(inner):
                known = own[m, j] * x[m, j] + behind[m, j] * x[m - 1, j] + ahead[m, j] * x[0, j]
                x[m, j] = known * spike[m, j]
            for i in range(m):
                row, end = x[i], x[m]
                for j in range(inner):
                    row[j] += spike[i, j] * end[j]


class Sweeps(sweeps.Sweeps):
    """Its fields are reused from step to step."""

    def __init__(self, nu: Tensor, like: State) -> None:
        super().__init__(nu, like)
        self.u, self.y, self.g = (torch.empty(like.shape, dtype=like.dtype) for _ in range(3))
        self.zero = np.zeros_like(flat(self.u))
        self.values = [flat(field) for field in (self.u, self.y, self.g, nu)]

    def reserve(self, length: int) -> None:
        if self.residuals.shape[1] < length:
            super().reserve(length)
            self.stored = self.residuals.numpy(), self.images.numpy()

    def begin(
        self, guess: State, fixed: State, weight: np.ndarray, unit: np.ndarray, p: np.ndarray
    ) -> None:
        self.start, self.fixed_values = flat(guess), flat(fixed)
        self.values[0][...], self.values[1][...] = self.start, 0
        self.weights, self.units, self.p, self.last = weight, unit, p, self.zero

    def residual(self, source: State, inverse: Tensor) -> State:
        _, y, g, nu = self.values
        blocks = inverse.numpy().reshape(*y.shape[:2], -1, y.shape[2])
        _residual(
            flat(source), self.fixed_values, self.weights, self.p, nu, y, self.last, blocks, g
        )
        return self.g

    def record(self, k: int, residual: State) -> np.ndarray:
        dots = np.empty((len(self.units), k + 1))
        _record(flat(residual), self.values[1], self.units, *self.stored, dots)
        return dots

    def mix(self, weights: np.ndarray, active: np.ndarray) -> State:
        _mix(self.stored[1], weights, active, self.values[1])
        return self.y

    def update(self, correction: State) -> np.ndarray:
        change, previous = np.empty(self.units.shape), self.last
        self.correction, self.last = correction, flat(correction)
        _update(self.start, previous, self.last, self.values[0], change)
        return change


@vectorised
def _residual(
    source: np.ndarray,
    fixed: np.ndarray,
    weight: np.ndarray,
    p: np.ndarray,
    nu: np.ndarray,
    y: np.ndarray,
    correction: np.ndarray,
    inverse: np.ndarray,
    out: np.ndarray,
) -> None:
    batch, components, values = y.shape
    real = y.dtype.type
    for b in range(batch):
        for c in range(components):
            into = out[b, c]
            for k in range(inverse.shape[2]):
                j = k if inverse.shape[2] > 1 else c
                n, f, v, d, m = (
                    source[b, j],
                    fixed[b, j],
                    y[b, j],
                    correction[b, j],
                    inverse[b, c, k],
                )
                w, shift, medium = real(weight[b]), real(p[b, j]), nu[b, j % nu.shape[1]]
                for i in range(values):
                    value = m[i] * (n[i] - f[i] - w * d[i] + shift * medium[i] * (d[i] - v[i]))
                    into[i] = into[i] + value if k else value


@vectorised
def _record(
    g: np.ndarray,
    y: np.ndarray,
    unit: np.ndarray,
    residuals: np.ndarray,
    images: np.ndarray,
    dots: np.ndarray,
) -> None:
    batch, components, values = y.shape
    k, real = dots.shape[1] - 1, y.dtype.type
    for b in range(batch):
        for c in range(components):
            scaled, image = residuals[b, k, c * values :], images[b, k, c * values :]
            new, old, scale = g[b, c], y[b, c], real(unit[b, c])
            for i in range(values):
                scaled[i], image[i] = new[i] * scale, old[i] + new[i]
        for j in range(k + 1):
            total, first, second = real(0), residuals[b, j], residuals[b, k]
            for i in range(len(first)):
                total += first[i] * second[i]
            dots[b, j] = total


@vectorised
def _mix(images: np.ndarray, weights: np.ndarray, active: np.ndarray, y: np.ndarray) -> None:
    for b in range(len(y)):
        into = y[b].reshape(-1)
        for j in range(weights.shape[1] * active[b]):
            share, image = y.dtype.type(weights[b, j]), images[b, j]
            for i in range(len(into)):
                into[i] = into[i] + share * image[i] if j else share * image[i]


@vectorised
def _update(
    guess: np.ndarray,
    previous: np.ndarray,
    correction: np.ndarray,
    u: np.ndarray,
    change: np.ndarray,
) -> None:
    for b in range(u.shape[0]):
        for c in range(u.shape[1]):
            total, start, old, new, into = (
                0.0,
                guess[b, c],
                previous[b, c],
                correction[b, c],
                u[b, c],
            )
            for i in range(len(into)):
                into[i] = start[i] + new[i]
                total += float(new[i] - old[i]) * float(new[i] - old[i])
            change[b, c] = math.sqrt(total)
