"""The stencils of `stencils` as compiled loops, for the solver on a CPU.

Fields are (row, outer, n, inner), where n is the axis of the derivative and a row is one
component of one sample. Ghost nodes come from a table: ghost g is Σₖ weight[g, k]·u[source[g, k]].
A padded line is then walked as one flat run with stride `inner`, which vectorises on any axis.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.numerics.axes import Axis
from frfno.numerics.stencils import EPSILON, GHOSTS, ROUNDING
from frfno.runtime.compiled import inlined, vectorised
from frfno.runtime.precision import constant

CONSERVATIVE, ADVECTIVE = range(2)
_KEPT = 14  # runs of a linearised row: five slopes of each of two faces, and four fields


def advect(
    u: Tensor,
    velocity: Tensor,
    axis: Axis,
    dim: int,
    ndim: int,
    scale: float,
    accurate: bool,
    flux: bool,
) -> Tensor:
    """`scale` times the stencil that `accurate` and `flux` choose, along the tensor's `dim`."""
    if not (own := velocity is u):
        u, velocity = torch.broadcast_tensors(u, velocity.to(u.dtype))
    if accurate and torch.is_grad_enabled() and (u.requires_grad or velocity.requires_grad):
        return _Advect.apply(u, velocity, own, axis, dim, ndim, scale, flux)
    field = _rows(u, dim, ndim)
    flow = field if own else _rows(velocity, dim, ndim)
    out, ghosts = np.empty_like(field), _ghost_table(axis, field.itemsize)
    if accurate:
        weno(CONSERVATIVE if flux else ADVECTIVE, field, flow, own, *ghosts, scale, out)
    else:
        first_order(field, flow, *ghosts, scale, out)
    return torch.from_numpy(out.reshape(u.shape))


def _rows(u: Tensor, dim: int, ndim: int) -> np.ndarray:
    whole = tuple(u.shape)
    shape = -1, math.prod(whole[-ndim:dim]), whole[dim], math.prod(whole[dim:][1:])
    return u.contiguous().numpy().reshape(shape)


class _Advect(torch.autograd.Function):
    """WENO, linearised once, since an adjoint step applies the same transpose many times."""

    @staticmethod
    def forward(
        ctx: Any,
        u: Tensor,
        velocity: Tensor,
        own: bool,
        axis: Axis,
        dim: int,
        ndim: int,
        scale: float,
        flux: bool,
    ) -> Tensor:
        u, velocity = u.detach(), velocity.detach()
        field, flow = _rows(u, dim, ndim), _rows(velocity, dim, ndim)
        rows, outer, n, inner = field.shape
        ctx.state = np.empty((rows, _KEPT, outer * (n + 2 * GHOSTS) * inner), field.dtype)
        ctx.sizes, ctx.ghosts = np.empty((rows, 3)), _ghost_table(axis, field.itemsize)
        ctx.form, ctx.flow, ctx.layout = (
            CONSERVATIVE if flux else ADVECTIVE,
            flow,
            (dim, ndim, scale),
        )
        linearise(ctx.form, field, flow, ctx.ghosts[0], ctx.ghosts[1], ctx.state, ctx.sizes)
        return advect(u, u if own else velocity, axis, dim, ndim, scale, True, flux)

    @staticmethod
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        dim, ndim, scale = ctx.layout
        by_u, by_flow = np.empty_like(ctx.flow), np.empty_like(ctx.flow)
        transposed(
            ctx.form,
            _rows(given, dim, ndim),
            ctx.flow,
            ctx.ghosts[0],
            ctx.ghosts[1],
            ctx.state,
            ctx.sizes,
            scale,
            by_u,
            by_flow,
        )
        return *(torch.from_numpy(g.reshape(given.shape)) for g in (by_u, by_flow)), *[None] * 6


@constant
def _ghost_table(axis: Axis, itemsize: int) -> tuple[np.ndarray, np.ndarray]:
    """For each ghost node, the two nodes that it is made of, and their weights."""
    n = axis.nodes - 2 * axis.trimmed
    near = np.unique(np.r_[: GHOSTS + 1, n - GHOSTS - 1 : n].clip(0, n - 1))
    units = torch.from_numpy(1.0 * (near[:, None] == np.arange(n)))
    ghosts = np.delete(axis.ghosts(units, -1, GHOSTS).numpy(), slice(GHOSTS, -GHOSTS), 1).T
    chosen = np.argsort(-np.abs(ghosts), 1)[:, :2]
    return near[chosen].astype(f"i{itemsize}", "C"), np.take_along_axis(ghosts, chosen, 1).copy()


@vectorised
def _pad(u: np.ndarray, source: np.ndarray, weight: np.ndarray, out: np.ndarray) -> float:
    """Copy one row into the flat `out`, with ghosts and over its largest value; return that."""
    outer, n, inner = u.shape
    flat, real = u.reshape(-1), u.dtype.type
    for o in range(outer):
        start = o * (n + 2 * GHOSTS) * inner
        line, into = flat[o * n * inner :], out[start + GHOSTS * inner :]
        for i in range(n * inner):
            into[i] = line[i]
        for g in range(2 * GHOSTS):
            into = out[start + (g if g < GHOSTS else n + g) * inner :]
            first, second = line[source[g, 0] * inner :], line[source[g, 1] * inner :]
            a, b = real(weight[g, 0]), real(weight[g, 1])
            for i in range(inner):
                into[i] = a * first[i] + b * second[i]
    # The bits of a float, less its sign, sort as its size does, and their maximum vectorises.
    bits, top = out.view(source.dtype), source.dtype.type(0)
    mask = source.dtype.type(np.iinfo(source.dtype).max)
    for i in range(len(bits)):
        top = max(top, source.dtype.type(bits[i] & mask))
    size = real(np.full(1, top, source.dtype).view(u.dtype)[0])
    factor = real(1) / max(size, real(np.finfo(u.dtype).tiny))
    for i in range(len(out)):
        out[i] *= factor
    return size


@inlined
def _face(a: Any, b: Any, c: Any, d: Any, e: Any, real: Any) -> Any:
    """WENO-Z at the face between c and d, for a flow from a towards e."""
    d0, d1, d2, d3 = b - a, c - b, d - c, e - d
    s0, s1, s2 = d1 - d0, d2 - d1, d3 - d2
    t0, t1, t2 = d0 - real(3) * d1, d1 + d2, d3 - real(3) * d2
    r0 = real(EPSILON) + real(13 / 3) * s0 * s0 + t0 * t0
    r1 = real(EPSILON) + real(13 / 3) * s1 * s1 + t1 * t1
    r2 = real(EPSILON) + real(13 / 3) * s2 * s2 + t2 * t2
    spread = abs(r0 - r2)
    far, middle, near = real(1) + spread / r0, real(1) + spread / r1, real(1) + spread / r2
    correction = far * (s1 - s0) + real(1.5) * near * (s2 - s1)
    total = real(3) * (far + real(6) * middle + real(3) * near)
    return c + real(1 / 6) * d1 + real(1 / 3) * d2 - correction / total


@vectorised
def _faces(f: np.ndarray, first: int, stride: int, out: np.ndarray) -> None:
    """out[i] is the face between nodes i + 2 and i + 3, counted in strides."""
    a, b, c = f[first:], f[first + stride :], f[first + 2 * stride :]
    d, e = f[first + 3 * stride :], f[first + 4 * stride :]
    for i in range(len(f) - 5 * abs(stride)):
        out[i] = _face(a[i], b[i], c[i], d[i], e[i], f.dtype.type)


@vectorised
def weno(
    form: int,
    u: np.ndarray,
    velocity: np.ndarray,
    own: bool,
    source: np.ndarray,
    weight: np.ndarray,
    scale: float,
    out: np.ndarray,
) -> None:
    """`scale` times `stencils.conservative` or `stencils.advective`. `own`: the velocity is u."""
    rows, outer, n, inner = u.shape
    real, length = u.dtype.type, outer * (n + 2 * GHOSTS) * inner
    f, g = np.empty(length, u.dtype), np.empty(length, u.dtype)
    right, left = np.empty(length, u.dtype), np.empty(length, u.dtype)
    for row in range(rows):
        size = _pad(u[row], source, weight, f)
        factor = real(scale * size)
        if form == CONSERVATIVE:
            factor = real(factor * (size if own else _pad(velocity[row], source, weight, g)))
            v = f if own else g
            for i in range(length):
                speed = math.sqrt(v[i] * v[i] + real(ROUNDING**2))
                right[i], left[i] = (v[i] + speed) * f[i], (v[i] - speed) * f[i]
            f, g, right, left = right, left, f, g
        _faces(f, 0, inner, right)
        _faces(g if form == CONSERVATIVE else f, 5 * inner, -inner, left)
        for o in range(outer):
            start = o * (n + 2 * GHOSTS) * inner
            r0, r1, l0, l1 = (
                right[start:],
                right[start + inner :],
                left[start:],
                left[start + inner :],
            )
            into, v = out[row, o].reshape(-1), velocity[row, o].reshape(-1)
            if form == CONSERVATIVE:
                for i in range(n * inner):
                    into[i] = factor * ((r1[i] + l1[i]) - (r0[i] + l0[i]))
            else:
                for i in range(n * inner):
                    behind, ahead = r1[i] - r0[i], l1[i] - l0[i]
                    into[i] = factor * v[i] * (behind if v[i] > 0 else ahead)


@vectorised
def first_order(
    u: np.ndarray,
    velocity: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray,
    scale: float,
    out: np.ndarray,
) -> None:
    """`scale` times `stencils.first_order`."""
    rows, outer, n, inner = u.shape
    real, length = u.dtype.type, n * inner
    padded, factor = np.empty(length + 2 * inner, u.dtype), u.dtype.type(scale)
    middle, ahead = padded[inner:], padded[2 * inner :]
    lines, speeds, results = (
        u.reshape(-1, length),
        velocity.reshape(-1, length),
        out.reshape(-1, length),
    )
    for o in range(rows * outer):
        line, v, into = lines[o], speeds[o], results[o]
        for i in range(length):
            middle[i] = line[i]
        for g in range(GHOSTS - 1, GHOSTS + 1):
            ghost = padded if g < GHOSTS else ahead[length - inner :]
            first, second = line[source[g, 0] * inner :], line[source[g, 1] * inner :]
            for i in range(inner):
                ghost[i] = real(weight[g, 0]) * first[i] + real(weight[g, 1]) * second[i]
        for i in range(length):
            behind, onward = middle[i] - padded[i], ahead[i] - middle[i]
            into[i] = factor * v[i] * (behind if v[i] > 0 else onward)


@vectorised
def _slopes(f: np.ndarray, first: int, stride: int, out: np.ndarray) -> None:
    """The derivatives of `_faces` in its five nodes: `_face`, and then `_face` backwards."""
    a, b, c = f[first:], f[first + stride :], f[first + 2 * stride :]
    d, e, real = f[first + 3 * stride :], f[first + 4 * stride :], f.dtype.type
    by_a, by_b, by_c, by_d, by_e = out[0], out[1], out[2], out[3], out[4]
    count = len(f) - 5 * abs(stride)
    for i in range(count):
        d0, d1, d2, d3 = b[i] - a[i], c[i] - b[i], d[i] - c[i], e[i] - d[i]
        s0, s1, s2 = d1 - d0, d2 - d1, d3 - d2
        t0, t1, t2 = d0 - real(3) * d1, d1 + d2, d3 - real(3) * d2
        r0 = real(EPSILON) + real(13 / 3) * s0 * s0 + t0 * t0
        r1 = real(EPSILON) + real(13 / 3) * s1 * s1 + t1 * t1
        r2 = real(EPSILON) + real(13 / 3) * s2 * s2 + t2 * t2
        q0, q1, q2, spread = real(1) / r0, real(1) / r1, real(1) / r2, abs(r0 - r2)
        far, middle, near = real(1) + spread * q0, real(1) + spread * q1, real(1) + spread * q2
        share = real(1 / 3) / (far + real(6) * middle + real(3) * near)
        ratio = (far * (s1 - s0) + real(1.5) * near * (s2 - s1)) * share
        g0, g1 = (real(3) * ratio - (s1 - s0)) * share * q0, real(18) * ratio * share * q1
        g2 = (real(9) * ratio - real(1.5) * (s2 - s1)) * share * q2
        either = (g0 + g1 + g2) * (real(r0 > r2) - real(r0 < r2))
        g0, g1, g2 = either - g0 * (spread * q0), -g1 * (spread * q1), -either - g2 * (spread * q2)
        h0 = real(26 / 3) * s0 * g0 + share * far
        h1 = real(26 / 3) * s1 * g1 - share * (far - real(1.5) * near)
        h2 = real(26 / 3) * s2 * g2 - real(1.5) * share * near
        k0, k1, k2 = real(2) * t0 * g0, real(2) * t1 * g1, real(2) * t2 * g2
        by_a[i], by_e[i] = h0 - k0, h2 + k2
        by_b[i] = real(1 / 6) + h0 - h1 - real(3) * k0 + k1
        by_d[i] = real(1 / 3) + h1 - h2 + k1 - real(3) * k2
    for i in range(count):
        by_c[i] = real(1) + by_b[i] - by_d[i]
        by_b[i], by_d[i] = -by_a[i] - by_b[i], by_d[i] - by_e[i]


@vectorised
def linearise(
    form: int,
    u: np.ndarray,
    velocity: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray,
    state: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """What `transposed` needs of `weno` at this u."""
    inner, real = u.shape[3], u.dtype.type
    for row in range(len(u)):
        f, v, right, left = state[row, 10], state[row, 11], state[row, 12], state[row, 13]
        sizes[row, 0] = _pad(u[row], source, weight, f)
        if form == ADVECTIVE:
            _faces(f, 0, inner, right)
            _faces(f, 5 * inner, -inner, left)
            right = left = f
        else:
            sizes[row, 1] = _pad(velocity[row], source, weight, v)
            sizes[row, 2] = np.abs(v).argmax()
            for i in range(len(f)):
                speed = math.sqrt(v[i] * v[i] + real(ROUNDING**2))
                right[i], left[i] = (v[i] + speed) * f[i], (v[i] - speed) * f[i]
        _slopes(right, 0, inner, state[row, :5])
        _slopes(left, 5 * inner, -inner, state[row, 5:10])
        if form == CONSERVATIVE:
            for i in range(len(f)):
                right[i] = math.sqrt(v[i] * v[i] + real(ROUNDING**2))
                left[i] = real(1) / right[i]


@vectorised
def _scatter(
    given: np.ndarray, slopes: np.ndarray, first: int, stride: int, out: np.ndarray
) -> None:
    """Add the transpose of the linearised `_faces`."""
    for k in range(5):
        slope, into = slopes[k], out[first + k * stride :]
        for i in range(len(out) - 5 * abs(stride)):
            into[i] += slope[i] * given[i]


@vectorised
def _unpad(
    padded: np.ndarray, source: np.ndarray, weight: np.ndarray, factor: float, out: np.ndarray
) -> None:
    """`factor` times the transpose of adding the ghosts."""
    outer, n, inner = out.shape
    flat, real = out.reshape(-1), out.dtype.type
    for o in range(outer):
        start = o * (n + 2 * GHOSTS) * inner
        line, own = flat[o * n * inner :], padded[start + GHOSTS * inner :]
        for i in range(n * inner):
            line[i] = real(factor) * own[i]
        for g in range(2 * GHOSTS):
            ghost = padded[start + (g if g < GHOSTS else n + g) * inner :]
            for k in range(2):
                into, share = line[source[g, k] * inner :], real(factor * weight[g, k])
                for i in range(inner):
                    into[i] += share * ghost[i]


@vectorised
def transposed(
    form: int,
    given: np.ndarray,
    velocity: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray,
    state: np.ndarray,
    sizes: np.ndarray,
    scale: float,
    by_u: np.ndarray,
    by_velocity: np.ndarray,
) -> None:
    """The gradients in u and in the velocity, from that `given` in the result of `weno`."""
    rows, outer, n, inner = given.shape
    real, work = given.dtype.type, np.empty((4, state.shape[2]), given.dtype)
    to_right, to_left, by_right, by_left = work[0], work[1], work[2], work[3]
    for row in range(rows):
        work[:] = 0
        f, v, right, left = state[row, 10], state[row, 11], state[row, 12], state[row, 13]
        for o in range(outer):
            start = o * (n + 2 * GHOSTS) * inner
            g, flow = given[row, o].reshape(-1), velocity[row, o].reshape(-1)
            for side in range(2):
                sign, at = real(2 * side - 1), start + side * inner
                r, k = to_right[at:], to_left[at:]
                if form == CONSERVATIVE:
                    for i in range(n * inner):
                        r[i] += sign * g[i]
                else:
                    for i in range(n * inner):
                        r[i] += sign * g[i] * max(flow[i], real(0))
                        k[i] += sign * g[i] * min(flow[i], real(0))
            if form == ADVECTIVE:
                r0, r1, l0, l1 = (
                    right[start:],
                    right[start + inner :],
                    left[start:],
                    left[start + inner :],
                )
                into, factor = by_velocity[row, o].reshape(-1), real(scale * sizes[row, 0])
                for i in range(n * inner):
                    into[i] = factor * g[i] * (r1[i] - r0[i] if flow[i] > 0 else l1[i] - l0[i])
        _scatter(to_right, state[row, :5], 0, inner, by_right)
        if form == ADVECTIVE:
            _scatter(to_left, state[row, 5:10], 5 * inner, -inner, by_right)
            _unpad(by_right, source, weight, scale, by_u[row])
            continue
        _scatter(to_right, state[row, 5:10], 5 * inner, -inner, by_left)
        rounding = real(0)  # the speed is rounded off by a share of the largest velocity
        for i in range(len(f)):
            both, apart = by_right[i] + by_left[i], by_right[i] - by_left[i]
            rounding += apart * f[i] * left[i]
            to_right[i], to_left[i] = (
                both * v[i] + apart * right[i],
                f[i] * (both + apart * v[i] * left[i]),
            )
        fastest = int(sizes[row, 2])
        to_left[fastest] += real(ROUNDING**2) * rounding * v[fastest]
        _unpad(to_right, source, weight, scale * sizes[row, 1], by_u[row])
        _unpad(to_left, source, weight, scale * sizes[row, 0], by_velocity[row])
