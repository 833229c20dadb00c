"""The two-layer perceptron that lifts and projects, in tiles that stay in a CPU's cache.

Its hidden layer is the largest tensor of a Fourier network. Computing it a tile at a time,
and again for the gradient, is cheaper than carrying it to memory and back.
"""

from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import leaky_relu_

from frfno.networks.layers import SLOPE, compute_dtype, tiles
from frfno.runtime.precision import is_transformed

Rows = Float[Tensor, "point channel"]

_HIDDEN = 128


class Perceptron(nn.Sequential):
    """Linear, LeakyReLU, linear, over the last axis."""

    def __init__(self, inputs: int, outputs: int) -> None:
        activation = nn.LeakyReLU(SLOPE, inplace=True)
        super().__init__(nn.Linear(inputs, _HIDDEN), activation, nn.Linear(_HIDDEN, outputs))

    def forward(self, x: Float[Tensor, "... inputs"]) -> Float[Tensor, "... outputs"]:
        rows, weights = x.flatten(0, -2), list(self.parameters())
        # A gradient in the inputs alone takes the ordinary path, which can be differentiated twice.
        ordinary = x.requires_grad and not weights[0].requires_grad
        if ordinary or is_transformed() or x.device.type != "cpu":
            return super().forward(rows).unflatten(0, x.shape[:-1])
        dtype = compute_dtype(x)
        return _Tiled.apply(*(t.to(dtype) for t in (rows, *weights))).unflatten(0, x.shape[:-1])


def _hidden_tiles(x: Rows, weight: Tensor, bias: Tensor) -> Iterator[tuple[slice, Rows]]:
    for rows in tiles(len(x), _HIDDEN, x):
        yield rows, leaky_relu_(torch.addmm(bias, x[rows], weight.T), SLOPE)


class _Tiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Rows, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor) -> Rows:
        ctx.save_for_backward(x, w1, b1, w2)
        y = x.new_empty(len(x), len(w2))
        for rows, hidden in _hidden_tiles(x, w1, b1):
            torch.addmm(b2, hidden, w2.T, out=y[rows])
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Rows) -> tuple[Tensor | None, ...]:
        x, w1, b1, w2 = ctx.saved_tensors
        by_x = torch.empty_like(x) if ctx.needs_input_grad[0] else None
        by_w1, by_b1, by_w2 = (torch.zeros_like(weight) for weight in (w1, b1, w2))
        grad = grad.contiguous()
        for rows, hidden in _hidden_tiles(x, w1, b1):
            by_w2.addmm_(grad[rows].T, hidden)
            inner = torch.ops.aten.leaky_relu_backward(grad[rows] @ w2, hidden, SLOPE, True)
            by_w1.addmm_(inner.T, x[rows])
            by_b1.add_(inner.sum(0))
            if by_x is not None:
                torch.mm(inner, w1, out=by_x[rows])
        return by_x, by_w1, by_b1, by_w2, grad.sum(0)
