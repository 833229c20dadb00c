"""FNO's blocks and their gradient, in tiles that stay in a CPU's cache.

All that lies between two mixings of the modes acts on each sample alone, so it is done a few
samples at a time, and the mixing a few modes at a time. A block's adjoint is the same block
with transposed parts, which spares the copies and sums that autograd would make.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import leaky_relu_

from frfno.networks.fourier import Fourier, Modes
from frfno.networks.layers import SLOPE, Hidden, tiles
from frfno.networks.spectral import Block, Spectral, combine, cropped, mix


def tiled(
    parts: Sequence[Hidden], blocks: Sequence[Block], transforms: Sequence[Fourier]
) -> tuple[Hidden, ...]:
    """`spectral.plain` for a batch that is given, and returned, in parts."""
    return _Blocks.apply(transforms, *itertools.chain(*blocks), *parts)


class _Blocks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, transforms: Sequence[Fourier], *tensors: Tensor) -> tuple[Hidden, ...]:
        count = len(Block._fields) * len(transforms)
        blocks = [Block(*row) for row in _rows(tensors[:count], len(transforms))]
        parts = list(tensors[count:])
        ends = [0, *itertools.accumulate(h.shape[-2] for h in parts)]
        ctx.transforms, ctx.spans = transforms, [slice(*e) for e in itertools.pairwise(ends)]

        spectrum, saved = torch.cat([transforms[0].forward(h) for h in parts], 2), []
        for i, block in enumerate(blocks):
            mixed = torch.empty_like(spectrum)
            for span in _mode_tiles(spectrum):
                mix(spectrum[span], block.weights[:, span], out=mixed[span])
            saved += [*block, spectrum]
            spectrum = torch.empty_like(spectrum)
            for j, span in enumerate(ctx.spans):
                y = combine(mixed[:, :, span], parts[j], block.local, transforms[i])
                saved += [parts[j], y]
                parts[j] = torch.addcmul(block.shift[span], y, block.scale[span])
                if block is not blocks[-1]:
                    spectrum[:, :, span] = transforms[i + 1].forward(leaky_relu_(parts[j], SLOPE))
        ctx.save_for_backward(*saved)
        return tuple(parts)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *given: Hidden) -> tuple[Tensor | None, ...]:
        adjoints = [transform.adjoint() for transform in ctx.transforms]
        saved, size = _rows(ctx.saved_tensors, len(adjoints)), len(Block._fields)
        blocks, spectra = [Block(*row[:size]) for row in saved], [row[size] for row in saved]
        inputs, outputs = ([row[size + k :: 2] for row in saved] for k in (1, 2))
        by = [Block(*map(torch.empty_like, block)) for block in blocks]
        modes = torch.empty_like(spectra[0])

        def through_film(i: int, j: int, grad: Hidden) -> Hidden:
            """Take part j back through block i's FiLM, and put its transform in `modes`."""
            span = ctx.spans[j]
            by[i].shift[span] = grad.flatten(0, -3).sum(0)
            by[i].scale[span] = (grad * outputs[i][j]).flatten(0, -3).sum(0)
            grad = grad * blocks[i].scale[span]
            modes[:, :, span] = adjoints[i].forward(grad)
            return grad

        grads = [through_film(-1, j, grad) for j, grad in enumerate(given)]
        for i, block in reversed(list(enumerate(blocks))):
            for span in _mode_tiles(modes):
                weights, out = block.weights[:, span], by[i].weights[:, span]
                _mix_backwards(modes[span], spectra[i][span], weights, out)
            by[i].local.zero_()
            for j, (h, grad, span) in enumerate(zip(inputs[i], grads, ctx.spans, strict=True)):
                rows = cropped(grad, h.shape[:-2]).flatten(0, -2)
                by[i].local.addmm_(rows.T, cropped(h, grad.shape[:-2]).flatten(0, -2))
                grad = combine(modes[:, :, span], grad, block.local.T, adjoints[i])
                if i:
                    grad = torch.ops.aten.leaky_relu_backward(grad, h, SLOPE, True)
                    grad = through_film(i - 1, j, grad)
                grads[j] = grad
        return None, *itertools.chain(*by), *grads


def _rows(tensors: Sequence[Tensor], count: int) -> list[Sequence[Tensor]]:
    size = len(tensors) // count
    return [tensors[size * i : size * (i + 1)] for i in range(count)]


def _mode_tiles(spectrum: Modes) -> list[slice]:
    return tiles(len(spectrum), math.prod(spectrum.shape[1:]), spectrum)


def _mix_backwards(grad: Modes, spectrum: Modes, weights: Spectral, out: Spectral) -> None:
    """Write the weights' gradient to `out`, and turn `grad` into the spectrum's."""
    x, rows = spectrum.flatten(1, 2).mT, grad.flatten(1, 2)
    torch.bmm(x, rows, out=out[0])
    (real, imaginary), (by_real, by_imaginary) = spectrum.unbind(1), grad.unbind(1)
    torch.bmm(real.mT, by_imaginary, out=out[1]).baddbmm_(imaginary.mT, by_real, alpha=-1)
    straight, crossed = (torch.bmm(rows, part.mT).view(grad.shape) for part in weights)
    torch.add(straight[:, 0], crossed[:, 1], out=by_real)
    torch.sub(straight[:, 1], crossed[:, 0], out=by_imaginary)
