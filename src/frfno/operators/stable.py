"""On each axis, the generator of a stable process: the symbol ν |k|^2s (1 + i skew sign(k) tan πs).

On a ring that symbol is used as it is. Between walls, its even part is the fractional centred
difference, and its odd part a central difference of the one of order 2s - 1: both of second order.
There u leaves the ends like d^(s ± θ/π), with tan θ = skew·tan πs. The operator turns the product
of those two powers into a constant, and a diagonal makes the scheme do so too.
"""

import math
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics.axes import Axis
from frfno.operators.base import Field
from frfno.operators.convolution import Convolution, convolved, ring

_NEAREST_TO_HALF = 0.005
_MILD_SKEW = 0.5  # skew·tan πs, up to which the sine modes precondition better than a ring's


class Stable(Convolution):
    walls = "dirichlet", "periodic"
    skewed = True

    def require_orders(self) -> None:
        if any(self.skew) and bool(((self.s - 0.5).abs() < _NEAREST_TO_HALF).any()):
            raise ValueError(
                f"s within {_NEAREST_TO_HALF} of 0.5 is not allowed with a skew, as the drift "
                "skew·tan(πs) is infinite there: choose another s, or skew=0"
            )

    def parts(self, s: Float[Tensor, "batch"]) -> tuple[Tensor, Tensor]:
        grid, symbols, diagonals = self.grid, [], []
        for dim, axis, skew in zip(grid.dims, grid.axes, self.skew, strict=True):
            slant = skew * torch.tan(math.pi * s[:, None]) if skew else torch.zeros_like(s[:, None])
            symbol, diagonal = (_walled if axis.ends else _ringed)(axis, s[:, None], slant)
            symbol = symbol[:, : ring(axis) // 2 + 1] if dim == -1 else symbol
            shape = [len(s), 1, *(-1 if d == dim else 1 for d in grid.dims)]
            symbols.append(symbol.reshape(shape)), diagonals.append(diagonal.reshape(shape))  # type: ignore[func-returns-value]
        return sum(symbols[1:], symbols[0]), sum(diagonals[1:], diagonals[0])

    def is_conservative(self) -> bool:
        return self.grid.floats and bool((self.nu.amax(self.grid.dims) == self.nu.amin(self.grid.dims)).all())

    @cached_property
    def eigenvalues(self) -> Float[Tensor, "*modes batch 1"]:
        k = self.grid.wavenumbers(self.s)[..., None, None]
        return (torch.exp(k.log().nan_to_num(neginf=0) * 2 * self.s[:, None]) * k.sign()).sum(0)

    @cached_property
    def _slanted(self) -> bool:
        steepest = np.abs(np.tan(np.pi * self.s.detach().cpu().numpy())).max() if any(self.skew) else 0
        return max(map(abs, self.skew)) * steepest > (0 if self.grid.floats else _MILD_SKEW)

    def resolvent(self, p: Float[Tensor, "batch component"], transposed: bool) -> Tensor:
        if not self._slanted:
            return super().resolvent(p, transposed)
        symbol, p = self._parts[0], p[(..., *[None] * self.grid.ndim)]
        symbol = symbol + (self.eigenvalues.flatten(0, -3).amin(0).view(-1, *[1] * (p.ndim - 1)) - symbol.real).clamp_min(0)
        return p / (p + (symbol.conj() if transposed else symbol))

    def smoothed(self, u: Field, multiplier: Tensor) -> Field:
        return convolved(self.grid, u, multiplier).contiguous() if self._slanted else self.filter(u, multiplier)


def _ringed(axis: Axis, s: Tensor, slant: Tensor) -> tuple[Tensor, Tensor]:
    k = 2 * math.pi * torch.fft.fftfreq(axis.nodes, axis.spacing, dtype=s.dtype, device=s.device)
    size = torch.exp(k.abs().log().nan_to_num(neginf=0) * 2 * s) * k.abs().sign()
    odd = k.sign() * (2 * torch.arange(axis.nodes, device=s.device) != axis.nodes)
    return torch.complex(size, size * slant * odd), s.new_zeros(len(s), 1)


def _centred(s: Tensor, count: int) -> Tensor:
    """The weights at 0, 1, 2, … of the difference whose symbol is |2 sin(θ/2)|^2s."""
    k = torch.arange(count - 1, dtype=s.dtype, device=s.device)
    first = (torch.lgamma(2 * s + 1) - 2 * torch.lgamma(s + 1)).exp()
    return torch.cat([first, (k - s) / (k + s + 1)], 1).cumprod(1)


def _walled(axis: Axis, s: Tensor, slant: Tensor) -> tuple[Tensor, Tensor]:
    size, n = ring(axis), axis.intervals
    lower = _centred(s - 0.5, n + 1)
    even, odd = _centred(s, n), slant * (lower[:, 2:] - lower[:, :-2]) / 2
    gap = s.new_zeros(len(s), size - 2 * n + 1)
    kernel = torch.cat([even[:, :1], even[:, 1:] + odd, gap, (even[:, 1:] - odd).flip(1)], 1)
    symbol = torch.fft.fft(kernel)
    x, turn = torch.arange(1, n, dtype=s.dtype, device=s.device), slant.atan() / math.pi
    w = x ** (s + turn) * (n - x) ** (s - turn)
    given = torch.fft.ifft(torch.fft.fft(w, size) * symbol).real[:, : n - 1]
    wanted = torch.lgamma(2 * s + 1).exp() * (1 + slant**2).sqrt()
    unit = axis.spacing ** (-2 * s)
    return symbol * unit, (wanted - given) / w * unit
