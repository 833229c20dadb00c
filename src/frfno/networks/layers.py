"""Pieces that several architectures share."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import interpolate

from frfno.numerics.grids import Grid
from frfno.numerics.transforms import multiply_along
from frfno.runtime.precision import constant

Channels = Float[Tensor, "batch channel *nodes"]
Conditions = Float[Tensor, "#batch condition"]
# The spectral networks' layout: with the nodes first, in reverse order, both a transform and
# a pointwise layer are large matrix products that need no copy.
Hidden = Float[Tensor, "*nodes batch channel"]


SLOPE = 0.01  # of LeakyReLU, which the hand-written gradients must know
_TILE_BYTES = 2**20  # per thread: about the size of a core's own cache


def tiles(count: int, numbers_each: int, like: Tensor) -> list[slice]:
    """Even slices of `count` items, each small enough for a CPU's cache. A GPU takes them all."""
    room = _TILE_BYTES * torch.get_num_threads() // (numbers_each * like.element_size())
    parts = math.ceil(count / max(room, 1)) if like.device.type == "cpu" else 1
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def compute_dtype(x: Tensor) -> torch.dtype:
    """The dtype of a matrix product with `x`, under autocast or not."""
    kind = x.device.type
    cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if cast and x.dtype != torch.float64 else x.dtype


def perceptron(inputs: int, hidden: int, outputs: int, activation: nn.Module) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), activation, nn.Linear(hidden, outputs))


def to_hidden(*parts: Channels) -> Hidden:
    """Join channels that broadcast against the first part, in the layout `Hidden`."""
    batch, _, *nodes = parts[0].shape
    order = (*range(len(nodes) + 1, 1, -1), 0, 1)
    return torch.cat([part.expand(batch, -1, *nodes).permute(order) for part in parts], -1)


def from_hidden(h: Hidden) -> Channels:
    return h.permute(-2, -1, *range(h.ndim - 3, -1, -1))


def constant_channels(conditions: Conditions, ndim: int) -> Channels:
    return conditions[(..., *[None] * ndim)]


def with_conditions(fields: Channels, conditions: Conditions) -> Channels:
    """2-D fields with the conditions as constant channels, channels last in memory."""
    constants = constant_channels(conditions, 2).expand(fields.shape[0], -1, *fields.shape[2:])
    return torch.cat([fields, constants], 1).contiguous(memory_format=torch.channels_last)


def coordinate_channels(grid: Grid, like: Tensor) -> list[Channels]:
    axes = zip(grid.offsets(like), grid.lengths, strict=True)
    return [x[None, None] / length for x, length in axes]


class FiLM(nn.Module):
    """A scale and a shift per block and channel, from the conditions."""

    def __init__(self, conditions: int, width: int, depth: int, embedding: int = 32) -> None:
        super().__init__()
        self.encoder = perceptron(conditions, embedding, embedding, nn.GELU())
        self.heads = nn.Linear(embedding, depth * 2 * width)
        self.shape = depth, 2, width

    def forward(self, conditions: Conditions) -> list[tuple[Tensor, Tensor]]:
        scale, shift = self.heads(self.encoder(conditions)).unflatten(1, self.shape).unbind(2)
        return list(zip((1 + scale).unbind(1), shift.unbind(1), strict=True))


def resize(x: Channels, size: tuple[int, ...], mode: str, *, aligned: bool = False) -> Channels:
    """`torch.nn.functional.interpolate` in 2-D, as two small matrix products.

    Bicubic resizing is antialiased, except when the end nodes are `aligned`.
    """
    h = x.permute(0, 2, 3, 1)
    for dim, m in zip((-3, -2), size, strict=True):
        if h.shape[dim] != m:
            weights = _resize_matrix(h.shape[dim], m, mode, aligned, x.dtype, x.device)
            h = multiply_along(h, weights, dim)
    return h.permute(0, 3, 1, 2)


@constant
def _resize_matrix(
    n: int, m: int, mode: str, aligned: bool, dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "n m"]:
    eye = torch.eye(n, dtype=torch.float64)[None, None]
    antialias = mode == "bicubic" and not aligned
    resized = interpolate(eye, (n, m), mode=mode, align_corners=aligned, antialias=antialias)
    return resized[0, 0].to(device, dtype)
