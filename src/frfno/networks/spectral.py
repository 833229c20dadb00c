"""FNO's block: a complex matrix per retained mode, plus a pointwise linear map, then FiLM."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import leaky_relu_, pad

from frfno.networks.fourier import Fourier, Modes
from frfno.networks.layers import SLOPE, Hidden

Spectral = Float[Tensor, "2 modes inputs outputs"]  # real and imaginary parts
Local = Float[Tensor, "outputs inputs"]


class Block(NamedTuple):
    weights: Spectral
    local: Local
    scale: Float[Tensor, "batch outputs"]
    shift: Float[Tensor, "batch outputs"]


def plain(h: Hidden, blocks: Sequence[Block], transforms: Sequence[Fourier]) -> Hidden:
    """The blocks in turn, with LeakyReLU between them, in ordinary operations."""
    for i, (block, transform) in enumerate(zip(blocks, transforms, strict=True)):
        if i:
            h = leaky_relu_(h, SLOPE)
        mixed = mix(transform.forward(h), block.weights)
        h = torch.addcmul(block.shift, combine(mixed, h, block.local, transform), block.scale)
    return h


def mix(spectrum: Modes, weights: Spectral, out: Modes | None = None) -> Modes:
    """Each mode times its complex matrix."""
    rows, shape = spectrum.flatten(1, 2), spectrum.shape
    mixed = torch.bmm(rows, weights[0], out=None if out is None else out.flatten(1, 2)).view(shape)
    by_imaginary = torch.bmm(rows, weights[1]).view(shape)
    mixed[:, 0].sub_(by_imaginary[:, 1])
    mixed[:, 1].add_(by_imaginary[:, 0])
    return mixed


def combine(mixed: Modes, h: Hidden, local: Local, transform: Fourier) -> Hidden:
    """The inverse transform of the mixed modes, plus the pointwise map of `h`."""
    nodes = transform.target
    return transform.add_inverse(mixed, onto=_padded(cropped(h, nodes) @ local.T, nodes))


def cropped(h: Hidden, nodes: Sequence[int]) -> Hidden:
    return h[tuple(slice(n) for n in nodes)].contiguous()


def _padded(h: Hidden, nodes: Sequence[int]) -> Hidden:
    margins = [m for n, has in zip(nodes, h.shape, strict=False) for m in (n - has, 0)]
    return pad(h, (0, 0, 0, 0, *margins[::-1])) if any(margins) else h
