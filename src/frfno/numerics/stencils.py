"""Finite-difference advection along one axis, on arrays that already carry ghost nodes.

The high-order stencils are a sixth-order central flux plus the dissipation that makes it
fifth-order upwind. Where the fifth difference of the field outweighs its first differences,
which is at a shock and nowhere else once the field is resolved, they blend into the monotone
first-order flux.
"""

import torch
from torch import Tensor

GHOSTS = 3
# The blend is half on where (δ⁵u)² is this multiple of the local Σ(δu)².
_SHOCK_THRESHOLD = 4.0


def _shifts(u: Tensor, dim: int, count: int) -> list[Tensor]:
    return [u.narrow(dim, i, u.shape[dim] - count + 1) for i in range(count)]


def _difference(u: Tensor, dim: int) -> Tensor:
    left, right = _shifts(u, dim, 2)
    return right - left


def first_order(padded: Tensor, velocity: Tensor, dim: int) -> Tensor:
    """h·velocity·∂u by the one-sided difference on the upwind side; one ghost node a side."""
    behind, ahead = _shifts(_difference(padded, dim), dim, 2)
    return (velocity.clamp_min(0) * behind).addcmul_(velocity.clamp_max(0), ahead)


def _blend_and_jump(padded: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """At each face: the weight of the first-order flux, and the jump that upwinding damps."""
    first = _difference(padded, dim)
    d = _shifts(first, dim, 5)
    fifth = (d[0] + d[4]).add_(d[1] + d[3], alpha=-4).add_(d[2], alpha=6)
    squares = _shifts(first.square(), dim, 5)
    rough = fifth.square()
    smooth = (squares[1] + squares[3]).add_(squares[2]).add_(1e-30)
    blend = rough / rough.add(smooth, alpha=_SHOCK_THRESHOLD)
    return blend, torch.lerp(fifth / 30, d[2], blend)


def _face_sum(padded: Tensor, blend: Tensor, dim: int) -> Tensor:
    """Twice the central value at each face."""
    f = _shifts(padded, dim, 6)
    near = f[2] + f[3]
    correction = (f[0] + f[5]).add_(f[1] + f[4], alpha=-8).add_(near, alpha=7)
    return near.addcmul(correction, 1 - blend, value=1 / 30)


def conservative(padded: Tensor, flux: Tensor, speed: Tensor, dim: int) -> Tensor:
    """2h·∂flux, where `speed` is the derivative of the flux with respect to the field."""
    blend, jump = _blend_and_jump(padded, dim)
    _, _, left, right, _, _ = _shifts(speed.abs(), dim, 6)
    faces = _face_sum(flux, blend, dim).addcmul_(left + right, jump, value=-0.5)
    return _difference(faces, dim)


def advective(padded: Tensor, velocity: Tensor, dim: int) -> Tensor:
    """2h·velocity·∂u, for terms that have no flux form."""
    blend, jump = _blend_and_jump(padded, dim)
    central = velocity * _difference(_face_sum(padded, blend, dim), dim)
    return central.addcmul_(velocity.abs(), _difference(jump, dim), value=-1)
