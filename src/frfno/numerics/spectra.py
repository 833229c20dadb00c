"""Fields on a torus as their lower modes, for flows that the grid resolves."""

import math
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics import transforms
from frfno.numerics.filters import BLOCK
from frfno.numerics.grids import Grid, Interior, Spectrum
from frfno.numerics.transforms import Line
from frfno.runtime.precision import constant

# A flow is resolved while the modes next to the dealiasing limit, and beyond, hold less than this
# share of its variation.
RESOLVED = 1e-3
_NEAR_THE_LIMIT = 0.29  # in waves per node; the limit is 1/3


def _analysis(n: int, slope: float, u: Line) -> Line:
    """The kept Hartley coefficients of u, or of `slope` times its derivative on a period of one."""
    u = transforms.periodic_derivative(u) * slope if slope else u
    return transforms.hartley(u)[..., _kept(n).to(u.device)]


def _synthesis(n: int, slope: float, modes: Line) -> Line:
    whole = modes.new_zeros(*modes.shape[:-1], n)
    whole[..., _kept(n).to(modes.device)] = modes
    u = transforms.hartley(whole)
    return transforms.periodic_derivative(u) * slope if slope else u


def _kept(n: int) -> Tensor:
    """The waves whose quadratic products do not alias onto each other."""
    return torch.arange(-((n - 1) // 3), (n - 1) // 3 + 1)


class Spectra:
    """Transforms by the two-thirds rule, with derivatives built in. Modes come first, as in `Grid`.

    Attributes:
        squares: The squared wavenumbers along each axis, as (*modes, 1, 1).
        symbol: Their sum.
    """

    def __init__(self, grid: Grid, dtype: torch.dtype, device: torch.device) -> None:
        self.grid = grid
        self._operators = [
            [[partial(way, n, slope) for slope in (0, 1 / side)] for way in (_analysis, _synthesis)]
            for n, side in zip(grid.shape, grid.lengths, strict=True)
        ]
        # On a small plane on a CPU, NumPy's products are the faster, as in `filters`.
        self._small = grid.ndim == 2 and max(grid.shape) <= BLOCK and device.type == "cpu"
        if self._small:
            self._matrices = [
                [
                    [transforms.matrix(f, m, dtype, device, axis == 0).numpy() for f in way]
                    for way, m in zip(self._operators[axis], (n, len(_kept(n))), strict=True)
                ]
                for axis, n in enumerate(grid.shape)
            ]
        waves = torch.meshgrid(*(_kept(n).double() for n in grid.shape), indexing="ij")
        k = [2 * math.pi / side * m for m, side in zip(waves, grid.lengths, strict=True)]
        self.squares = torch.stack(k).square()[..., None, None].to(device, dtype)
        self.symbol = self.squares.sum(0)
        reach = torch.stack([m.abs() / n for m, n in zip(waves, grid.shape, strict=True)]).amax(0)
        bands = torch.stack([reach >= 0, reach > _NEAR_THE_LIMIT, reach > 0])
        self._bands = bands.flatten(1).to(device, dtype)

    def transform(self, u: Interior, *along: int) -> Spectrum:
        """The modes of u, differentiated once along each of the given axes."""
        if self._small and not u.requires_grad:
            return self._products(0, u.numpy(), along).permute(2, 3, 0, 1)
        for axis in reversed(range(self.grid.ndim)):
            u = transforms.last_to_first(self._operators[axis][0][axis in along], u)
        return u

    def inverse(self, modes: Spectrum, *along: int) -> Interior:
        """The field, differentiated likewise."""
        if self._small and not modes.requires_grad:
            return self._products(
                1, np.ascontiguousarray(modes.numpy().transpose(2, 3, 0, 1)), along
            )
        for axis in range(self.grid.ndim):
            modes = transforms.first_to_last(self._operators[axis][1][axis in along], modes)
        return modes

    def _products(self, way: int, values: np.ndarray, along: tuple[int, ...]) -> Tensor:
        x, y = self._matrices
        return torch.from_numpy(x[way][0 in along] @ values @ y[way][1 in along])

    def measure(
        self, modes: Spectrum, beyond: Interior | None = None
    ) -> tuple[Float[Tensor, "batch component"], Float[Tensor, "batch"]]:
        """The fields' norms, and the share of their variation that is not resolved.

        `beyond` is what the fields hold apart from these modes.
        """
        energy = modes.square().movedim((-2, -1), (0, 1)).flatten(2) @ self._bands.T
        whole, tail, varying = energy.unbind(2)
        tail = tail.sum(1) if beyond is None else tail.sum(1) + beyond.flatten(1).square().sum(1)
        rounding = (
            whole.sum(1) * (1e4 * torch.finfo(tail.dtype).eps) ** 2 + torch.finfo(tail.dtype).tiny
        )
        return whole.sqrt(), (tail / (varying.sum(1) + rounding)).sqrt()


spectra = constant(Spectra)
