"""A few modes for each sample, in place of an eigenbasis that its operator does not have.

The space starts from u₀, and grows by the operator and by its preconditioner in turn, as a
rational Krylov space would. The operator is diagonalised in it. The work is fixed and
differentiable, and the response is within about 1 % of the operator's own.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem

_DIMENSION = 16
_SHIFTS = 1.0, 0.2, 5.0, 0.04  # multiples of the memory's weight, taken in turn
_NO_NU = 1e-30


@dataclass(frozen=True)
class Modes:
    """u₀ = Σ amplitudes·shapes, which decay at ν·rates. Complex under a skewed operator."""

    rates: Float[Tensor, "mode batch component"]
    amplitudes: Float[Tensor, "mode batch component"]
    vectors: Float[Tensor, "batch component basis mode"]
    basis: Float[Tensor, "batch component basis values"]

    def field(self, factors: Float[Tensor, "mode batch component"], like: State) -> State:
        """With each mode multiplied by its factor."""
        coordinates = (self.vectors @ (self.amplitudes * factors).permute(1, 2, 0)[..., None]).real
        return (coordinates.mT.to(self.basis) @ self.basis).view(like.shape)


def modes(problem: Problem, start: State) -> Modes:
    """Those of the operator with ν = 1, for each component of `start` on its own."""
    grid, equation = problem.grid, replace(problem.equation.without_terms(), diffusion=None)
    unit = replace(
        problem.unfused(),
        equation=equation,
        nu=problem.nu.new_ones(()).expand(len(start), 1, *grid.shape),
    )
    operator = unit.operator()
    shift = (
        3 * problem.memory().weight(problem.time).to(start)[:, None] / (problem.mean_nu() + _NO_NU)
    )
    shift = torch.minimum(shift, operator.eigenvalues.flatten(0, -3).amax(0)).expand(
        start.shape[:2]
    )
    multiplier, hardness = operator.resolvent(shift, False), operator.hardness()
    scale = grid.confined(torch.ones_like(start) if hardness is None else (1 + hardness).rsqrt())

    root = operator.weigh(torch.ones_like(start))  # in u times this, it is symmetric
    root = torch.where(root > 0, root, 1).sqrt()

    def resolved(v: State) -> State:
        return operator.smoothed(v * scale, multiplier) * scale

    size = start.flatten(2).abs().amax(2, keepdim=True).detach() + torch.finfo(start.dtype).tiny
    first = (start * root).flatten(2) / size
    basis, images = first.new_zeros(*first.shape[:2], 0, first.shape[2]), []
    v, count = first, min(_DIMENSION, first.shape[2])
    for k in range(count):
        v = _orthonormal(v[:, :, None], basis)
        basis = torch.cat([basis, v], 2)
        images.append((operator.linear(v.view(start.shape) / root) * root).flatten(2))
        if k + 1 < count:  # what the space so far leaves of a resolvent's equation, at a new shift
            stacked, weight = (
                torch.stack(images, 2),
                shift[..., None, None] * _SHIFTS[k % len(_SHIFTS)],
            )
            matrix = basis @ stacked.mT + weight * torch.eye(k + 1, dtype=v.dtype, device=v.device)
            y = torch.linalg.solve_ex(matrix, basis @ first[..., None]).result.mT
            left = first - (y @ stacked + weight * (y @ basis))[:, :, 0]
            v = resolved(left.view(start.shape)).flatten(2)
    matrix = (basis @ torch.stack(images, 2).mT).double()
    # A space that has stopped growing has rows of zeros, whose eigenvalues must not coincide.
    idle = (matrix.diagonal(0, 2, 3) == 0) * torch.arange(1, count + 1, device=matrix.device)
    matrix = matrix + torch.diag_embed(idle * shift[..., None].detach().double())
    coordinates = (basis @ first[..., None]).double() * size[..., None]
    if any(operator.skew):
        rates, vectors = torch.linalg.eig(matrix)
        amplitudes = torch.linalg.solve(vectors, coordinates.to(vectors))
    else:
        rates, vectors = torch.linalg.eigh((matrix + matrix.mT) / 2)
        rates, amplitudes = rates.clamp_min(0), vectors.mT @ coordinates
    return Modes(
        rates.permute(2, 0, 1),
        amplitudes[..., 0].permute(2, 0, 1),
        vectors,
        basis / root.flatten(2)[:, :, None],
    )


def _orthonormal(v: Tensor, basis: Tensor) -> Tensor:
    """The unit vector of what `v` adds to the basis, or zero if nothing."""
    before = v.norm(dim=3, keepdim=True)
    for _ in range(2):
        v = v - v @ basis.mT @ basis
    length = v.norm(dim=3, keepdim=True)
    new = length > 100 * torch.finfo(v.dtype).eps * before + torch.finfo(v.dtype).tiny ** 0.5
    return v * new / torch.where(new, length, 1)
