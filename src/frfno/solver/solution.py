"""What every method of solving to a tolerance is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.runtime.devices import upload
from frfno.solver.forcing import Forcing

TOL, MAX_STEPS = 1e-3, 10_000  # the defaults
FLOOR = 1e-6  # an error is relative to no less than this share of u's largest norm so far
NOISE = 30  # the rounding that a solve leaves in a field, in units of its dtype's epsilon
TIGHTEST_SINGLE = 1e-4  # a smaller tolerance is met in float64


def gradient_tolerance(tol: float) -> float:
    """A gradient needs fewer digits."""
    return max(tol, tol**0.5 / 10)


@dataclass(frozen=True)
class Request:
    """A batch to be solved to `tol` at every one of `times`, which ascend from above 0.

    Args:
        stretch: Each sample's own times are `times` multiplied by this; 1 with a forcing.
        checked: If not, a first pass of few steps is taken on trust, and few others follow.
        floor: In place of `FLOOR`.
    """

    problem: Problem
    times: np.ndarray
    tol: float
    max_steps: int
    stretch: np.ndarray
    checked: bool = True
    forcing: Forcing | None = None
    breakpoints: Sequence[float] = ()
    floor: float = FLOOR

    def __len__(self) -> int:
        return len(self.stretch)

    def __getitem__(self, samples: np.ndarray) -> Self:
        if np.array_equal(samples, range(len(self))):
            return self
        forcing = None if self.forcing is None else self.forcing.of(samples)
        return replace(
            self, problem=self.problem[samples], stretch=self.stretch[samples], forcing=forcing
        )

    @property
    def ends(self) -> np.ndarray:
        """Each sample's last time."""
        return self.times[-1] * self.stretch

    def problem_in(self, dtype: torch.dtype) -> Problem:
        return self.problem.to(self.problem.u0.device, dtype)


@dataclass(frozen=True)
class Solution:
    """u at the times asked for, and for each sample its estimated error and its steps.

    A sample's error is infinite until some method has solved it. `in_space` has the error in space
    of the samples whose method has measured that on its way.
    """

    u: Float[Tensor, "time batch component *interior"]
    error: np.ndarray
    steps: np.ndarray
    in_space: dict[int, float] = field(default_factory=dict)

    @classmethod
    def pending(cls, request: Request) -> Self:
        u0, count = request.problem.grid.interior(request.problem.u0), len(request)
        u = u0.new_empty(len(request.times), *u0.shape)
        return cls(u, np.full(count, np.inf), np.zeros(count, int))

    def put(
        self, samples: np.ndarray, u: Tensor, error: np.ndarray | float, steps: np.ndarray | int = 0
    ) -> None:
        self.u[:, upload(samples, self.u.device)] = u.to(self.u)
        self.error[samples], self.steps[samples] = error, steps

    def note_in_space(self, samples: np.ndarray, errors: np.ndarray) -> None:
        self.in_space.update(zip(samples.tolist(), errors.tolist(), strict=True))
