"""One Caputo derivative, of an order up to 1. See `base.Memory` for what each member means."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from typing import Any

import numpy as np
from jaxtyping import Float
from torch import Tensor

from frfno.memory.mittag_leffler import mittag_leffler


@cache
def _mesh() -> Any:
    """It loads numba, which a prediction does without."""
    return import_module("frfno.memory.mesh")


@dataclass(frozen=True, eq=False)
class Caputo:
    alpha: Float[Tensor, "batch"]

    @cached_property
    def order(self) -> np.ndarray:
        return self.alpha.detach().cpu().double().numpy()

    @property
    def is_local(self) -> np.ndarray:
        return self.order == 1

    def step_weights(self, meshes: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, leading = np.empty((len(meshes), 2, _mesh().ROWS)), np.empty(len(meshes))
        _mesh().step_weights(meshes, weights, leading)
        weights[:, 1] *= (unit := ends**-self.order)[:, None]
        return weights, leading * unit

    def all_weights(self, whole: Any, end: float) -> np.ndarray:
        weights = np.zeros((len(whole.sigma),) * 2)
        _mesh().all_weights(whole, weights)
        return weights * end**-whole.alpha

    def exponentials(
        self, sample: int, youngest: float, end: float, error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        rates, coefficients = _mesh().exponentials(
            alpha := float(self.order[sample]), youngest, error
        )
        return rates, coefficients * end**-alpha

    def response(self, rate: Tensor, time: Tensor, steps: int | None = None) -> Tensor:
        return mittag_leffler(
            self.alpha.to(rate.real.dtype), (time**self.alpha)[..., None] * rate, steps
        )

    def weight(self, time: Tensor) -> Tensor:
        return time**-self.alpha
