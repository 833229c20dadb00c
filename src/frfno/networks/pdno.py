"""The pseudo-differential neural operator."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import gelu

from frfno.networks import layers
from frfno.networks.fourier import every, fourier
from frfno.networks.layers import Channels, Conditions, Hidden
from frfno.numerics.grids import Grid


class PDNO(nn.Module):
    """Blocks that multiply every Fourier mode by a learned function of k and the conditions."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        *,
        width: int = 72,
        depth: int = 6,
        hidden: int = 160,
    ) -> None:
        super().__init__()
        self.width = width
        self.lift = layers.perceptron(inputs + 2 + conditions, 128, width, nn.GELU())
        self.symbols = nn.ModuleList(
            nn.Sequential(
                nn.Linear(3 + conditions, hidden),
                nn.GELU(),
                *layers.perceptron(hidden, hidden, 2 * width, nn.GELU()),
            )
            for _ in range(depth)
        )
        self.pointwise = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.film = layers.FiLM(conditions, width, depth)
        self.project = layers.perceptron(width, 128, outputs, nn.GELU())

    def forward(self, fields: Channels, conditions: Conditions, grid: Grid) -> Channels:
        coordinates = layers.coordinate_channels(grid, fields)
        x = layers.to_hidden(fields, *coordinates, layers.constant_channels(conditions, 2))
        wavenumbers = every(grid.shape[::-1])
        features = _features(wavenumbers, conditions)

        transform = fourier(grid.shape[::-1], wavenumbers, layers.compute_dtype(x), x.device)
        symbols = [symbol(features)[:, None] for symbol in self.symbols]
        blocks = list(zip(symbols, self.pointwise, self.film(conditions), strict=True))

        def through(samples: slice) -> Hidden:
            h, own = self.lift(x[..., samples, :]), samples if len(conditions) > 1 else slice(None)
            for i, (symbol, local, (scale, shift)) in enumerate(blocks):
                if i:
                    h = gelu(h)
                spectrum, (real, imaginary) = transform.forward(h), symbol[:, :, own].chunk(2, -1)
                turned = spectrum.flip(1) * torch.cat([-imaginary, imaginary], 1)
                h = transform.add_inverse(turned.addcmul_(spectrum, real), local(h))
                h = torch.addcmul(shift[own].to(h.dtype), h, scale[own].to(h.dtype))
            return self.project(h)

        spans = layers.tiles(len(fields), math.prod(grid.shape) * self.width, symbols[0])
        return layers.from_hidden(torch.cat([through(span) for span in spans], -2))


def _features(
    wavenumbers: tuple[range, ...], conditions: Conditions
) -> Float[Tensor, "modes #batch feature"]:
    """log(1 + |k|), the direction of k, and the conditions."""
    axes = [torch.arange(k.start, k.stop, device=conditions.device) for k in wavenumbers]
    k = torch.cartesian_prod(*axes).flip(1).to(conditions.dtype)
    size = k.norm(dim=1, keepdim=True)
    modal = torch.cat([size.log1p(), k / (size + 1e-6)], 1)[:, None].expand(-1, len(conditions), -1)
    return torch.cat([modal, conditions.expand(len(k), -1, -1)], -1)
