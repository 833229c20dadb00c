"""The increments that a step's guess and memory term are sums of."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.memory import mesh
from frfno.memory.base import Memory
from frfno.runtime.devices import upload

Flat = Float[Tensor, "batch values"]


class History:
    """One row for each interval of a mesh, and one for each exponential of the folded ones.

    So its size does not grow with the steps, only with the logarithm of the shortest.

    Args:
        error: The relative error allowed in the folded part of the memory.
    """

    def __init__(self, like: Flat, error: float) -> None:
        self.error, self.tiny = error, math.sqrt(torch.finfo(like.dtype).tiny)
        self.kind = np.float32 if like.dtype == torch.float32 else np.float64
        self.rows = like.new_zeros(len(like), 24, like.shape[1])
        self.folded = like.new_zeros(len(like), 0, like.shape[1])
        # Per sample: the rates and coefficients, and the node to which `folded` was decayed.
        self.exponentials: list[tuple[np.ndarray, np.ndarray] | None] = [None] * len(like)

    def keep(self, samples: np.ndarray) -> None:
        index = upload(samples, self.rows.device)
        self.rows, self.folded = self.rows[index], self.folded[index]
        self.exponentials = [self.exponentials[i] for i in samples]

    def step(
        self, meshes: np.ndarray, memory: Memory, ends: np.ndarray
    ) -> tuple[Flat, Flat, np.ndarray]:
        """For the step being tried: guess - u, the memory term, and the weight of u - guess."""
        weights, leading = memory.step_weights(meshes, ends)
        used = max(meshes["count"].tolist()) + 1
        ahead, past = torch.bmm(self._tensor(weights[..., :used]), self.rows[:, :used]).unbind(1)
        if self.folded.shape[1]:
            reach = np.zeros((len(meshes), 1, self.folded.shape[1]))
            for b, pair in enumerate(self.exponentials):
                if pair is not None:
                    age = mesh.elapsed(meshes, b, meshes["count"][b] + 1, mesh.KEPT)
                    reach[b, 0, : len(pair[0])] = pair[1] * np.exp(-pair[0] * age)
            past = torch.baddbmm(past[:, None], self._tensor(reach), self.folded)[:, 0]
        return ahead, past, leading

    def push(self, meshes: np.ndarray, accepted: np.ndarray, increment: Flat) -> None:
        """Record the increments of the accepted steps."""
        counts = meshes["count"]
        if (highest := max(counts.tolist())) >= self.rows.shape[1]:
            self.rows = _grown(self.rows, self.rows.shape[1] + 24)
        if len(counts) == 1 or (accepted.all() and counts.min() == highest):
            self.rows[:, highest] = increment
        else:
            samples = accepted.nonzero()[0]
            index, row = upload(np.array([samples, counts[samples]]), self.rows.device)
            self.rows[index, row] = increment[index]

    def between(
        self, meshes: np.ndarray, samples: np.ndarray, times: np.ndarray
    ) -> Float[Tensor, "time values"]:
        """u at times within the last step of the sample listed beside each, less u at its end."""
        weights, counts = np.zeros((len(times), mesh.ROWS)), meshes["count"][samples]
        mesh.output_weights(meshes, samples, times, weights)
        recent = counts[:, None] - np.arange(meshes["degree"].max())  # row 0 has no weight
        weights = np.take_along_axis(weights, recent := recent.clip(0), 1)
        rows = self.rows[
            upload(samples[:, None], self.rows.device), upload(recent, self.rows.device)
        ]
        return torch.bmm(self._tensor(weights[:, None]), rows)[:, 0]

    def make_room(self, meshes: np.ndarray, memory: Memory, ends: np.ndarray) -> None:
        """Fold the older intervals of each mesh that is full."""
        for b in [b for b, n in enumerate(meshes["count"].tolist()) if n == mesh.ROWS - 1]:
            if not memory.is_local[b]:
                self._fold(meshes, b, memory, float(ends[b]))
            shift = mesh.drop_folded(meshes[b])
            self.rows[b, :-shift] = self.rows[b, shift:].clone()

    def _fold(self, meshes: np.ndarray, b: int, memory: Memory, end: float) -> None:
        last = mesh.ROWS - 1
        youngest = mesh.elapsed(meshes, b, last, last - mesh.KEPT + mesh.HIGHEST_DEGREE)
        rates, coefficients = memory.exponentials(b, youngest, end, self.error)
        if len(rates) > self.folded.shape[1]:
            self.folded = _grown(self.folded, len(rates))
        weights = np.zeros((len(rates), mesh.ROWS))
        mesh.fold_weights(meshes, b, rates, weights)
        decay = np.exp(-rates * mesh.elapsed(meshes, b, last, mesh.KEPT))
        state = self.folded[b, : len(rates)]
        state.mul_(self._tensor(decay[:, None])).addmm_(self._tensor(weights), self.rows[b])
        self.folded[b, len(rates) :] = 0  # too fast to reach from now on
        self.exponentials[b] = rates, coefficients

    def _tensor(self, weights: np.ndarray) -> Tensor:
        # Weights that would be denormal numbers make a product many times slower.
        rounded = (weights * (np.abs(weights) > self.tiny)).astype(self.kind)
        return upload(rounded, self.rows.device)


def _grown(rows: Float[Tensor, "batch rows values"], count: int) -> Tensor:
    return torch.nn.functional.pad(rows, (0, 0, 0, count - rows.shape[1]))
