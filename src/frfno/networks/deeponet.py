"""DeepONet with a convolutional branch."""

import math

import torch
from torch import nn

from frfno.networks import layers
from frfno.networks.layers import Channels, Conditions
from frfno.numerics.grids import Grid


class DeepONet(nn.Module):
    """Σ branch(fields at `sensors`² nodes) · trunk(x, y, conditions), over `basis` terms."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        *,
        sensors: int = 17,
        width: int = 256,
        basis: int = 128,
    ) -> None:
        super().__init__()
        self.sensors, self.basis = sensors, basis
        self.branch = nn.Sequential(
            nn.Conv2d(inputs + conditions, width // 2, 3, padding=1),
            nn.LeakyReLU(inplace=True),
            nn.AvgPool2d(2),
            nn.Conv2d(width // 2, width, 3, padding=1),
            nn.LeakyReLU(inplace=True),
            nn.AvgPool2d(2),
            nn.Conv2d(width, width, 3, padding=1),
            nn.LeakyReLU(inplace=True),
            nn.Flatten(),
            *layers.perceptron(width * (sensors // 4) ** 2, width, outputs * basis, nn.LeakyReLU()),
        )
        self.trunk = nn.Sequential(
            nn.Linear(2 + conditions, width),
            nn.LayerNorm(width),
            nn.LeakyReLU(),
            nn.Linear(width, width),
            nn.LayerNorm(width),
            nn.LeakyReLU(),
            nn.Linear(width, basis),
        )

    def forward(self, fields: Channels, conditions: Conditions, grid: Grid) -> Channels:
        sensed = layers.resize(fields, (self.sensors,) * 2, "bilinear", aligned=True)
        weights = self.branch(layers.with_conditions(sensed, conditions)) / math.sqrt(self.basis)
        parts = [*layers.coordinate_channels(grid, fields), layers.constant_channels(conditions, 2)]
        points = torch.cat([part.expand(len(conditions), -1, *grid.shape) for part in parts], 1)
        functions = self.trunk(points.flatten(2).mT)
        u = weights.view(len(conditions), -1, self.basis) @ functions.mT
        return u.view(len(fields), -1, *grid.shape)
