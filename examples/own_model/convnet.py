"""A model of your own: python train.py model=convnet plugin=examples/own_model/convnet.py"""

import torch
from torch import Tensor, nn

import frfno


@frfno.register_model("convnet", residual=True, dimensions=(2,))
class ConvNet(nn.Module):
    """Convolutions that see the fields and the orders. `residual` adds the base field to them."""

    def __init__(
        self, inputs: int, outputs: int, conditions: int, width: int = 32, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(inputs + conditions, width, 3, padding=1),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Conv2d(width, width, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(width, outputs, 1),
        )

    def forward(self, fields: Tensor, conditions: Tensor) -> Tensor:
        orders = conditions[:, :, None, None].expand(-1, -1, *fields.shape[2:])
        return self.layers(torch.cat([fields, orders], 1))
