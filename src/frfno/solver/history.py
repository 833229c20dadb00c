"""The increments that a step's guess and memory term are sums of."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.numerics import mesh
from frfno.numerics.devices import upload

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

    def step(self, clocks: np.ndarray, unit: np.ndarray) -> tuple[Flat, Flat, np.ndarray]:
        """For the step being tried: guess - u, the memory term, and the weight of u - guess.

        `unit` is T^(-α), for the time T that the clocks count as 1.
        """
        weights, leading = np.empty((len(clocks), 2, mesh.ROWS)), np.empty(len(clocks))
        mesh.step_weights(clocks, weights, leading)
        weights[:, 1] *= unit[:, None]
        used = max(clocks["count"].tolist()) + 1
        ahead, memory = torch.bmm(self._tensor(weights[..., :used]), self.rows[:, :used]).unbind(1)
        if self.folded.shape[1]:
            reach = np.zeros((len(clocks), 1, self.folded.shape[1]))
            for b, pair in enumerate(self.exponentials):
                if pair is not None:
                    age = mesh.elapsed(clocks, b, clocks["count"][b] + 1, mesh.KEPT)
                    reach[b, 0, : len(pair[0])] = unit[b] * pair[1] * np.exp(-pair[0] * age)
            memory = torch.baddbmm(memory[:, None], self._tensor(reach), self.folded)[:, 0]
        return ahead, memory, leading * unit

    def push(self, clocks: np.ndarray, accepted: np.ndarray, increment: Flat) -> None:
        """Record the increments of the accepted steps."""
        counts = clocks["count"]
        if (highest := max(counts.tolist())) >= self.rows.shape[1]:
            self.rows = _grown(self.rows, self.rows.shape[1] + 24)
        if len(counts) == 1 or (accepted.all() and counts.min() == highest):
            self.rows[:, highest] = increment
        else:
            samples = accepted.nonzero()[0]
            index, row = upload(np.array([samples, counts[samples]]), self.rows.device)
            self.rows[index, row] = increment[index]

    def between(
        self, clocks: np.ndarray, samples: np.ndarray, times: np.ndarray
    ) -> Float[Tensor, "time values"]:
        """u at times within the last step of the sample listed beside each, less u at its end."""
        weights, counts = np.zeros((len(times), mesh.ROWS)), clocks["count"][samples]
        mesh.output_weights(clocks, samples, times, weights)
        recent = counts[:, None] - np.arange(clocks["degree"].max())  # row 0 has no weight
        weights = np.take_along_axis(weights, recent := recent.clip(0), 1)
        rows = self.rows[
            upload(samples[:, None], self.rows.device), upload(recent, self.rows.device)
        ]
        return torch.bmm(self._tensor(weights[:, None]), rows)[:, 0]

    def make_room(self, clocks: np.ndarray) -> None:
        """Fold the older intervals of each mesh that is full."""
        for b in [b for b, n in enumerate(clocks["count"].tolist()) if n == mesh.ROWS - 1]:
            if clocks["alpha"][b] < 1:
                self._fold(clocks, b)
            shift = mesh.drop_folded(clocks[b])
            self.rows[b, :-shift] = self.rows[b, shift:].clone()

    def _fold(self, clocks: np.ndarray, b: int) -> None:
        last = mesh.ROWS - 1
        youngest = mesh.elapsed(clocks, b, last, last - mesh.KEPT + mesh.HIGHEST_DEGREE)
        rates, coefficients = mesh.exponentials(float(clocks["alpha"][b]), youngest, self.error)
        if len(rates) > self.folded.shape[1]:
            self.folded = _grown(self.folded, len(rates))
        weights = np.zeros((len(rates), mesh.ROWS))
        mesh.fold_weights(clocks, b, rates, weights)
        decay = np.exp(-rates * mesh.elapsed(clocks, b, last, mesh.KEPT))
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
