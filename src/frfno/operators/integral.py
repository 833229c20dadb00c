"""ν (-Δ)^s of the whole space, for a u that is zero outside the box or the region.

The scheme is the fractional centred difference: the power of the lattice's three-point Laplacian.
Alone it is of first order, as u leaves a wall like d^s. It is mended on one function that
does so, the region's level function to the power s, whose image is found on a finer grid.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics import regions
from frfno.numerics.grids import Grid
from frfno.operators.convolution import Convolution, Part, convolved, nonlocality, ring
from frfno.runtime.devices import CPU
from frfno.runtime.precision import constant

_SPACING = 0.6  # of the heat kernel's times, in their logarithm; the rule's error is 1e-7
_ORDERS = (1 - np.cos(np.pi * np.arange(0.5, 9) / 9)) / 2  # those at which the reference is kept
_COARSE = 64**2  # cells, up to which a finer reference costs little


class Integral(Convolution):
    differences = regions = True
    walls = ("dirichlet",)

    def parts(self, s: Float[Tensor, "batch"]) -> list[Part]:
        grid = replace(self.grid, fused=False, time=0.0)
        if len(s) == 1 and s.device.type == "cpu" and not s.requires_grad:
            return _at_one_order(grid, float(s))
        weights = (2 * s[:, None] - 1) ** torch.arange(len(_ORDERS), device=s.device)
        return _parts(grid, s, torch.tensordot(weights, _reference_series(grid, s.device), 1))


@constant
def _at_one_order(grid: Grid, order: float) -> list[Part]:
    s = torch.tensor([order], dtype=torch.float64)
    return _parts(grid, s, _reference(grid, order)[None])


def _parts(grid: Grid, s: Tensor, reference: Tensor) -> list[Part]:
    symbol, level = _symbol(grid, s), _levels(grid, s.device).coarse
    inside, power = level > 0, s.view(-1, 1, *[1] * grid.ndim)
    w = torch.where(inside, level, 1) ** power
    wanted, means = reference[:, :1] * _unit(grid) ** (-2 * power), reference[:, 1:]
    keepers = _levels(grid, s.device).keepers
    missing = (means - grid.embed(w * inside)).flatten(2)
    missing = torch.zeros_like(w).flatten(2).index_add(2, keepers, missing).view(w.shape)
    mass = (1 + nonlocality(power) * missing / w) * inside
    return [
        Part(symbol, mass, (grid.interior(wanted) - convolved(grid, w * mass, symbol)) / w * inside)
    ]


def _unit(grid: Grid) -> float:
    """A length in which the reference varies little with s."""
    return min(grid.lengths) / 4


def _symbol(grid: Grid, s: Float[Tensor, "batch"]) -> Float[Tensor, "batch 1 *ring"]:
    """From  λ^s = s/Γ(1-s) ∫ (1 - e^(-tλ)) t^(-1-s) dt,  by the trapezoidal rule in log t.

    The heat kernel e^(-tΛ) is a product over the axes. The rule's tails are geometric series.
    """
    times, kernels, laplacian = _heat(grid, s.device)
    order = s[:, None]
    scale = order * torch.lgamma(2 - order).neg().exp()
    weights = scale * (1 - order) * _SPACING * times**-order
    whole = weights[:, :1] / -torch.expm1(-order * _SPACING)
    last = weights[:, -1:] / -torch.expm1(-(order + grid.ndim / 2) * _SPACING)
    x = (1 - order) * _SPACING
    # x/(e^x - 1), by its series, which holds at s = 1 too.
    local = scale * times[0] ** (1 - order) * (1 - x / 2 + x**2 / 12 - x**4 / 720 + x**6 / 30240)
    heat = torch.cat([weights[:, :-1], last], 1)
    for kernel in kernels[:-1]:
        heat = heat[..., None, :] * kernel.T
    spatial = (..., *[None] * (grid.ndim - 1))
    return (whole[spatial] - heat @ kernels[-1] + local[spatial] * laplacian)[:, None]


@constant
def _heat(grid: Grid, device: torch.device) -> tuple[Tensor, list[Tensor], Tensor]:
    """The times; the transform of each axis's kernel, cut off at half the ring; and Λ's symbol."""
    from scipy.special import ive

    first = 1e-3 / sum(4 / h**2 for h in grid.spacing)
    times = np.exp(np.arange(math.log(first), math.log(1e3 * max(grid.lengths) ** 2), _SPACING))
    kernels, laplacian = [], torch.zeros((), dtype=torch.float64)
    for axis in grid.axes:
        size, z = ring(axis), 2 * times[:, None] / axis.spacing**2
        k = np.arange(size // 2 + 1)
        wide = (
            np.exp(-(k**2) / (2 * z))
            / np.sqrt(2 * np.pi * z)
            * (1 + (1 - 2 * k**2 / z + k**4 / (3 * z**2)) / (8 * z))
        )
        narrow = (z[:, 0] < 1e3).sum()
        wide[:narrow, :400] = ive(k[:400], z[:narrow])
        kernels.append(torch.from_numpy(np.fft.hfft(wide, size)))
        waves = 2 / axis.spacing * torch.sin(math.pi * torch.arange(size).double() / size)
        laplacian = laplacian[..., None] + waves**2
    half = size // 2 + 1
    kernels[-1] = kernels[-1][:, :half]
    return (
        torch.from_numpy(times).to(device),
        [k.to(device) for k in kernels],
        laplacian[..., :half].to(device),
    )


def _factor(grid: Grid) -> int:
    """How many times finer the reference's grid is."""
    return 8 if grid.ndim == 1 else 4 if math.prod(grid.intervals) <= _COARSE else 2


class _Levels(NamedTuple):
    """The region's level function. Indices count the state's nodes."""

    coarse: Float[Tensor, "*interior"]
    fine: Tensor
    change: Tensor  # across a cell of the fine grid
    deep: Tensor  # for each node of the state, the nearest that is a cell or more from the wall
    keepers: Tensor  # for each stored node, the nearest that is half a cell from it


@constant
def _levels(grid: Grid, device: torch.device) -> _Levels:
    from scipy.ndimage import distance_transform_edt

    m = _factor(grid)
    fine = regions.profile(grid.refined(m), m)
    change = (
        torch.stack(torch.gradient(fine))
        .norm(dim=0)
        .clamp_min(1e-4 * fine.abs().max() / max(fine.shape))
    )
    every = (slice(m, -m, m),) * grid.ndim
    level = grid.confined(fine[every]).clamp_min(0)
    if grid.region is not None:  # the two grids agree on which nodes are inside
        level = grid.confined(level.clamp_min(1e-12))

    def nearest(cells: float) -> Tensor:
        chosen = level > cells * m * change[every]
        chosen = grid.embed(chosen if chosen.any() else level == level.max())
        found = distance_transform_edt(~chosen.numpy(), grid.spacing, False, True) - 1
        return torch.from_numpy(np.ravel_multi_index(tuple(found), level.shape))

    return _Levels(
        level.to(device),
        fine,
        change,
        grid.interior(nearest(0.99)),
        nearest(0.49).flatten().to(device),
    )


def _reference(grid: Grid, order: float) -> Float[Tensor, "2 *nodes"]:
    """(-Δ)^s of the level to the power s, in the `_unit`; and that function's mean in each cell.

    Means over the fine cells make the sum across a wall right, wherever the nodes lie. The result
    is smooth up to the wall, but badly computed within a cell of it.
    """
    _, level, change, nearest, _ = _levels(grid, CPU)
    m = _factor(grid)
    fine = grid.refined(m)
    high, low = ((level + side * change).clamp_min_(0).pow_(1 + order) for side in (0.5, -0.5))
    w = high.sub_(low).div_((1 + order) * change)
    value = convolved(fine, w, _symbol(fine, torch.tensor([order], dtype=torch.float64))[0, 0])
    value = value[(slice(m, -m, m),) * grid.ndim].flatten()[nearest] * _unit(grid) ** (2 * order)
    w = torch.nn.functional.pad(w, [m // 2] * 2 * grid.ndim)
    for dim in range(grid.ndim):
        cells = w.unfold(dim, m + 1, m)
        w = (cells.sum(-1) - (cells[..., 0] + cells[..., -1]) / 2) / m
    return torch.stack([grid.embed(value), w])


@constant
def _reference_series(grid: Grid, device: torch.device) -> Float[Tensor, "power 2 *nodes"]:
    """That as a polynomial in 2s - 1, for batches of orders and for gradients."""
    values = torch.stack([_reference(grid, order) for order in _ORDERS.tolist()])
    to_powers = torch.from_numpy(np.linalg.inv(np.vander(2 * _ORDERS - 1, increasing=True)))
    return torch.tensordot(to_powers, values, 1).to(device)
