"""The axes of a grid. An axis owns its walls: its nodes, transform, wavenumbers and ghost nodes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics import stencils, transforms
from frfno.numerics.transforms import Operator

Positions = Float[Tensor, "m"]  # as shares of the length
Functions = Float[Tensor, "modes m"]


@dataclass(frozen=True)
class Axis(ABC):
    """`nodes` stored nodes over `length`.

    The state of an equation is the stored nodes less `trimmed` at each end. Of those, `held` at
    each end keep their initial values.
    """

    nodes: int
    length: float

    ends: ClassVar[int] = 1  # whether the far end is stored: nodes = intervals + ends
    trimmed: ClassVar[int] = 0
    held: ClassVar[int] = 0
    analysis: ClassVar[Operator]  # from the state to coefficients in the Laplacian's eigenbasis
    synthesis: ClassVar[Operator]
    derivative: ClassVar[Operator]  # on a length of one
    flux_derivative: ClassVar[Operator]

    @property
    def intervals(self) -> int:
        return self.nodes - self.ends

    @property
    def spacing(self) -> float:
        return self.length / self.intervals

    @property
    def fewest(self) -> int:
        return stencils.GHOSTS + self.ends

    def positions(self) -> Positions:
        return torch.arange(self.nodes, dtype=torch.float64) / self.intervals

    def wavenumbers(self, accurate: bool) -> Float[Tensor, "modes"]:
        """Exact, or those of the second difference as the paper takes them between walls."""
        gone = self.trimmed + self.held
        k = torch.arange(gone, self.nodes - gone, dtype=torch.float64) * math.pi / self.length
        return k if accurate else 2 / self.spacing * torch.sin(k * self.spacing / 2)

    def mirror(self, u: Tensor, dim: int) -> Tensor:
        return u.flip(dim)

    def interpolation(self, target: "Axis", state: bool) -> Float[Tensor, "source target"]:
        """Trigonometric interpolation: of u if `state`, or else of a field such as ν."""
        source, at = (self._series(axis.positions(), state) for axis in (self, target))
        weighted = source.clone()  # the basis is orthogonal under the trapezoidal rule
        weighted[:, [0, -1]] /= 1 + self.ends
        return (weighted / (weighted * source).sum(1, keepdim=True)).T @ at

    def _series(self, x: Positions, state: bool) -> Functions:
        """The basis functions that the axis resolves."""
        return (math.pi * torch.arange(self.nodes, dtype=x.dtype)[:, None] * x).cos()

    def harmonics(self, k: Float[Tensor, "modes 1"], x: Positions, state: bool) -> Functions:
        """Waves of about k half-periods that suit the walls, for random fields."""
        return (math.pi * k * x).cos()

    @abstractmethod
    def ghosts(self, u: Tensor, dim: int, count: int) -> Tensor:
        """The state continued by `count` nodes at both ends."""


class Dirichlet(Axis):
    """Zero at both ends."""

    trimmed = 1
    analysis = synthesis = transforms.sine
    derivative = transforms.odd_derivative
    flux_derivative = transforms.even_derivative

    def _series(self, x: Positions, state: bool) -> Functions:
        if not state:
            return super()._series(x, state)
        k = torch.arange(1, self.intervals, dtype=x.dtype)[:, None]
        return (math.pi * k * x).sin() * ((x > 0) & (x < 1))

    def harmonics(self, k: Float[Tensor, "modes 1"], x: Positions, state: bool) -> Functions:
        return (math.pi * k * x).sin() if state else super().harmonics(k, x, state)

    def ghosts(self, u: Tensor, dim: int, count: int) -> Tensor:
        wall = torch.zeros_like(u.narrow(dim, 0, 1))
        if count == 1:
            return torch.cat([wall, u, wall], dim)
        before, after = (-u.narrow(dim, i, count - 1).flip(dim) for i in (0, 1 - count))
        return torch.cat([before, wall, u, wall, after], dim)


class Neumann(Axis):
    """Insulated: no slope at either end, and every node is an unknown."""

    analysis, synthesis = transforms.cosine, transforms.inverse_cosine
    derivative = flux_derivative = transforms.cosine_derivative

    def ghosts(self, u: Tensor, dim: int, count: int) -> Tensor:
        before, after = (u.narrow(dim, i, count).flip(dim) for i in (1, -1 - count))
        return torch.cat([before, u, after], dim)


class Fixed(Axis):
    """Both ends keep their initial values. The transform sees only the nodes between them."""

    held = 1
    analysis, synthesis = transforms.inner_sine, transforms.walled_sine
    derivative = flux_derivative = transforms.sloped_derivative

    def interpolation(self, target: Axis, state: bool) -> Float[Tensor, "source target"]:
        if not state:
            return super().interpolation(target, state)
        weights = Dirichlet(self.nodes, self.length).interpolation(target, state)
        here, there = (torch.stack([1 - x, x]) for x in (self.positions(), target.positions()))
        weights[[0, -1]] = there - here @ weights  # the straight line between the ends
        return weights

    def harmonics(self, k: Float[Tensor, "modes 1"], x: Positions, state: bool) -> Functions:
        return (math.pi * k * x + k * state).cos()

    def ghosts(self, u: Tensor, dim: int, count: int) -> Tensor:
        before, after = (
            2 * u.narrow(dim, wall, 1) - u.narrow(dim, i, count).flip(dim)
            for wall, i in ((0, 1), (-1, -1 - count))
        )
        return torch.cat([before, u, after], dim)


class Periodic(Axis):
    """A ring. The far end is not repeated."""

    ends = 0
    analysis = synthesis = transforms.hartley
    derivative = flux_derivative = transforms.periodic_derivative

    def wavenumbers(self, accurate: bool) -> Float[Tensor, "modes"]:
        return 2 * math.pi * torch.fft.fftfreq(self.nodes, self.spacing, dtype=torch.float64).abs()

    def mirror(self, u: Tensor, dim: int) -> Tensor:
        return u.flip(dim).roll(1, dim)

    def _series(self, x: Positions, state: bool) -> Functions:
        phase = 2 * math.pi * torch.arange(self.nodes // 2 + 1, dtype=x.dtype)[:, None] * x
        return torch.cat([phase.cos(), phase[1 : (self.nodes + 1) // 2].sin()])

    def harmonics(self, k: Float[Tensor, "modes 1"], x: Positions, state: bool) -> Functions:
        odd = k % 2
        return (math.pi * ((k + odd) * x - odd / 2)).cos()

    def ghosts(self, u: Tensor, dim: int, count: int) -> Tensor:
        return torch.cat([u.narrow(dim, -count, count), u, u.narrow(dim, 0, count)], dim)


WALLS: dict[str, type[Axis]] = {
    "dirichlet": Dirichlet,
    "fixed": Fixed,
    "neumann": Neumann,
    "periodic": Periodic,
}
