"""The left side of an equation, for each sample of a batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.memory import laplace
from frfno.memory.mittag_leffler import mittag_leffler
from frfno.runtime.devices import download, upload
from frfno.runtime.precision import is_transformed

Orders = Float[Tensor, "batch #component *#interior"]
_LOOKS = 64  # times at which the range of an order that varies is taken


@dataclass(frozen=True, eq=False)
class Memory:
    """Its Laplace symbol is  g(p) = Σ c p (p + tempering)^(order - 1).

    The first term has c = 1 and the order α. `kernels` has its weights on a mesh.

    Args:
        further: The other terms' c and order.
        waves: Whether α may exceed 1. On a CPU that is looked up instead.
        local: Gives α at each sample's time, if it differs between components or nodes, or varies.
        horizon: The time up to which it varies, or 0.
    """

    alpha: Float[Tensor, "batch"]
    further: tuple[tuple[float, ...], ...] = ()
    tempering: float = 0.0
    waves: bool = False
    local: Callable[[np.ndarray], Orders] | None = None
    horizon: float = 0.0

    @cached_property
    def extremes(self) -> np.ndarray:
        """The least and the greatest α of each sample and component."""
        if self.local is None:
            return self.alpha.detach().cpu().double().numpy()[None, :, None].repeat(2, 0)
        times = np.linspace(0, self.horizon, _LOOKS + 1 if self.horizon else 1)
        found = np.array(
            [
                download(*self.local(np.full(len(self.alpha), t)).flatten(2).aminmax(dim=2))
                for t in times
            ]
        )
        return np.stack([found[:, 0].min(0), found[:, 1].max(0)])

    @cached_property
    def order(self) -> np.ndarray:
        """The highest order. u leaves its start like t to this power."""
        return self.extremes[1].max(1).clip(self._highest)

    @property
    def lowest(self) -> np.ndarray:
        """The same where it is least."""
        return self.extremes[0].min(1).clip(self._highest)

    @property
    def _highest(self) -> float:
        return max((order for c, order in self.further if c), default=0.0)

    @property
    def is_caputo(self) -> bool:
        """Whether it is one Caputo derivative, of one order throughout."""
        return not (self.further or self.tempering) and self.local is None

    @property
    def is_local(self) -> np.ndarray:
        """The samples for which it is ∂u/∂t, and has no history."""
        return (self.order == 1) & self.is_caputo

    @property
    def is_tabled(self) -> bool:
        """Whether its response is a Mittag-Leffler function of an order up to 1."""
        seen = self.alpha.device.type == "cpu" and not is_transformed()
        return self.is_caputo and not (bool((self.alpha > 1).any()) if seen else self.waves)

    def weight(self, time: Float[Tensor, "batch"]) -> Float[Tensor, "batch"]:
        """g(1/time), which is about its weight in a step of that length."""
        terms = (1.0, self.alpha.to(time)), *self.further
        return sum(c / time * (1 / time + self.tempering) ** (order - 1) for c, order in terms)  # type: ignore[return-value]

    def weights(self, times: np.ndarray) -> np.ndarray:
        """The same on the host."""
        if self.is_caputo:
            return times**-self.order
        return download(self.weight(upload(times, self.alpha.device)))[0]

    def response(
        self,
        rate: Float[Tensor, "... batch component"],
        time: Float[Tensor, "... batch"],
        steps: int | None = None,
        *,
        to_rate: bool = False,
    ) -> Float[Tensor, "... batch component"]:
        """u(time) of  memory[u] = -rate·u  from u(0) = 1; or that of so many of the paper's steps.

        A real rate may be read from a table, to 1e-7. An α that varies is taken at its mean.

        Args:
            to_rate: Start from u(0) = 0 and ∂u/∂t = 1 instead.
        """
        if self.is_tabled and not to_rate:
            return mittag_leffler(
                self.alpha.to(rate.real.dtype), (time**self.alpha)[..., None] * rate, steps
            )
        alpha = self.alpha[:, None]
        if self.local is not None:
            alpha = self.local(np.full(len(alpha), self.horizon / 2)).flatten(2).mean(2)
        terms = [
            (1.0, alpha.double()),
            *((c, alpha.new_full((), a, dtype=torch.float64)) for c, a in self.further),
        ]
        return laplace.response(terms, self.tempering, rate, time[..., None], to_rate=to_rate)
