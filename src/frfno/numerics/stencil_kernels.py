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
from frfno.numerics.compiled import inlined, vectorised
from frfno.numerics.precision import constant
from frfno.numerics.stencils import EPSILON, GHOSTS, ROUNDING

CONSERVATIVE, ADVECTIVE = range(2)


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
    whole = tuple(u.shape)
    shape = -1, math.prod(whole[-ndim:dim]), whole[dim], math.prod(whole[dim:][1:])
    field = u.contiguous().numpy().reshape(shape)
    flow = field if own else velocity.contiguous().numpy().reshape(shape)
    out, ghosts = np.empty_like(field), _ghost_table(axis, field.itemsize)
    if accurate:
        weno(CONSERVATIVE if flux else ADVECTIVE, field, flow, own, *ghosts, scale, out)
    else:
        first_order(field, flow, *ghosts, scale, out)
    return torch.from_numpy(out.reshape(whole))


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
