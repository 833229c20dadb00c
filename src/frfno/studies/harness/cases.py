"""A problem with its known solution, and the random parts that such problems are made of."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from frfno.equations import Equation
from frfno.numerics.grids import DirichletGrid, Grid, PeriodicGrid


@dataclass(frozen=True)
class Case:
    """The arguments of `solve`, and the true field at each snapshot as (time, component, …)."""

    equation: Equation
    u0: np.ndarray
    nu: np.ndarray | float
    alpha: Any
    s: float
    snapshots: list[float]
    truth: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)

    def error(self, u: np.ndarray) -> float:
        """The largest over snapshots and components, with the floor that `tol` is promised for."""
        fields = np.concatenate([self.u0.reshape(self.truth[:1].shape), self.truth])
        sizes = np.linalg.norm(fields.reshape(*fields.shape[:2], -1), axis=2)
        apart = (u.reshape(self.truth.shape) - self.truth).reshape(*sizes[1:].shape, -1)
        return float(
            (np.linalg.norm(apart, axis=2) / np.maximum(sizes[1:], 1e-6 * sizes.max(0))).max()
        )


def own_equation(
    nonlinear: Callable[[torch.Tensor, Grid], torch.Tensor] | None = None,
    ndim: int = 1,
    components: int = 1,
    *,
    periodic: bool = False,
    **parameters: Any,
) -> Equation:
    """An equation made as a user would make it, by subclassing."""
    members: dict[str, Any] = {"ndim": ndim, "components": components, "coefficients": components}
    members["domain"] = PeriodicGrid if periodic else DirichletGrid
    if nonlinear is not None:
        members["nonlinear"] = lambda self, u, grid: nonlinear(u, grid)
    return type("Own", (Equation,), members)(**parameters)


def dense_laplacian(shape: tuple[int, ...], s: float) -> np.ndarray:
    """(-Δ)^s on the interior nodes of the unit box with zero walls."""
    modes: np.ndarray = np.ones((1, 1))
    squares = np.zeros(1)
    for nodes in shape:
        k = np.arange(1, nodes - 1)
        modes = np.kron(
            modes, np.sin(np.pi * k[:, None] * k / (nodes - 1)) / math.sqrt((nodes - 1) / 2)
        )
        squares = (squares[:, None] + (np.pi * k) ** 2).ravel()
    return modes @ (squares[:, None] ** s * modes)


def log_uniform(random: Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def any_orders(random: Generator) -> tuple[float, float]:
    """Both ranges, with some mass at 1."""
    return min(random.uniform(0.1, 1.15), 1.0), min(random.uniform(0.2, 1.15), 1.0)


def smooth_field(random: Generator, shape: tuple[int, ...]) -> np.ndarray:
    """A random sine series on the interior nodes, with largest value 1."""
    u = random.standard_normal((4,) * len(shape))
    for nodes in shape:
        k = np.arange(1, 5)[:, None]
        u = np.tensordot(u, np.sin(np.pi * k * np.arange(1, nodes - 1) / (nodes - 1)) / k, (0, 0))
    return u / np.abs(u).max()


def any_medium(random: Generator, shape: tuple[int, ...], most: float) -> np.ndarray:
    """ν on the interior nodes: smooth, in two phases, or different in every cell."""
    g = smooth_field(random, shape)
    g = (g, np.sign(g - np.median(g)), random.random(g.shape))[random.integers(3)]
    return log_uniform(random, 1.5, most) ** ((g - g.min()) / np.ptp(g) - 0.5)


def any_times(random: Generator, horizon: float) -> list[float]:
    return [*sorted(horizon * 10 ** random.uniform(-5, 0, random.integers(4))), horizon]


def walled(u: np.ndarray, ndim: int, mode: Any = "constant") -> np.ndarray:
    return np.pad(u, [(0, 0)] * (u.ndim - ndim) + [(1, 1)] * ndim, mode)


def any_shape(random: Generator) -> tuple[int, ...]:
    if random.random() < 0.5:
        return (int(random.integers(17, 130)),)
    return tuple(random.integers(9, 26, 2).tolist())
