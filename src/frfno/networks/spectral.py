"""FNO's layer: a complex matrix per retained mode, plus a pointwise linear map."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from frfno.networks.fourier import Fourier, Modes
from frfno.networks.layers import Hidden

Spectral = Float[Tensor, "2 modes inputs outputs"]  # real and imaginary parts
Local = Float[Tensor, "outputs inputs"]


def spectral_convolution(h: Hidden, weights: Spectral, local: Local, transform: Fourier) -> Hidden:
    if weights.requires_grad and torch.is_grad_enabled():
        return _Training.apply(h, weights, local, transform)
    return plain(h, transform.forward(h), weights, local, transform)


def plain(
    h: Hidden, spectrum: Modes, weights: Spectral, local: Local, transform: Fourier, sign: int = 1
) -> Hidden:
    """The layer in ordinary operations. `sign=-1` conjugates the weights."""
    (a, b), (c, d) = spectrum.unbind(1), weights.unbind(0)
    real = torch.bmm(a, c).baddbmm_(b, d, alpha=-sign)
    imaginary = torch.bmm(b, c).baddbmm_(a, d, alpha=sign)
    nodes = transform.target
    return transform.add_inverse(real, imaginary, onto=_padded(_cropped(h, nodes) @ local.T, nodes))


def _cropped(h: Hidden, nodes: Sequence[int]) -> Hidden:
    return h[tuple(slice(n) for n in nodes)].contiguous()


def _padded(h: Hidden, nodes: Sequence[int]) -> Hidden:
    margins = [m for n, has in zip(nodes, h.shape, strict=False) for m in (n - has, 0)]
    return pad(h, (0, 0, 0, 0, *margins[::-1])) if any(margins) else h


class _Training(torch.autograd.Function):
    """The layer's adjoint is the same layer with transposed parts.

    Using that spares the copies and sums that autograd would make of the largest tensors.
    """

    @staticmethod
    def forward(ctx: Any, h: Hidden, weights: Spectral, local: Local, transform: Fourier) -> Hidden:
        spectrum = transform.forward(h)
        ctx.save_for_backward(h, spectrum, weights, local)
        ctx.transform = transform
        return plain(h, spectrum, weights, local, transform)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Hidden) -> tuple[Hidden, Spectral, Local, None]:
        h, spectrum, weights, local = ctx.saved_tensors
        adjoint, grad = ctx.transform.adjoint(), grad.contiguous()
        modes = adjoint.forward(grad)
        by_weights = torch.empty_like(weights)
        torch.bmm(spectrum.flatten(1, 2).mT, modes.flatten(1, 2), out=by_weights[0])
        torch.bmm(spectrum[:, 0].mT, modes[:, 1], out=by_weights[1])
        by_weights[1].baddbmm_(spectrum[:, 1].mT, modes[:, 0], alpha=-1)
        rows = _cropped(grad, h.shape[:-2]).flatten(0, -2)
        by_local = rows.T @ _cropped(h, grad.shape[:-2]).flatten(0, -2)
        return plain(grad, modes, weights.mT, local.T, adjoint, sign=-1), by_weights, by_local, None
