"""Finite differences for advection and diffusion, on arrays that already carry ghost nodes.

The high-order forms are WENO-Z (Borges et al., 2008): fifth-order upwind where the field is
smooth, and one-sided away from a shock, which therefore stays free of overshoots.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

GHOSTS = 3
# Splitting a flux by |velocity| puts a kink in both halves where the flow stops, which costs
# the order. So |v| is rounded off over this share of its largest value.
ROUNDING = 0.15
EPSILON = 1e-18  # WENO's, for fields scaled to a largest value of 1


def _shifts(u: Tensor, dim: int, count: int) -> list[Tensor]:
    return [u.narrow(dim, i, u.shape[dim] - count + 1) for i in range(count)]


def _difference(u: Tensor, dim: int) -> Tensor:
    left, right = _shifts(u, dim, 2)
    return right - left


def _scaled(u: Tensor, dims: Sequence[int]) -> tuple[Tensor, Tensor]:
    """u over its largest value, and that value; so that WENO's ε has no units."""
    size = u.abs().amax(tuple(dims), keepdim=True)
    return u / size.clamp_min(torch.finfo(u.dtype).tiny), size


def first_order(padded: Tensor, velocity: Tensor, dim: int) -> Tensor:
    """h·velocity·∂u by the one-sided difference on the upwind side; one ghost node a side."""
    behind, ahead = _shifts(_difference(padded, dim), dim, 2)
    return (velocity.clamp_min(0) * behind).addcmul_(velocity.clamp_max(0), ahead)


def _faces(rightward: Tensor, leftward: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The values at the faces of one quantity carried to the right, and one to the left."""
    # Mirroring the second lets one pass serve both.
    f = torch.stack([rightward, leftward.flip(dim)])
    f = f.narrow(dim, 0, f.shape[dim] - 1)
    first = _difference(f, dim)
    second = _difference(first, dim)
    d = _shifts(first, dim, 4)
    curvature = _shifts(
        torch.addcmul(f.new_full((), EPSILON), second, second, value=13 / 3), dim, 3
    )
    slopes = d[0].sub(d[1], alpha=3), d[1] + d[2], d[3].sub(d[2], alpha=3)
    roughness = [torch.addcmul(c, s, s) for c, s in zip(curvature, slopes, strict=True)]
    spread = (roughness[0] - roughness[2]).abs()
    far, middle, near = ((spread / r).add_(1) for r in roughness)  # times 1, 6 and 3
    behind, ahead = _shifts(_difference(second, dim), dim, 2)
    correction = (far * behind).addcmul_(near, ahead, value=1.5)
    total = far.add(middle, alpha=6).add_(near, alpha=3)
    value = _shifts(f, dim, 5)[2].add(d[1], alpha=1 / 6).add_(d[2], alpha=1 / 3)
    right, left = value.addcdiv_(correction, total, value=-1 / 3).unbind()
    return right, left.flip(dim)


def conservative(padded: Tensor, velocity: Tensor, dim: int, dims: Sequence[int]) -> Tensor:
    """2h·∂(velocity·u), where both have ghost nodes. `dims` are all the spatial axes."""
    (padded, size), (velocity, fastest) = _scaled(padded, dims), _scaled(velocity, dims)
    speed = (velocity.square() + ROUNDING**2).sqrt()
    right, left = _faces((velocity + speed) * padded, (velocity - speed) * padded, dim)
    return _difference(right + left, dim) * size * fastest


def advective(padded: Tensor, velocity: Tensor, dim: int, dims: Sequence[int]) -> Tensor:
    """h·velocity·∂u, for terms that have no flux form."""
    padded, size = _scaled(padded, dims)
    behind, ahead = (_difference(faces, dim) for faces in _faces(padded, padded, dim))
    return (velocity.clamp_min(0) * behind).addcmul_(velocity.clamp_max(0), ahead) * size


def split_flux(right: Tensor, left: Tensor, dim: int, dims: Sequence[int]) -> Tensor:
    """h·∂(right + left), for the parts of a flux that are carried to the right and to the left."""
    middle = [part.mean(tuple(dims), keepdim=True).detach() for part in (right, left)]
    both, size = _scaled(torch.stack([right - middle[0], left - middle[1]]), (0, *dims))
    faces = _faces(both[0], both[1], dim)
    return _difference(faces[0] + faces[1], dim) * size[0]


def diffusion(
    coefficient: Tensor | float, field: Tensor, spacing: Sequence[float], axes: Collection[int]
) -> Tensor:
    """Σ ∂(coefficient ∂field) by finite volumes, which uses up one ghost node on each of the axes.

    A face has the arithmetic mean, which lets a front advance into a zero coefficient.
    """
    terms = []
    for axis in axes:
        dim, h = axis - len(spacing), spacing[axis]
        flux = field.diff(dim=dim)
        if isinstance(coefficient, Tensor):
            behind, ahead = (coefficient.narrow(dim, i, flux.shape[dim]) for i in (0, 1))
            term = (flux * (behind + ahead)).diff(dim=dim) / (2 * h * h)
        else:
            term = flux.diff(dim=dim) * (coefficient / (h * h))
        for other in (other - len(spacing) for other in axes if other != axis):
            term = term.narrow(other, 1, term.shape[other] - 2)
        terms.append(term)
    return sum(terms[1:], terms[0])
