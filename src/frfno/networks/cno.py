"""The convolutional neural operator, in its simplified form with bicubic resampling."""

import itertools

import torch
from torch import nn
from torch.nn.functional import leaky_relu

from frfno.networks.layers import Channels, Conditions, resize, with_conditions
from frfno.numerics.grids import Grid


class _Layer(nn.Module):
    """A convolution, then LeakyReLU at twice the resolution, resampled to `size`."""

    def __init__(self, inputs: int, outputs: int, size: int) -> None:
        super().__init__()
        self.convolution, self.size = nn.Conv2d(inputs, outputs, 3, padding=1), size

    def forward(self, x: Channels) -> Channels:
        fine = resize(self.convolution(x), (2 * x.shape[-1],) * 2, "bicubic")
        return resize(leaky_relu(fine), (self.size,) * 2, "bicubic")


def _pair(inputs: int, hidden: int, outputs: int, size: int) -> nn.Sequential:
    return nn.Sequential(_Layer(inputs, hidden, size), nn.Conv2d(hidden, outputs, 3, padding=1))


class _Residual(nn.Module):
    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.branch = _pair(width, width, width, size)

    def forward(self, x: Channels) -> Channels:
        return x + self.branch(x)


class CNO(nn.Module):
    """Four levels on a fixed grid of `size` nodes; other grids are resampled to it and back."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        *,
        size: int = 17,
        width: int = 16,
        blocks: int = 4,
    ) -> None:
        super().__init__()
        if size < 8:
            raise ValueError(f"model.size={size} is too small for four levels: use at least 8")
        self.size = size
        levels = [(width * 2**level, size // 2**level) for level in range(4)]
        self.lift = _pair(inputs + conditions, 64, width, size)
        self.bridges = nn.ModuleList(
            nn.Sequential(*(_Residual(w, n) for _ in range(blocks)), _Layer(w, w, n))
            for w, n in levels
        )
        self.down, self.up = nn.ModuleList(), nn.ModuleList()
        for (w, n), (wider, coarser) in itertools.pairwise(levels):
            self.down.append(_Layer(w, wider, coarser))
            self.up.append(_Layer(wider if wider == levels[-1][0] else 2 * wider, w, n))
        self.project = _pair(2 * width, 64, outputs, size)

    def forward(self, fields: Channels, conditions: Conditions, grid: Grid) -> Channels:
        coarse = resize(fields, (self.size,) * 2, "bicubic")
        levels = [self.lift(with_conditions(coarse, conditions))]
        for down in self.down:
            levels.append(down(levels[-1]))
        *skips, x = (bridge(level) for bridge, level in zip(self.bridges, levels, strict=True))
        for up in reversed(self.up):
            x = torch.cat([up(x), skips.pop()], 1)
        return resize(self.project(x), grid.shape, "bicubic")
