"""ν times a convolution that sees u = 0 beyond the walls, and is mended there."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics.axes import Axis
from frfno.numerics.grids import Grid
from frfno.operators.base import Field, Operator, mixed, transposed
from frfno.runtime.devices import download, with_float64

_MOST_CONTRAST = 1e5  # as for the spectral operator


def ring(axis: Axis) -> int:
    """The nodes of a ring on which the axis's state does not meet itself."""
    from scipy.fft import next_fast_len  # a prediction does without SciPy

    return next_fast_len(2 * axis.intervals, real=True) if axis.ends else axis.nodes


def convolved(grid: Grid, u: Tensor, symbol: Tensor) -> Tensor:
    """By FFT on those rings, along the axes that the symbol has. The last of them is halved.

    Rows that are zero, or not wanted, are never transformed.
    """
    *others, last = (dim for dim in grid.dims if symbol.shape[dim] > 1)
    spectrum = torch.fft.rfft(u, size := ring(grid.axes[last]), last)
    for dim in others:
        spectrum = torch.fft.fft(spectrum, ring(grid.axes[dim]), dim)
    spectrum = spectrum * symbol
    for dim in others:
        spectrum = torch.fft.ifft(spectrum, dim=dim).narrow(dim, 0, u.shape[dim])
    return torch.fft.irfft(spectrum, size, last).narrow(last, 0, u.shape[last])


def nonlocality(s: Tensor) -> Tensor:
    """The share of a wall's missing mass that is put back: all of it, but none at s = 1."""
    return 1 - s**8


class Part(NamedTuple):
    """The map  symbol ∗ (mass·u) + diagonal·u.  Each has axes for the sample and the component.

    u leaves a wall like a power of the distance, whose integral the nodes' values miss. The masses
    make up for that, and the diagonal makes the map exact on one such function.
    """

    symbol: Tensor
    mass: Tensor
    diagonal: Tensor


class Convolution(Operator):
    @abstractmethod
    def parts(self, s: Float[Tensor, "batch"]) -> list[Part]:
        """Those whose sum it is, for ν = 1."""

    @cached_property
    def _parts(self) -> list[Part]:
        s, like = self.s, self.u0
        if not s.requires_grad and (
            s.stride(0) == 0 or (s.device.type == "cpu" and bool((s == s[0]).all()))
        ):
            s = s[:1]
        return [
            Part(
                *(
                    t.to(like.dtype.to_complex() if t.is_complex() else like.dtype).to(like.device)
                    for t in part
                )
            )
            for part in self.parts(s.to(with_float64(s.device)).double())
        ]

    def _applied(self, u: Field, *, turned: bool) -> Field:
        grid, terms = self.grid, []
        for symbol, mass, diagonal in self._parts:  # the masses are zero outside a region
            if turned:
                spread = convolved(grid, grid.confined(u), symbol.conj()) * mass
            else:
                spread = grid.confined(convolved(grid, u * mass, symbol))
            terms.append(torch.addcmul(spread, diagonal, u))
        return sum(terms[1:], terms[0])

    def __call__(self, u: Field) -> Field:
        return self.linear(u)

    def linear(self, u: Field) -> Field:
        return mixed(self.mixing, self._applied(u, turned=False), self.grid.ndim) * self.coefficient

    def transposed(self, u: Field) -> Field:
        u = mixed(transposed(self.mixing), u * self.coefficient, self.grid.ndim)
        return self._applied(u, turned=True)

    def has_modes(self) -> bool:
        return False

    def hardness(self) -> Tensor | None:
        centres = [part.symbol.real.mean(self.grid.dims, keepdim=True) for part in self._parts]
        whole = sum(
            c * part.mass + part.diagonal for c, part in zip(centres, self._parts, strict=True)
        )
        return (whole / sum(centres[1:], centres[0]) - 1).clamp_min(0)

    def is_symmetric(self) -> np.ndarray:
        least, most = download(*self.coefficient.flatten(1).aminmax(dim=1))
        return (most < _MOST_CONTRAST * least) & (not any(self.skew))

    def weigh(self, u: Field) -> Field:
        return math.prod((part.mass for part in self._parts), start=u / self.coefficient)
