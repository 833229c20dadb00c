"""What every method of solving to a tolerance fills in, and how each judges two of its answers."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from torch import Tensor

# The order of convergence that two passes are trusted to have; a third measures it.
_ASSUMED_ORDER, _ORDERS = 1.6, (3.0, 2.5, 2.0, 1.6, 1.0, 0.5)
TIGHTEST_SINGLE = 1e-4  # a smaller tolerance is met in float64


@dataclass(frozen=True)
class Solution:
    """u at the times asked for, and for each sample its estimated error and its steps.

    A sample's error is infinite until some method has solved it.
    """

    u: Float[Tensor, "time batch component *interior"]
    error: np.ndarray
    steps: np.ndarray


def estimate(apart: float, ratio: float, earlier_apart: float, earlier_ratio: float) -> float:
    """The error of a pass that lies `apart` from one with `ratio` times fewer steps."""
    order = _ASSUMED_ORDER
    for order in _ORDERS if earlier_ratio else ():
        if apart <= earlier_apart * (1 - ratio**-order) / (earlier_ratio**order - 1):
            break
    return apart / min(ratio**order - 1, 12)
