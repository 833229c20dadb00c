"""What a pass leaves behind for its gradient: its mesh, and u at every node of it."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from frfno.memory import mesh

_NUDGE = 1e-6  # of a time, for its derivative


@dataclass
class Tape:
    """One sample's steps. Times are fractions of the last snapshot.

    Attributes:
        nodes: For each step, σ at its end, and the time and node at which its segment starts.
        forced_at: When each step read the forcing, N and the walls, if they vary.
        snapshots: For each snapshot, the step that passed it.
    """

    power: float
    degree: int
    spectral: bool
    states: list[Tensor] = field(default_factory=list)
    nodes: list[tuple[float, float, int]] = field(default_factory=list)
    forced_at: list[float] = field(default_factory=list)
    snapshots: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.nodes)

    def whole(self) -> mesh.Whole:
        sigma, origin, begin = (
            np.array(column) for column in zip((0.0, 0.0, 0), *self.nodes, strict=True)
        )
        return mesh.Whole(self.power, self.degree, 1, sigma, origin, begin)

    def outputs(self, times: np.ndarray) -> np.ndarray:
        """u at each snapshot, as weights of u at the nodes."""
        own, weights = self.whole(), np.zeros((len(times), len(self) + 1))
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
