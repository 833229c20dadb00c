"""A plain U-Net, whose kernels are tied to the grid spacing."""

import torch
from torch import nn
from torch.nn.functional import avg_pool2d

from frfno.networks.layers import Channels, Conditions, resize, with_conditions
from frfno.numerics.grids import Grid


def _double(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1),
        nn.LeakyReLU(inplace=True),
        nn.Conv2d(outputs, outputs, 3, padding=1),
        nn.LeakyReLU(inplace=True),
    )


class UNet(nn.Module):
    """Three encoder levels and a bottleneck, with skip connections."""

    def __init__(self, inputs: int, outputs: int, conditions: int, *, width: int = 48) -> None:
        super().__init__()
        w = width
        self.encoder = nn.ModuleList(
            [_double(inputs + conditions, w), _double(w, 2 * w), _double(2 * w, 4 * w)]
        )
        self.bottleneck = _double(4 * w, 4 * w)
        self.decoder = nn.ModuleList(
            [_double(8 * w, 2 * w), _double(4 * w, w), nn.Conv2d(2 * w, outputs, 1)]
        )

    def forward(self, fields: Channels, conditions: Conditions, grid: Grid) -> Channels:
        if min(grid.shape) < 8:
            raise ValueError(f"the U-Net needs at least 8 nodes per axis, not {grid.shape}")
        x, skips = with_conditions(fields, conditions), []
        for level in self.encoder:
            skips.append(level(x))
            x = avg_pool2d(skips[-1], 2)
        x = self.bottleneck(x)
        for level, skip in zip(self.decoder, reversed(skips), strict=True):
            x = level(torch.cat([resize(x, skip.shape[2:], "bilinear"), skip], 1))
        return x
