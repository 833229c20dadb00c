"""What the solver may ask of the left side of an equation."""

from typing import Any, Protocol

import numpy as np
from jaxtyping import Float
from torch import Tensor


class Memory(Protocol):
    """The left side for each sample of a batch: a convolution of ∂u/∂t with a kernel.

    On a `mesh`, times are fractions of each sample's `end`.
    """

    @property
    def order(self) -> np.ndarray:
        """The leading order α: u leaves its start like t^α, and meshes are graded for that."""

    @property
    def is_local(self) -> np.ndarray:
        """The samples for which it is ∂u/∂t, and has no history."""

    def step_weights(self, meshes: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the step being tried: the `weights` and `leading` of `mesh.step_weights`."""

    def all_weights(self, whole: Any, end: float) -> np.ndarray:
        """Its value at every node of a `mesh.Whole`, as weights of the increments."""

    def exponentials(
        self, sample: int, youngest: float, end: float, error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rates and coefficients whose sum is the kernel, at ages from `youngest` to 1."""

    def response(
        self,
        rate: Float[Tensor, "... batch component"],
        time: Float[Tensor, "... batch"],
        steps: int | None = None,
    ) -> Float[Tensor, "... batch component"]:
        """u(time) of  memory[u] = -rate·u  from u(0) = 1; or that of so many of the paper's steps.

        A real rate may be read from a table, to 1e-7. A complex one is evaluated to rounding.
        """

    def weight(self, time: Float[Tensor, "batch"]) -> Float[Tensor, "batch"]:
        """Its Laplace symbol at 1/time."""
