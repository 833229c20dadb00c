"""ν (-Δ)^s, with the power taken in the box's eigenbasis and ν outside it."""

import numpy as np

from frfno.operators.base import Field, Operator, is_uniform, mixed, transposed
from frfno.runtime.devices import download

# Under the weight 1/ν, an error where ν is this many times larger hardly counts.
_MOST_CONTRAST = 1e5


class Spectral(Operator):
    def __call__(self, u: Field) -> Field:
        grid = self.grid
        if self.lift is None:
            return self.linear(u)
        value = self.linear(u - self.lift)
        if grid.floats and (inflow := grid.inflow(u)) is not None:  # the lift's uniform Laplacian
            cells = grid.quadrature(u)
            mean = (inflow * cells).sum(grid.dims, keepdim=True) / cells.sum()
            value = value - mixed(self.mixing, mean, grid.ndim) * self.coefficient
        return value

    def linear(self, u: Field) -> Field:
        return mixed(self.mixing, self.power(u), self.grid.ndim).mul_(self.coefficient)

    def transposed(self, u: Field) -> Field:
        return self.power(mixed(transposed(self.mixing), u * self.coefficient, self.grid.ndim))

    def mismatch(self) -> float:
        return 1.0

    def is_diagonal(self) -> np.ndarray:
        return is_uniform(self.grid.interior(self.nu))

    def is_symmetric(self) -> np.ndarray:
        least, most = download(
            self.coefficient.flatten(1).amin(1), self.coefficient.flatten(1).amax(1)
        )
        return most < _MOST_CONTRAST * least

    def weigh(self, u: Field) -> Field:
        return u * (self.grid.quadrature(u) / self.coefficient)
