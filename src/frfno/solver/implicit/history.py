"""The increments that a step's guess and memory term are sums of."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.memory import mesh
from frfno.memory.base import Memory
from frfno.memory.kernels import Kernels
from frfno.runtime.devices import download, upload

Flat = Float[Tensor, "batch values"]


class History:
    """One row for each interval of a mesh, and one for each exponential of the folded ones.

    So its size does not grow with the steps, only with the logarithm of the shortest. Under a
    memory that `waves`, each row holds the increment of v = ∂u/∂t after that of u.

    Args:
        rate: v at the start, or None for zero.
        error: The relative error allowed in the folded part of the memory.
    """

    def __init__(
        self, like: State, rate: State | None, memory: Memory, ends: np.ndarray, error: float
    ) -> None:
        self.error, self.tiny = error, math.sqrt(torch.finfo(like.dtype).tiny)
        self.kind = np.float32 if like.dtype == torch.float32 else np.float64
        self.kernels, self.shape, self.values = (
            Kernels(memory, ends),
            like.shape[1:],
            like[0].numel(),
        )
        self.rows = like.new_zeros(len(like), 24, self.values * (1 + self.kernels.waves))
        self.folded = like.new_zeros(len(like), 0, self.rows.shape[2])
        if self.kernels.waves:
            self.v = (0 * like if rate is None else rate).flatten(1) * self._tensor(ends[:, None])
        # Per sample: the rates and coefficients, and the node to which `folded` was decayed.
        self.exponentials: list[tuple[np.ndarray, np.ndarray] | None] = [None] * len(like)

    def keep(self, samples: np.ndarray, memory: Memory) -> None:
        index = upload(samples, self.rows.device)
        self.rows, self.folded = self.rows[index], self.folded[index]
        self.exponentials = [self.exponentials[i] for i in samples]
        self.kernels.keep(samples, memory)
        if self.kernels.waves:
            self.v = self.v[index]

    def step(
        self, meshes: np.ndarray, times: np.ndarray | None
    ) -> tuple[State, State, np.ndarray, State | None]:
        """The step being tried, as  memory[u] = (weight + excess)·(u - guess) + known.

        Returns guess - u, known, the weight of each sample, and any excess at each node.
        """
        kernels, shape = self.kernels, (len(meshes), *self.shape)
        weights, leading = kernels.step_weights(meshes)
        sums = self._sums(meshes, weights)
        ahead, known = sums[:, 0, : self.values], sums[:, 1 : 1 + kernels.channels, : self.values]
        if kernels.waves:  # v is `self.pace` times u - guess, plus what the past makes it
            count = kernels.channels
            self.pace, on_v = self._tensor(leading[:, count, None]), leading[:, count + 1 :]
            self.moved = sums[:, count + 1, : self.values] - self.v
            surprise = (self.moved - sums[:, 0, self.values :])[:, None] * self._tensor(
                on_v[..., None]
            )
            known = known + sums[:, count + 2 :, self.values :] + surprise
            leading = leading[:, :count] + on_v * leading[:, count, None]
        if kernels.memory.local is None:
            return ahead.view(shape), known.view(shape), leading[:, 0], None
        shares, weight = kernels.shares(kernels.ends if times is None else times, leading, known)
        least = weight.flatten(1).amin(1)
        excess = (weight - least.view(-1, *[1] * len(self.shape))).expand(shape)
        return (
            ahead.view(shape),
            (shares * known.unflatten(2, self.shape)).sum(1),
            download(least)[0],
            excess,
        )

    def _sums(self, meshes: np.ndarray, weights: np.ndarray) -> Float[Tensor, "batch sum values"]:
        used = max(meshes["count"].tolist()) + 1
        sums = torch.bmm(self._tensor(weights[..., :used]), self.rows[:, :used])
        if self.folded.shape[1]:
            reach = np.zeros((len(meshes), weights.shape[1] - 1, self.folded.shape[1]))
            for b, pair in enumerate(self.exponentials):
                if pair is not None:
                    age = mesh.elapsed(meshes, b, meshes["count"][b] + 1, mesh.KEPT)
                    reach[b, :, : len(pair[0])] = pair[1] * np.exp(-pair[0] * age)
            sums[:, 1:] += torch.bmm(self._tensor(reach), self.folded)
        return sums

    def push(
        self, meshes: np.ndarray, accepted: np.ndarray, increment: Flat, correction: State
    ) -> None:
        """Record the increments of the accepted steps."""
        counts = meshes["count"]
        if self.kernels.waves:
            change = torch.addcmul(self.moved, self.pace, correction.flatten(1))
            self.v = torch.where(upload(accepted[:, None], change.device), self.v + change, self.v)
            increment = torch.cat([increment, change], 1)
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
        return torch.bmm(self._tensor(weights[:, None]), rows[..., : self.values])[:, 0]

    def make_room(self, meshes: np.ndarray) -> None:
        """Fold the older intervals of each mesh that is full."""
        for b in [b for b, n in enumerate(meshes["count"].tolist()) if n == mesh.ROWS - 1]:
            if self.kernels.terms[b, ..., 2].any():  # whole orders leave nothing to remember
                self._fold(meshes, b)
            shift = mesh.drop_folded(meshes[b])
            self.rows[b, :-shift] = self.rows[b, shift:].clone()

    def _fold(self, meshes: np.ndarray, b: int) -> None:
        last = mesh.ROWS - 1
        youngest = mesh.elapsed(meshes, b, last, last - mesh.KEPT + mesh.HIGHEST_DEGREE)
        rates, coefficients = self.kernels.exponentials(b, youngest, self.error)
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
