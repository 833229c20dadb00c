"""A memory on a mesh, as kernels of orders up to 1 that act on the increments of u and of ∂u/∂t.

A term of an order a above 1 is the kernel of order a - 1 on v = ∂u/∂t, plus the tempering times
that kernel on u; and v is the kernel of order 1 on u.

An α that differs between components, nodes or times is a mixture of channels, each of one order:
one for each component, or Chebyshev's points over its range, between which it is interpolated.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.memory import mesh
from frfno.memory.base import Memory, Orders
from frfno.runtime.devices import upload

Shares = Float[Tensor, "batch channel #component *#interior"]
_NUDGE = 1e-6  # of α, for its derivative


class Kernels:
    """For samples whose `ends` count as the time 1.

    Attributes:
        orders: Each channel's α, (batch, channel).
        terms: As `mesh` takes them, (batch, kernel, term, entry). The kernels are each channel's on
            u; and if it `waves`, that which gives v, and each channel's on v.
    """

    def __init__(self, memory: Memory, ends: np.ndarray, lowered: bool = False) -> None:
        self.memory, self.ends, (low, high) = memory, ends, memory.extremes
        self.interpolates = bool((low != high).any()) or memory.horizon > 0
        if self.interpolates:
            low, high = low.min(1, keepdims=True), high.max(1, keepdims=True)
            low = np.minimum(low, 0.99 * high)
            count = 5 + math.ceil(10 * (high - low).max())
            high = (high + low + (high - low) * np.cos(np.linspace(0, np.pi, count))) / 2
        self.orders = high * (1 - _NUDGE * lowered)
        self.channels, self.waves = high.shape[1], bool(memory.order.max() > 1)
        self.tempering = memory.tempering * ends
        c, orders = np.empty((2, *high.shape, 1 + len(memory.further)))
        c[...], orders[...] = np.array([(1, 1), *memory.further]).T[:, None, None]
        orders[..., 0] = self.orders
        c, above = c * ends[:, None, None] ** -orders, orders > 1
        if self.waves:
            first = np.zeros_like(c[:, :1])
            first[..., 0] = 1
            c = np.concatenate(
                [c * np.where(above, self.tempering[:, None, None], 1), first, c * above], 1
            )
            orders = np.concatenate([orders - above, np.ones_like(first), orders - above], 1)
        self.terms = mesh.terms_of(c, orders)

    def keep(self, samples: np.ndarray, memory: Memory) -> None:
        """Go on with only these samples, whose memory that is."""
        self.memory = memory
        for name in "ends", "orders", "tempering", "terms":
            setattr(self, name, getattr(self, name)[samples])

    def step_weights(self, meshes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the step being tried: the `weights` and `leading` of `mesh.step_weights`."""
        weights, leading = (
            np.empty((len(meshes), 1 + self.terms.shape[1], mesh.ROWS)),
            np.empty(self.terms.shape[:2]),
        )
        mesh.step_weights(meshes, self.terms, self.tempering, weights, leading)
        return weights, leading

    def exponentials(
        self, sample: int, youngest: float, error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rates, and coefficients for each kernel, whose sum it is at ages from `youngest` to 1."""
        c, orders = self.terms[sample, ..., 0], self.terms[sample, ..., 1]
        rates, coefficients = mesh.exponentials(orders[..., None], youngest, error)
        return rates + self.tempering[sample], (c[..., None] * coefficients).sum(1)

    def all_weights(self, sample: int, whole: mesh.Whole) -> np.ndarray:
        """Each channel at every node, as weights of the increments; in column 0, of ∂u/∂t at 0."""
        weights, count = np.zeros((self.terms.shape[1], *[len(whole.sigma)] * 2)), self.channels
        for terms, out in zip(self.terms[sample], weights, strict=True):
            mesh.all_weights(whole, terms, self.tempering[sample], out)
        if not self.waves:
            return weights
        weights[count, 0, 0] = self.ends[sample]
        return weights[:count] + weights[count + 1 :] @ np.diff(weights[count], axis=0, prepend=0)

    def lowered(self) -> "Kernels":
        """With every α a little lower, so that 1 and 2 have a derivative too."""
        return Kernels(self.memory, self.ends, lowered=True)

    def nudged(self, name: str) -> list[tuple["Kernels", float]]:
        """With each number of `tempering` or of `memory` moved, and by how much."""
        memory = self.memory
        if name == "tempering":
            step = _NUDGE * (memory.tempering + 1 / self.ends.max())
            return [(Kernels(replace(memory, tempering=memory.tempering + step), self.ends), step)]
        found = []
        for term, entry in np.ndindex(len(memory.further), 2):
            values = np.array(memory.further, float)
            values[term, entry] += (
                step := _NUDGE * (-values[term, 1] if entry else values[term, 0] or 1)
            )
            found.append(
                (Kernels(replace(memory, further=tuple(map(tuple, values))), self.ends), step)
            )
        return found

    def shares(self, times: np.ndarray, leading: np.ndarray, like: Tensor) -> tuple[Shares, Orders]:
        """Of each channel in the left side, and the leading weight that they make together.

        What is interpolated is each channel over its `leading` weight, and that's logarithm.
        """
        assert self.memory.local is not None
        alpha = self.memory.local(times).detach().double()[:, None]
        spatial = (..., *[None] * (alpha.ndim - 2))
        if self.interpolates:  # by the barycentric formula
            signs = (-1.0) ** np.arange(self.channels)
            signs[[0, -1]] /= 2
            apart = alpha - upload(self.orders, alpha.device)[spatial]
            basis = upload(signs, alpha.device)[spatial] / torch.where(apart == 0, 1e-100, apart)
            basis = basis / basis.sum(1, keepdim=True)
        else:
            basis = torch.eye(self.channels, dtype=alpha.dtype, device=alpha.device)[None][spatial][
                ..., 0
            ]
        own = upload(leading, alpha.device)[spatial]
        weight = (basis * own.log()).sum(1).exp()
        return (basis * weight[:, None] / own).to(like), weight.to(like)
