"""What every method of solving to a tolerance fills in."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from torch import Tensor

TIGHTEST_SINGLE = 1e-4  # a smaller tolerance is met in float64


@dataclass(frozen=True)
class Solution:
    """u at the times asked for, and for each sample its estimated error and its steps.

    A sample's error is infinite until some method has solved it.
    """

    u: Float[Tensor, "time batch component *interior"]
    error: np.ndarray
    steps: np.ndarray
