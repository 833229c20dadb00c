"""The memory at every step of some tapes, and the gradients in what it is made of."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.memory.kernels import Kernels
from frfno.runtime.devices import download
from frfno.solver.implicit.tape import Tape

Path = Float[Tensor, "batch node component *interior"]
Weights = Float[Tensor, "batch channel node node"]


class LeftSide:
    """Shorter tapes are continued by steps that do nothing.

    Attributes:
        of_values: Each channel at each node, as weights of u at the nodes.
        shares: Those of the channels at each node, if there are several; see `Kernels`.
    """

    def __init__(
        self,
        problem: Problem,
        tapes: Sequence[Tape],
        end: float,
        times: np.ndarray | None,
        path: Path,
    ) -> None:
        self.problem, self.meshes, self.path = problem, [tape.whole() for tape in tapes], path
        self.kernels = Kernels(problem.memory(), np.full(len(tapes), end))
        self.weights = self._weights(self.kernels)
        self.of_values = -pad(self.weights[..., 1:], (1, 1)).diff(dim=3).to(path)
        diagonal = self.of_values.diagonal(0, 2, 3)
        self.leading = download(diagonal.masked_fill_(diagonal == 0, 1))[0]
        self.shares: Tensor | None = None
        if self.kernels.memory.local is not None:
            times = np.zeros(path.shape[:2]) if times is None else times
            each = [
                self.kernels.shares(times[:, n], self.leading[..., n], path)
                for n in range(path.shape[1])
            ]
            self.shares, self.totals = torch.stack([s for s, _ in each], 2), [w for _, w in each]

    def _weights(self, kernels: Kernels) -> Weights:
        found = [
            torch.from_numpy(kernels.all_weights(b, whole)) for b, whole in enumerate(self.meshes)
        ]
        padded = [pad(w, (0, n := self.path.shape[1] - w.shape[1], 0, n)) for w in found]
        return torch.stack(padded).to(self.path.device)

    def at(self, n: int) -> tuple[np.ndarray, State | None]:
        """The weight of a step's own u, and any excess; see `ImplicitStep`."""
        if self.shares is None:
            return self.leading[:, 0, n].copy(), None
        least = self.totals[n].flatten(1).amin(1)
        return download(least)[0], (self.totals[n] - self.problem.per_sample(least)).expand_as(
            self.path[:, 0]
        )

    def by_order(self, lam: Path) -> Path:
        """The gradient in α at each step, component and node."""
        lower = self.kernels.lowered()
        steps = torch.from_numpy(lower.orders - self.kernels.orders).to(lam.device)
        return self._through((self._weights(lower) - self.weights) / steps[..., None, None], lam)

    def by_parameter(self, name: str, lam: Path) -> Float[Tensor, "number"]:
        """That in the equation's `tempering` or `memory`."""
        changes = [
            (self._weights(other) - self.weights) / step
            for other, step in self.kernels.nudged(name)
        ]
        return torch.stack([self._through(change, lam).sum() for change in changes])

    def by_rate(self, lam: Path) -> State:
        """That in ∂u/∂t at the start."""
        weights = self.weights[..., 0].to(lam)[(..., *[None] * (lam.ndim - 2))]
        return -((weights if self.shares is None else weights * self.shares).sum(1) * lam).sum(1)

    def _through(self, change: Weights, lam: Path) -> Path:
        rate, grid = self.problem.rate0, self.problem.grid
        first = 0 * self.path[:, 0] if rate is None else grid.interior(rate)
        increments = torch.cat([first[:, None], self.path.diff(dim=1)], 1).flatten(2)
        moved = (change.to(lam) @ increments[:, None]).unflatten(3, lam.shape[2:])
        return (moved if self.shares is None else moved * self.shares).sum(1).mul_(lam).neg_()
