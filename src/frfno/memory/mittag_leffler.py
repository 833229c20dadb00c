"""E_α(-z), and its L1 approximation, as differentiable functions of α and z.

One table serves every s, coefficient, horizon and grid, as they enter only through z. It
holds (1+z)·E_α(-z), which is bounded and smooth, over y = z/(1+z) in [0, 1]: Chebyshev
series in α over [0, 1], and cubic pieces in y. So no argument is ever clamped.
"""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from pymittagleffler import mittag_leffler as _series
from torch import Tensor

from frfno.memory.sums import caputo_memory
from frfno.memory.weights import caputo_weights, l1_scale
from frfno.runtime.autograd import final
from frfno.runtime.precision import constant

_TERMS = 20
_PIECES = 192
_INFINITY = 1e7  # stands for z = ∞ in the last column


def mittag_leffler(
    alpha: Float[Tensor, "batch"], z: Float[Tensor, "... batch component"], steps: int | None = None
) -> Float[Tensor, "... batch component"]:
    """E_α(-z) for z ≥ 0, or the value that `steps` steps of the L1 scheme give for it.

    A complex z with a non-negative real part is evaluated directly, without the table.
    """
    if z.is_complex():
        if steps is not None:
            return _l1_response(alpha, z, steps)
        return _ComplexMittagLeffler.apply(alpha, z)
    degrees, to_chebyshev = _monomials(z.device)
    chebyshev = (2 * alpha.double()[:, None] - 1) ** degrees @ to_chebyshev
    cubics = chebyshev.to(z.dtype) @ _table(steps, z.dtype, z.device)
    damping = (1 + z).reciprocal()
    position = z * damping * _PIECES
    piece = position.detach().nan_to_num(0).floor().clamp(0, _PIECES - 1)
    start = torch.arange(alpha.shape[0], device=z.device, dtype=torch.int32)[:, None] * _PIECES
    index = (piece.int() + start).flatten()
    a, b, c, d = (row.flatten().index_select(0, index).view(z.shape) for row in cubics)
    t = position - piece
    a = torch.where(
        piece == 0, torch.ones_like(a), a
    )  # so that a mode that does not decay is kept exactly
    return torch.addcmul(a, t, torch.addcmul(b, t, torch.addcmul(c, t, d))) * damping


@constant
def _monomials(device: torch.device) -> tuple[Tensor, Float[Tensor, "degree terms"]]:
    """Chebyshev polynomials from powers: unlike cos(k·acos x), differentiable at α = 1."""
    columns = [np.polynomial.chebyshev.cheb2poly(row) for row in np.eye(_TERMS)]
    matrix = np.stack([np.pad(column, (0, _TERMS - len(column))) for column in columns], 1)
    return torch.arange(_TERMS).double().to(device), torch.from_numpy(matrix).to(device)


@constant
def _table(
    steps: int | None, dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "4 terms pieces"]:
    angles = math.pi * (torch.arange(_TERMS, dtype=torch.float64) + 0.5) / _TERMS
    alpha = (1 + angles.cos()) / 2
    y = torch.linspace(0, 1, _PIECES + 1, dtype=torch.float64)
    z = (y / (1 - y)).clamp_max(_INFINITY)[:, None, None].expand(-1, _TERMS, 1)
    exact = steps is None
    values = _evaluate(alpha, z + 0j).real if exact else _l1_response(alpha, z, steps or 0)
    chebyshev = torch.cos(angles[:, None] * torch.arange(_TERMS))
    series = torch.linalg.solve(chebyshev, (values * (1 + z))[..., 0].T)
    # Each piece is the cubic through the four nearest columns.
    piece = torch.arange(_PIECES)[:, None]
    columns = (piece - 1).clamp(0, _PIECES - 3) + torch.arange(4)
    powers = (columns - piece).double()[..., None] ** torch.arange(4)
    cubics = torch.linalg.solve(powers, series.T[columns])
    return cubics.permute(1, 2, 0).to(device, dtype).contiguous()


def _l1_response(alpha: Float[Tensor, "batch"], z: Tensor, steps: int) -> Tensor:
    """u(1) of D^α u = -z u, u(0) = 1, by the implicit L1 recurrence. Not differentiable."""
    alpha, rate = alpha.detach(), z.detach().movedim(-2, 0).contiguous()
    rate = rate * l1_scale(alpha, 1 / steps).view(-1, *[1] * (z.ndim - 1))
    real = torch.view_as_real if z.is_complex() else torch.Tensor.contiguous
    u = torch.ones_like(rate)
    memory = caputo_memory(caputo_weights(alpha, steps), real(u))
    for _ in range(steps):
        past = memory.total()
        new = (u - (torch.view_as_complex(past) if z.is_complex() else past)) / (1 + rate)
        memory.push(real(new - u))
        u = new
    return u.movedim(0, -2)


def _evaluate(
    alpha: Float[Tensor, "batch"],
    z: Complex[Tensor, "... batch component"],
    derivative: bool = False,
) -> Complex[Tensor, "... batch component"]:
    """E_α(-z), or its derivative in z, -E_{α,α}(-z)/α."""
    arguments = z.detach().resolve_conj().cpu().numpy()
    values = np.empty(arguments.shape, np.complex128)
    for i, order in enumerate(alpha.tolist()):
        line = -arguments[..., i, :].ravel().astype(np.complex128)
        result = -_series(line, order, order) / order if derivative else _series(line, order, 1.0)
        values[..., i, :] = np.reshape(result, values[..., i, :].shape)
    return torch.from_numpy(values).to(z)


class _ComplexMittagLeffler(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, alpha: Tensor, z: Tensor) -> Tensor:
        ctx.save_for_backward(alpha, z)
        return _evaluate(alpha, z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        alpha, z = ctx.saved_tensors
        # There is no closed form in α. This one-sided second-order difference stays below α = 1.
        h = 1e-5 * alpha.double()
        near, middle, far = (_evaluate(alpha - i * h, z) for i in range(3))
        by_order = (3 * near - 4 * middle + far) / (2 * h[:, None])
        grad_alpha = (grad * by_order.conj()).real.movedim(-2, 0).flatten(1).sum(1)
        found = grad_alpha.to(alpha.dtype), grad * _evaluate(alpha, z, derivative=True).conj()
        return tuple(final([g.detach() for g in found], grad, alpha, z))
