"""The axes of a grid. An axis owns its walls: its nodes, transform, wavenumbers and ghost nodes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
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
    fast: ClassVar[bool] = True  # whether its transforms are FFTs, with even and odd modes in turn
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

    @property
    def held_ends(self) -> tuple[int, int]:
        return self.held, self.held

    @property
    def leaks(self) -> tuple[float, float]:
        """What a Robin condition adds to the three-point -Δ at each end's node."""
        return 0.0, 0.0

    @property
    def transforms(self) -> tuple[Operator, Operator]:
        return type(self).analysis, type(self).synthesis

    def positions(self) -> Positions:
        return torch.arange(self.nodes, dtype=torch.float64) / self.intervals

    def wavenumbers(self, accurate: bool) -> Float[Tensor, "modes"]:
        """Exact, or those of the second difference as the paper takes them between walls."""
        gone = self.trimmed + self.held
        k = torch.arange(gone, self.nodes - gone, dtype=torch.float64) * math.pi / self.length
        return k if accurate else 2 / self.spacing * torch.sin(k * self.spacing / 2)

    def three_point_wavenumbers(self) -> Float[Tensor, "modes"]:
        return 2 / self.spacing * torch.sin(self.wavenumbers(True) * self.spacing / 2)

    def mirror(self, u: Tensor, dim: int) -> Tensor:
        return u.flip(dim)

    def interpolation(self, target: "Axis", state: bool) -> Float[Tensor, "source target"]:
        """Trigonometric interpolation: of u if `state`, or else of a field such as ν."""
        source, at = (self._series(axis.positions(), state) for axis in (self, target))
        weighted = source.clone()  # the basis is orthogonal under the trapezoidal rule
        weighted[:, [0, -1]] /= 1 + self.ends
        return (weighted / (weighted * source).sum(1, keepdim=True)).T @ at

    def cubics(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each position, the nearest nodes and their weights in a cubic through them."""
        at = x / self.spacing
        if np.abs(at - at.round()).max(initial=0) < 1e-6:
            return at.round().astype(int)[:, None] % self.nodes, np.ones((len(at), 1))
        first = np.floor(at) - 1
        first = first.clip(0, self.nodes - 4) if self.ends else first
        weights = np.vander(at - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
        return (first.astype(int)[:, None] + np.arange(4)) % self.nodes, weights

    def _series(self, x: Positions, state: bool) -> Functions:
        """The basis functions that the axis resolves."""
        return (math.pi * torch.arange(self.nodes, dtype=x.dtype)[:, None] * x).cos()

    def harmonics(self, k: Float[Tensor, "modes 1"], x: Positions, state: bool) -> Functions:
        """Waves of about k half-periods that suit the walls, for random fields."""
        return (math.pi * k * x).cos()

    @abstractmethod
    def ghosts(self, u: Tensor, dim: int, count: int) -> Tensor:
        """The state continued by `count` nodes at both ends."""

    def continuation(
        self, u: Tensor, dim: int, count: int, data: Sequence[Tensor | float]
    ) -> Tensor:
        """The same, where the ends' conditions may have the right sides `data`."""
        return self.ghosts(u, dim, count)

    def insulated(self, u: Tensor, dim: int) -> Tensor:
        """With a ghost node at both ends, such that nothing flows through a wall that is stored."""
        plain = self.trimmed or not self.ends
        return self.ghosts(u, dim, 1) if plain else Neumann.ghosts(self, u, dim, 1)  # type: ignore[arg-type]


def mirrored(u: Tensor, dim: int, count: int, end: int) -> Tensor:
    """Ghost nodes beyond the `end` 0 or -1, even about it."""
    return u.narrow(dim, -1 - count if end else 1, count).flip(dim)


def turned(u: Tensor, dim: int, count: int, end: int) -> Tensor:
    """Likewise, but odd about the end's value, which keeps the slope."""
    return 2 * u.narrow(dim, end, 1) - mirrored(u, dim, count, end)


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
        before, after = (mirrored(u, dim, count, end) for end in (0, -1))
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
        before, after = (turned(u, dim, count, end) for end in (0, -1))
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


class Point(Periodic):
    """The single node of an ODE, on which the Laplacian is zero."""

    @property
    def fewest(self) -> int:
        return 1


WALLS: dict[str, type[Axis]] = {
    "dirichlet": Dirichlet,
    "fixed": Fixed,
    "neumann": Neumann,
    "periodic": Periodic,
}
