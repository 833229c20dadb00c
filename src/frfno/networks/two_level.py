"""A Duhamel trunk on a fixed coarse grid, and a pointwise decoder on the query grid.

The residual is smooth but for fronts and wall layers, whose position a coarse grid knows.
So nearly all the work is the same on every grid, and the decoder only sharpens.
"""

import math
from collections.abc import Sequence
from functools import wraps
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from frfno.networks.duhamel import Duhamel, Points, Weights
from frfno.networks.layers import Channels, compute_dtype, tiles
from frfno.numerics.levels import Levels
from frfno.runtime.precision import is_transformed

_SMOOTH, _LOCAL = 2, 5  # features besides the outputs: those that obey the walls, and the others


class TwoLevel(Duhamel):
    """The trunk emits a first answer and some features; a gated layer adds the detail.

    Args:
        details: The channels that the decoder is given on the query grid.
        trunk: The intervals of the coarse grid on each axis.
        units: The width of the decoder.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        coefficients: int,
        flow_axes: tuple[int, ...],
        details: int,
        *,
        width: int = 24,
        hidden: int = 32,
        depth: int = 5,
        sources: int = 6,
        gate: str = "sigmoid",
        trunk: int = 32,
        units: int = 16,
    ) -> None:
        if trunk < 8:
            raise ValueError(f"model.trunk={trunk} is not allowed: give at least 8 intervals")
        features = outputs + _SMOOTH + _LOCAL
        sizes = {"width": width, "hidden": hidden, "depth": depth, "sources": sources}
        super().__init__(inputs, features, conditions, coefficients, flow_axes, gate=gate, **sizes)
        self.trunk, self.outputs = trunk, outputs
        self.encoder = nn.Sequential(
            nn.Linear(conditions, 48), nn.SiLU(), nn.Linear(48, 16), nn.SiLU()
        )
        with torch.no_grad():
            self.project[outputs:] *= 10  # features start at order one, and the answer near zero
        seen = features + details
        self.sharpen = nn.Parameter(torch.randn(2 * units, seen) / math.sqrt(seen))
        self.combine = nn.Parameter(torch.randn(outputs, units) * 0.05 / math.sqrt(units))
        self.modulation = [2 * units, seen, units, 1]
        self.modulate = nn.Parameter(torch.randn(sum(self.modulation), 17) * 0.1 / math.sqrt(17))

    def forward(  # type: ignore[override]
        self,
        fields: Float[Tensor, "batch input *coarse"],
        conditions: Float[Tensor, "batch condition"],
        levels: Levels,
        clock: Float[Tensor, "batch"],
        z: Float[Tensor, "*modes batch 1"],
        details: Sequence[Channels],
        columns: slice | None = None,
    ) -> Float[Tensor, "batch output *interior"]:
        """`levels` are on a box of size one. `details` are on the `columns` already."""
        code = pad(self.encoder(conditions), (0, 1), value=1.0)
        features = self.blocks(fields, code, levels.coarse, clock, z).to(z.dtype)
        bias, inner, outer, gain = (code @ self.modulate.T).to(z.dtype).split(self.modulation, 1)
        sharpen = torch.cat([self.sharpen * (1 + inner[:, None]), bias[..., None]], 2)
        gain = gain.exp()[..., None]
        combine = self.combine * (1 + outer[:, None]) * gain

        smooth, local = features.split([self.outputs + _SMOOTH, _LOCAL], 1)
        smooth = levels.up(smooth, state=True, columns=columns)
        parts = [smooth, levels.up(local, state=False, columns=columns), *details]
        parts = [part.expand(features.shape[0], *part.shape[1:]).flatten(2) for part in parts]
        answer = parts[0][:, : self.outputs] * gain
        tracked = any(t.requires_grad for t in (sharpen, *parts))
        plain = tracked or is_transformed() or compute_dtype(answer) != answer.dtype
        decode = self._decode if plain or answer.device.type != "cpu" else self._decode_in_place
        return decode(answer, parts, sharpen, combine).unflatten(2, smooth.shape[2:])

    def _decode(
        self, answer: Points, parts: Sequence[Points], sharpen: Weights, combine: Weights
    ) -> Points:
        x = torch.cat([*parts, torch.ones_like(answer[:, :1])], 1)
        gate, value = sharpen.chunk(2, 1)
        return answer + torch.bmm(combine, self.gate(torch.bmm(gate, x)) * torch.bmm(value, x))

    def _decode_in_place(
        self, answer: Points, parts: Sequence[Points], sharpen: Weights, combine: Weights
    ) -> Points:
        """The same with no gradient, on a few points at a time so that they stay in the cache."""
        parts = [*parts, answer.new_ones(()).expand_as(answer[:, :1])]
        numbers = sum(sharpen.shape[1:])
        for rows in tiles(len(answer), numbers * answer.shape[2], answer):
            for span in tiles(answer.shape[2], numbers * (rows.stop - rows.start), answer):
                x = torch.cat([part[rows, :, span] for part in parts], 1)
                gate, value = torch.bmm(sharpen[rows], x).chunk(2, 1)
                answer[rows, :, span] += torch.bmm(combine[rows], value.mul_(self.gate(gate)))
        return answer


class Silent(TwoLevel):
    """The same with an output of zero until it is trained, for a base field that is good alone."""

    @wraps(TwoLevel.__init__)  # type: ignore[misc]
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        with torch.no_grad():
            self.project[: self.outputs] = self.combine[...] = 0
