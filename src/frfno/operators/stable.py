"""On each axis, the generator of a stable process: the symbol ν |k|^2s (1 + i skew sign(k) tan πs).

On a ring that symbol is used as it is. Between walls, its even part is the fractional centred
difference, and its odd part a central difference of the one of order 2s - 1: both of second order.
There u leaves the ends like d^(s ± θ/π), with tan θ = skew·tan πs. The operator turns the product
of those two powers into a constant, and the scheme is mended to do so too.
"""

import math
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics.axes import Axis
from frfno.operators.base import Field
from frfno.operators.convolution import Convolution, Part, convolved, nonlocality, ring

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

    def parts(self, s: Float[Tensor, "batch"]) -> list[Part]:
        grid, found = self.grid, []
        for dim, axis, skew in zip(grid.dims, grid.axes, self.skew, strict=True):
            slant = skew * torch.tan(math.pi * s[:, None]) if skew else torch.zeros_like(s[:, None])
            part = (_walled if axis.ends else _ringed)(axis, s[:, None], slant)
            shape = [len(s), 1, *(-1 if d == dim else 1 for d in grid.dims)]
            found.append(Part(*(t.reshape(shape) for t in part)))
        return found

    def is_conservative(self) -> bool:
        return self.grid.floats and bool(
            (self.nu.amax(self.grid.dims) == self.nu.amin(self.grid.dims)).all()
        )

    @cached_property
    def eigenvalues(self) -> Float[Tensor, "*modes batch 1"]:
        k = self.grid.wavenumbers(self.s)[..., None, None]
        return (torch.exp(k.log().nan_to_num(neginf=0) * 2 * self.s[:, None]) * k.sign()).sum(0)

    @cached_property
    def _slanted(self) -> bool:
        steepest = (
            np.abs(np.tan(np.pi * self.s.detach().cpu().numpy())).max() if any(self.skew) else 0
        )
        return max(map(abs, self.skew)) * steepest > (0 if self.grid.floats else _MILD_SKEW)

    @cached_property
    def _symbol(self) -> Tensor:
        """The sum of the parts', as `convolved` takes it."""
        total = self._parts[-1].symbol
        for dim, axis, (half, *_) in zip(
            self.grid.dims[:-1], self.grid.axes, self._parts, strict=False
        ):
            total = total + torch.cat(
                [half, half.narrow(dim, 1, (ring(axis) - 1) // 2).flip(dim).conj()], dim
            )
        return total

    def resolvent(self, p: Float[Tensor, "batch component"], transposed: bool) -> Tensor:
        if not self._slanted:
            return super().resolvent(p, transposed)
        symbol, p = self._symbol, p[(..., *[None] * self.grid.ndim)]
        symbol = symbol + (
            self.eigenvalues.flatten(0, -3).amin(0).view(-1, *[1] * (p.ndim - 1)) - symbol.real
        ).clamp_min(0)
        return p / (p + (symbol.conj() if transposed else symbol))

    def smoothed(self, u: Field, multiplier: Tensor) -> Field:
        return (
            convolved(self.grid, u, multiplier).contiguous()
            if self._slanted
            else self.filter(u, multiplier)
        )


def _ringed(axis: Axis, s: Tensor, slant: Tensor) -> Part:
    k = torch.arange(axis.nodes // 2 + 1, dtype=s.dtype, device=s.device)
    size = torch.exp((2 * math.pi / axis.length * k).log().nan_to_num(neginf=0) * 2 * s) * k.sign()
    return Part(
        torch.complex(size, size * slant * (2 * k != axis.nodes)), torch.ones_like(s), 0 * s
    )


def _missed(power: Tensor) -> Tensor:
    """What the sum of k^power lacks of its integral, -ζ(-power), by Euler and Maclaurin."""
    head = 1 + 2**power + 3**power
    return 4**power * (4 / (1 + power) - 1 / 2 + power / 48) - head


def _centred(s: Tensor, count: int) -> Tensor:
    """The weights at 0, 1, 2, … of the difference whose symbol is |2 sin(θ/2)|^2s."""
    k = torch.arange(count - 1, dtype=s.dtype, device=s.device)
    first = (torch.lgamma(2 * s + 1) - 2 * torch.lgamma(s + 1)).exp()
    return torch.cat([first, (k - s) / (k + s + 1)], 1).cumprod(1)


def _walled(axis: Axis, s: Tensor, slant: Tensor) -> Part:
    size, n = ring(axis), axis.intervals
    lower = _centred(s - 0.5, n + 1)
    even, odd = _centred(s, n), slant * (lower[:, 2:] - lower[:, :-2]) / 2
    gap = s.new_zeros(len(s), size - 2 * n + 1)
    kernel = torch.cat([even[:, :1], even[:, 1:] + odd, gap, (even[:, 1:] - odd).flip(1)], 1)
    symbol = torch.fft.rfft(kernel)
    x, turn = torch.arange(1, n, dtype=s.dtype, device=s.device), slant.atan() / math.pi
    w = x ** (s + turn) * (n - x) ** (s - turn)
    mass = 1 + nonlocality(s) * (_missed(s + turn) * (x == 1) + _missed(s - turn) * (x == n - 1))
    given = torch.fft.irfft(torch.fft.rfft(w * mass, size) * symbol, size)[:, : n - 1]
    wanted = torch.lgamma(2 * s + 1).exp() * (1 + slant**2).sqrt()
    unit = axis.spacing ** (-2 * s)
    return Part(symbol * unit, mass, (wanted - given) / w * unit)
