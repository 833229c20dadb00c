"""ν times a convolution that sees u = 0 beyond the walls, plus a diagonal that mends it there."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from scipy.fft import next_fast_len
from torch import Tensor

from frfno.numerics.axes import Axis
from frfno.numerics.grids import Grid
from frfno.operators.base import Field, Operator, mixed, transposed
from frfno.runtime.devices import download, with_float64

_MOST_CONTRAST = 1e5  # as for the spectral operator


def ring(axis: Axis) -> int:
    """The nodes of a ring on which the axis's state does not meet itself."""
    return next_fast_len(2 * axis.intervals, real=True) if axis.ends else axis.nodes


def convolved(grid: Grid, u: Tensor, symbol: Tensor) -> Tensor:
    """By FFT on those rings. Rows that are zero, or not wanted, are never transformed."""
    sizes, dims = [ring(axis) for axis in grid.axes], grid.dims
    spectrum = torch.fft.rfft(u, sizes[-1])
    for size, dim in zip(sizes[:-1], dims, strict=False):
        spectrum = torch.fft.fft(spectrum, size, dim)
    spectrum = spectrum * symbol
    for dim in dims[:-1]:
        spectrum = torch.fft.ifft(spectrum, dim=dim).narrow(dim, 0, u.shape[dim])
    return torch.fft.irfft(spectrum, sizes[-1])[..., : u.shape[-1]]


class Convolution(Operator):
    @abstractmethod
    def parts(self, s: Float[Tensor, "batch"]) -> tuple[Tensor, Tensor]:
        """The symbol for `convolved`, and the diagonal. Both have axes for sample and component."""

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        s, like = self.s, self.u0
        if not s.requires_grad and (s.stride(0) == 0 or (s.device.type == "cpu" and bool((s == s[0]).all()))):
            s = s[:1]
        symbol, diagonal = self.parts(s.to(with_float64(s.device)).double())
        kind = like.dtype.to_complex() if symbol.is_complex() else like.dtype
        return symbol.to(kind).to(like.device), diagonal.to(like.dtype).to(like.device)

    def _applied(self, u: Field, symbol: Tensor) -> Field:
        u = self.grid.confined(u)
        return self.grid.confined(torch.addcmul(convolved(self.grid, u, symbol), self._parts[1], u))

    def __call__(self, u: Field) -> Field:
        return self.linear(u)

    def linear(self, u: Field) -> Field:
        return mixed(self.mixing, self._applied(u, self._parts[0]), self.grid.ndim) * self.coefficient

    def transposed(self, u: Field) -> Field:
        u = mixed(transposed(self.mixing), u * self.coefficient, self.grid.ndim)
        return self._applied(u, self._parts[0].conj())

    def has_modes(self) -> bool:
        return False

    def hardness(self) -> Tensor | None:
        symbol, diagonal = self._parts
        return diagonal.clamp_min(0) / symbol.real.mean(self.grid.dims, keepdim=True)

    def is_symmetric(self) -> np.ndarray:
        least, most = download(*self.coefficient.flatten(1).aminmax(dim=1))
        return (most < _MOST_CONTRAST * least) & (not any(self.skew))

    def weigh(self, u: Field) -> Field:
        return u / self.coefficient
