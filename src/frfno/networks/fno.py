"""The conditioned Fourier backbone of FrFNO, FNO and PINO."""

import math
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from frfno.networks import layers
from frfno.networks.fourier import fourier, lowest
from frfno.networks.layers import Channels, Conditions
from frfno.networks.pointwise import Perceptron
from frfno.networks.spectral import Block, plain
from frfno.networks.spectral_training import tiled
from frfno.numerics.axes import Axis
from frfno.numerics.grids import Grid
from frfno.runtime.precision import constant


class FNO(nn.Module):
    """Lifting, spectral blocks with FiLM, and projection, in any dimension.

    Args:
        modes: K, the retained wavenumbers per axis.
        padding: "fixed" adds `padding_cells` zero cells on the far side of each axis, or
            more if the grid cannot hold K modes. "proportional" adds `padding_fraction` of
            the domain, so that a mode is the same function on every grid; modes that a
            small grid cannot hold are then left out.
        dynfrac: Also feed in the coordinates filtered by |k|^-α (the paper's DynFrac2d).
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        ndim: int,
        *,
        width: int = 48,
        depth: int = 4,
        modes: int = 10,
        padding: str = "fixed",
        padding_cells: int = 4,
        padding_fraction: float = 0.3125,
        dynfrac: bool = True,
    ) -> None:
        super().__init__()
        if padding not in ("fixed", "proportional"):
            raise ValueError(f"model.padding={padding!r} is unknown: choose fixed or proportional")
        self.modes, self.dynfrac = modes, dynfrac
        self.padding, self.cells, self.fraction = padding, padding_cells, padding_fraction
        channels = inputs + ndim * (1 + dynfrac) + conditions
        self.lift = Perceptron(channels, width)
        count = math.prod(map(len, lowest(modes, ndim)))
        self.spectral = nn.ParameterList(
            torch.rand(2, count, width, width) / width**2 for _ in range(depth)
        )
        self.pointwise: Any = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.film = layers.FiLM(conditions, width, depth)
        self.project = Perceptron(width, outputs)

    def period(self, grid: Grid) -> tuple[int, ...]:
        """The nodes per axis after padding."""

        def padded(axis: Axis) -> int:
            if grid.kinds and not axis.ends:  # a ring among chosen walls; a torus sets the fraction
                return axis.nodes
            if self.padding == "fixed":
                return max(axis.nodes + self.cells, 2 * self.modes)
            return max(axis.nodes, round(axis.intervals * (1 + self.fraction)))

        return tuple(map(padded, grid.axes))

    def forward(self, fields: Channels, conditions: Conditions, grid: Grid) -> Channels:
        extra = layers.coordinate_channels(grid, fields)
        if self.dynfrac:
            extra += [filtered_coordinate(x, conditions[:, 0], self.modes) for x in extra]
        x = layers.to_hidden(fields, *extra, layers.constant_channels(conditions, grid.ndim))
        dtype = layers.compute_dtype(x)
        blocks = self._blocks(conditions, fields.shape[0], dtype)

        # The first block pads and the last one crops, which spares both the work on the margin.
        nodes, period = grid.shape[::-1], self.period(grid)[::-1]
        extents = [nodes, *[period] * (len(blocks) - 1), nodes]
        wavenumbers = lowest(self.modes, grid.ndim)
        transforms = [fourier(period, wavenumbers, dtype, x.device, *e) for e in pairwise(extents)]
        if not (torch.is_grad_enabled() and self.spectral[0].requires_grad):
            return layers.from_hidden(self.project(plain(self.lift(x), blocks, transforms)))
        local = blocks[0].local
        spans = layers.tiles(len(fields), math.prod(period) * len(local), local)
        parts = tiled([self.lift(x[..., span, :]) for span in spans], blocks, transforms)
        return layers.from_hidden(torch.cat([self.project(h) for h in parts], -2))

    def _blocks(self, conditions: Conditions, batch: int, dtype: torch.dtype) -> list[Block]:
        blocks, films = [], self.film(conditions)
        for weights, local, (scale, shift) in zip(
            self.spectral, self.pointwise, films, strict=True
        ):
            film = (t.expand(batch, -1).contiguous() for t in (scale, shift + scale * local.bias))
            blocks.append(Block(*(t.to(dtype) for t in (weights, local.weight, *film))))
        return blocks


def filtered_coordinate(x: Channels, alpha: Float[Tensor, "#batch"], modes: int) -> Channels:
    """A coordinate with its modes 0 < |k| < K multiplied by |k|^-α, and the others dropped.

    A coordinate varies along one axis only, so the 2-D filter reduces to a 1-D sum.
    """
    log_k, harmonics = _ramp_harmonics(x.numel(), modes, x.dtype, x.device)
    filtered = torch.exp(-alpha[:, None] * log_k) @ harmonics * x.flatten()[min(1, x.numel() - 1)]
    return filtered.view(-1, *x.shape[1:]).to(x.dtype)


@constant
def _ramp_harmonics(
    n: int, modes: int, dtype: torch.dtype, device: torch.device
) -> tuple[Float[Tensor, "k"], Float[Tensor, "k n"]]:
    k = torch.arange(1, min(modes, n // 2 + 1), dtype=torch.float64)
    spectrum = torch.fft.rfft(torch.arange(n, dtype=torch.float64))
    harmonics = torch.fft.irfft(torch.diag(spectrum), n)[k.long()] if n > 1 else k[:, None]
    return k.log().to(device, dtype), harmonics.to(device, dtype)
