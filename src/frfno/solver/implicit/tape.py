"""What a pass leaves behind for its gradient: its mesh, and u at every node of it."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from frfno.memory import mesh
from frfno.memory.base import Memory

_NUDGE = 1e-6  # of α, and of a time, for their derivatives


@dataclass
class Tape:
    """One sample's steps. Times are fractions of the last snapshot.

    Attributes:
        nodes: For each step, σ at its end, and the time and node at which its segment starts.
        forced_at: When each step read the forcing, N and the walls, if they vary.
        snapshots: For each snapshot, the step that passed it.
    """

    alpha: float
    power: float
    degree: int
    spectral: bool
    states: list[Tensor] = field(default_factory=list)
    nodes: list[tuple[float, float, int]] = field(default_factory=list)
    forced_at: list[float] = field(default_factory=list)
    snapshots: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.nodes)

    def _mesh(self, alpha: float) -> mesh.Whole:
        sigma, origin, begin = (
            np.array(column) for column in zip((0.0, 0.0, 0), *self.nodes, strict=True)
        )
        rule = mesh.singular_rule(np.array([alpha]))[0]
        return mesh.Whole(alpha, self.power, self.degree, 1, sigma, origin, begin, rule)

    def derivative(self, memory: Memory, end: float, alpha: float | None = None) -> np.ndarray:
        """The left side at each node, as weights of the increments. `end` counts as the time 1."""
        return memory.all_weights(self._mesh(alpha or self.alpha), end)

    def by_order(self, memory: Memory, end: float, weights: np.ndarray) -> np.ndarray:
        """How those `weights` change with α on the same mesh: from below, so that α = 1 has it."""
        step = _NUDGE * self.alpha
        return (weights - self.derivative(memory, end, self.alpha - step)) / step

    def outputs(self, times: np.ndarray) -> np.ndarray:
        """u at each snapshot, as weights of u at the nodes."""
        own, weights = self._mesh(self.alpha), np.zeros((len(times), len(self) + 1))
        for row, time, n in zip(weights, times, self.snapshots, strict=True):
            mesh.value_weights(own, n, max(time - own.origin[n], 0) ** (1 / self.power), row)
        weights = of_values(weights)
        weights[range(len(times)), self.snapshots] += 1
        return weights

    def paces(self, times: np.ndarray) -> np.ndarray:
        """Likewise t·du/dt."""
        return (self.outputs(times) - self.outputs(times * (1 - _NUDGE))) / _NUDGE


def of_values(weights: np.ndarray) -> np.ndarray:
    """Weights of the increments uʲ - uʲ⁻¹, as weights of the uʲ."""
    return -np.diff(weights, axis=-1, append=0)
