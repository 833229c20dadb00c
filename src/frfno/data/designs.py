"""Which samples make up a training, validation or test set.

All draws use NumPy's frozen `RandomState` streams, in the order that gives the paper's sets.
"""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.random import RandomState

from frfno.data.fields import Family
from frfno.equations import Equation
from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.numerics.regions import taper

_FIRST_TRAINING_SEED = 1000
_TEST_SEED, _PUBLISHED_TEST_SIZE = 2024, 48
STREAMS = {"train": 1, "validation": 2, "fresh": 3, "test": 4}


@dataclass(frozen=True)
class Draws:
    """The random numbers behind a set of samples, which belong to no grid."""

    initial: np.ndarray
    coefficient: np.ndarray
    alpha: np.ndarray
    s: np.ndarray

    def __len__(self) -> int:
        return len(self.alpha)

    def __getitem__(self, samples: slice | np.ndarray) -> Self:
        return type(self)(*(array[samples] for array in vars(self).values()))

    def digest(self) -> str:
        data = b"".join(array.astype("<f8").tobytes() for array in vars(self).values())
        return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True)
class Distribution:
    """Random inputs for an equation.

    Args:
        reference_nodes: The grid on which fields are normalised. None normalises on each
            grid anew, as the paper does for Burgers, which changes the function a little.
    """

    equation: Equation
    initial: Family
    coefficient: Family
    reference_nodes: int | None

    def on_order_grid(self, fields: int, alphas: Sequence[float], ss: Sequence[float]) -> Draws:
        """The paper's training set: each field at each order pair, with a fresh ν every time."""
        pairs = np.array(list(itertools.product(alphas, ss)))
        initial = self._initial(_FIRST_TRAINING_SEED + np.arange(fields))
        coefficient = RandomState(0).randn(len(pairs) * fields, *self._coefficient_shape)
        alpha, s = pairs.repeat(fields, 0).T
        return Draws(np.concatenate([initial] * len(pairs)), coefficient, alpha, s)

    def published_test(self, count: int, alpha: Sequence[float], s: Sequence[float]) -> Draws:
        """The paper's test set, or its first `count` samples, with orders uniform in ranges."""
        size, stream = max(count, _PUBLISHED_TEST_SIZE), RandomState(_TEST_SEED)
        initial = self._initial(stream.randint(100000, size=size))
        alphas, ss = (stream.uniform(low, high, size) for low, high in (alpha, s))
        return Draws(initial, stream.randn(size, *self._coefficient_shape), alphas, ss)[:count]

    def independent(
        self, stream: str, count: int, alpha: Sequence[float], s: Sequence[float]
    ) -> Draws:
        """Independent samples with continuous orders. A longer set extends a shorter one."""
        rows = []
        for i in range(count):
            state = RandomState([STREAMS[stream], i])
            fields = state.randn(*self._initial_shape), state.randn(*self._coefficient_shape)
            rows.append((*fields, state.uniform(alpha[0], alpha[1]), state.uniform(s[0], s[1])))
        return Draws(*map(np.array, zip(*rows, strict=True)))

    def render(self, draws: Draws, grid: Grid) -> Problem:
        """The samples on a grid, in float64."""
        reference = self.equation.grid(self.reference_nodes) if self.reference_nodes else grid
        initial, coefficient, alpha, s = (torch.tensor(a) for a in vars(draws).values())
        u0 = self.initial.render(initial, grid, reference)
        if grid.region is not None:
            u0 = u0 * taper(grid, reference)
        nu = self.coefficient.render(coefficient, grid, reference)
        time = torch.full_like(alpha, self.equation.horizon)
        return Problem(self.equation, grid, u0, nu, alpha, s, time)

    @property
    def _initial_shape(self) -> tuple[int, ...]:
        return self.equation.components, *self.initial.noise_shape(self.equation.field_ndim)

    @property
    def _coefficient_shape(self) -> tuple[int, ...]:
        return self.equation.coefficients, *self.coefficient.noise_shape(self.equation.field_ndim)

    def _initial(self, seeds: np.ndarray) -> np.ndarray:
        return np.stack([RandomState(seed).randn(*self._initial_shape) for seed in seeds])


def at_order_pairs(draws: Draws, alphas: Sequence[float], ss: Sequence[float]) -> Draws:
    """The same fields, taking the pairs of an order grid in turn."""
    pairs = np.array(list(itertools.product(alphas, ss)))
    alpha, s = pairs[np.arange(len(draws)) % len(pairs)].T
    return Draws(draws.initial, draws.coefficient, alpha, s)
