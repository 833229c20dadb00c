"""A network shaped like an iteration of the Duhamel integral.

No mode is truncated and no weight belongs to a mode index, so every weight has the same
meaning on every grid.
"""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from frfno.networks.layers import Conditions, compute_dtype, tiles
from frfno.numerics.grids import Grid
from frfno.runtime.precision import is_transformed

Points = Float[Tensor, "batch channel point"]
Weights = Float[Tensor, "batch outputs inputs"]

GATES: dict[str, Callable[[Tensor], Tensor]] = {"sigmoid": torch.sigmoid, "silu": silu}


class Duhamel(nn.Module):
    """Residual blocks, each a gated pointwise layer and a learned resolvent.

    The gated layer emits an update, `sources` source fields, and for each of them a flux along
    every flow axis. Each  source + t^α ∇·flux  is divided, mode by mode, by
    1 + a z + b k + c k²  with z = t^α ν λ^s and k = t^α |wavenumber along the flow axes|, and is
    mixed back in. A small network of the conditions gives a, b, c > 0, gains and biases.

    It works on interior nodes, and the last `coefficients` inputs (log ν) reach every block.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        coefficients: int,
        flow_axes: tuple[int, ...],
        *,
        width: int = 16,
        hidden: int = 32,
        depth: int = 6,
        sources: int = 4,
        gate: str = "sigmoid",
    ) -> None:
        super().__init__()
        if gate not in GATES:
            raise ValueError(f"model.gate={gate!r} is unknown: choose from {', '.join(GATES)}")
        self.gate, self.flow_axes, self.coefficients = GATES[gate], flow_axes, coefficients
        state, emitted = width + coefficients + 1, sources * (1 + len(flow_axes))

        def weights(*shape: int, gain: float = 1.0) -> nn.Parameter:
            return nn.Parameter(torch.randn(shape) * gain / math.sqrt(shape[-1]))

        self.lift = weights(width, inputs, gain=0.5)
        self.expand = weights(depth, 2 * hidden, state - 1)
        self.contract = weights(depth, width + emitted, hidden, gain=0.5)
        self.absorb = weights(depth, width, sources, gain=0.3)
        self.project = weights(outputs, state, gain=0.05)

        terms = 3 if flow_axes else 1
        self.sizes = [2 * hidden, width + emitted, terms * sources]
        self.encoder = nn.Sequential(
            nn.Linear(conditions, 24), nn.SiLU(), nn.Linear(24, 16), nn.SiLU()
        )
        self.heads = weights(depth, sum(self.sizes), 17, gain=0.1)
        # The sources start with filters spread over two decades.
        spread = torch.rand(depth, terms, sources) * 4 - torch.tensor([2.5, 4, 5])[:terms, None]
        self.log_rates = nn.Parameter(spread.flatten())

    def forward(
        self,
        fields: Float[Tensor, "batch channel *interior"],
        conditions: Conditions,
        grid: Grid,
        clock: Float[Tensor, "batch"],
        z: Float[Tensor, "*modes batch 1"],
    ) -> Float[Tensor, "batch output *interior"]:
        """`clock` is t^α."""
        code = pad(self.encoder(4 * conditions - 3), (0, 1), value=1.0)
        return self.blocks(fields, code.expand(fields.shape[0], -1), grid, clock, z)

    def blocks(
        self,
        fields: Float[Tensor, "batch channel *interior"],
        code: Float[Tensor, "batch code"],
        grid: Grid,
        clock: Float[Tensor, "batch"],
        z: Float[Tensor, "*modes batch 1"],
    ) -> Float[Tensor, "batch output *interior"]:
        batch, _, *nodes = fields.shape
        depth, width, sources = self.absorb.shape
        frozen = (0, 0, 0, self.coefficients + 1)  # zero rows: log ν and the 1 never change

        bias, gain, rates = (code @ self.heads.mT).to(z.dtype).split(self.sizes, -1)
        expand = torch.cat([self.expand[:, None].expand(-1, batch, -1, -1), bias[..., None]], -1)
        contract = self.contract[:, None] * (1 + gain[..., None])
        update, emit = pad(contract[:, :, :width], frozen), contract[:, :, width:]
        emit = emit.unflatten(2, (-1, sources))
        emit = torch.cat([emit[:, :, :1], emit[:, :, 1:] * clock.view(-1, 1, 1, 1)], 2)
        absorb = pad(self.absorb, frozen)[:, None].expand(-1, batch, -1, -1)
        rates = (rates + self.log_rates.view(depth, 1, -1)).exp().unflatten(2, (-1, sources))
        denominator = self._denominator(grid, clock, z.expand(*z.shape[:-1], sources).contiguous())

        x = fields.flatten(2)
        lifted = torch.bmm(self.lift.expand(batch, -1, -1), x).to(x.dtype)
        h = torch.cat([lifted, x[:, -self.coefficients :], torch.ones_like(x[:, :1])], 1)
        tracked = any(t.requires_grad for t in (h, expand, emit, absorb, rates, z))
        plain = tracked or is_transformed() or compute_dtype(h) != h.dtype
        pointwise = self._pointwise if plain else self._pointwise_in_place
        blocks = zip(*expand.chunk(2, 2), update, emit.flatten(2, 3), absorb, rates, strict=True)
        for *weights, w_absorb, rate in blocks:
            h, emitted = pointwise(h, *weights)
            source, *fluxes = emitted.view(batch, -1, sources, *nodes).unbind(1)
            for axis, flux in zip(self.flow_axes, fluxes, strict=True):
                source = source + grid.flux_derivative(flux, axis)
            response = grid.inverse(grid.transform(source) / denominator(rate))
            add = torch.baddbmm if is_transformed() else Tensor.baddbmm_
            h = add(h, w_absorb.to(h.dtype), response.flatten(2).to(h.dtype))
        return torch.bmm(self.project.expand(batch, -1, -1), h).view(batch, -1, *nodes)

    def _pointwise(
        self, h: Points, gate: Weights, value: Weights, update: Weights, emit: Weights
    ) -> tuple[Points, Points]:
        """The updated state, and the sources and fluxes."""
        gated = self.gate(torch.bmm(gate, h)) * torch.bmm(value, h)
        return torch.baddbmm(h, update, gated), torch.bmm(emit, gated)

    def _pointwise_in_place(
        self, h: Points, gate: Weights, value: Weights, update: Weights, emit: Weights
    ) -> tuple[Points, Points]:
        """The same with no gradient, a few samples at a time so that they stay in the cache."""
        spans = tiles(len(h), 2 * gate.shape[1] * h.shape[2], h)
        if len(spans) > 1:
            given = h, gate, value, update, emit
            return h, torch.cat(
                [self._pointwise_in_place(*(t[s] for t in given))[1] for s in spans]
            )
        gated = torch.bmm(value, h).mul_(self.gate(torch.bmm(gate, h)))
        return h.baddbmm_(update, gated), torch.bmm(emit, gated)

    def _denominator(
        self, grid: Grid, clock: Float[Tensor, "batch"], z: Float[Tensor, "*modes batch source"]
    ) -> Callable[[Float[Tensor, "batch term source"]], Tensor]:
        if not self.flow_axes:
            return lambda rate: z * rate[:, 0] + 1
        wavenumbers = grid.wavenumbers(z)
        k2 = torch.stack([wavenumbers[axis] for axis in self.flow_axes]).square().sum(0).flatten()
        powers = torch.stack([torch.ones_like(k2), k2.sqrt(), k2], 1)
        t = clock[:, None]

        def denominator(rate: Tensor) -> Tensor:
            a, b, c = rate.unbind(1)
            polynomial = torch.stack([torch.ones_like(a), b * t, c * t**2]).flatten(1)
            return torch.addcmul((powers @ polynomial).view(z.shape), z, a)

        return denominator
