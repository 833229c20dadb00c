"""The memory term of a Caputo derivative, summed a block of steps at a time."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.memory.weights import Weights
from frfno.runtime.precision import constant

BLOCK = 16
# Up to this many steps, the whole history is no longer than the exponentials' state.
LONGEST_DIRECT = 96
_SMALL_FIELD = 1024  # values


def _product(weights: Tensor, rows: Tensor, out: Tensor | None = None) -> Tensor:
    """`torch.bmm`; by NumPy for small fields on a CPU, where that is about twice as fast."""
    if rows.device.type != "cpu" or rows.shape[2] > _SMALL_FIELD:
        return torch.bmm(weights, rows, out=out)
    into = None if out is None else out.numpy()
    return torch.from_numpy(np.matmul(weights.numpy(), rows.numpy(), out=into))


class Memory(ABC):
    """Σ_{j≥1} aⱼ δⁿ⁻ʲ over the increments δ pushed so far, with weights per sample.

    All that precedes a block of steps reaches it through one matrix product, so a step
    itself reads only the few increments of its own block.
    """

    def __init__(self, weights: Weights, like: Float[Tensor, "batch ..."], rows: int) -> None:
        self._weights = torch.nn.functional.pad(weights, (0, 2 * BLOCK)).to(like.dtype)
        self._recent = self._weights[:, None, 1:BLOCK].flip(-1)
        self._shape = like.shape
        self._rows = like.new_zeros(len(like), rows, like[0].numel())
        self._earlier = like.new_zeros(len(like), BLOCK, like[0].numel())
        self._block = self._rows[:, -BLOCK:]
        self._count = 0

    def total(self) -> Float[Tensor, "batch ..."]:
        """The memory term of the coming step. The caller may overwrite it."""
        i = self._count % BLOCK
        total = self._earlier[:, i : i + 1]
        if i == 0:
            return total.reshape(self._shape).clone()
        return _product(self._recent[..., -i:], self._block[:, :i]).add_(total).view(self._shape)

    def push(self, increment: Float[Tensor, "batch ..."]) -> None:
        """Record the increment of the step just taken."""
        self._block[:, self._count % BLOCK].view(self._shape).copy_(increment)
        self._count += 1
        if self._count % BLOCK == 0:
            self._start_block()

    def _toeplitz(self, length: int) -> Float[Tensor, "batch block length"]:
        """The weights of the last `length` increments in each step of the coming block."""
        return self._weights[:, 1 : length + BLOCK].unfold(1, length, 1).flip(-1)

    @abstractmethod
    def _start_block(self) -> None: ...


class DirectMemory(Memory):
    """Keeps every increment: exact, with cost and storage that grow with the steps."""

    def __init__(self, weights: Weights, like: Float[Tensor, "batch ..."]) -> None:
        super().__init__(weights, like, weights.shape[1] + BLOCK)
        self._block = self._rows[:, :BLOCK]

    def _start_block(self) -> None:
        n = self._count
        _product(self._toeplitz(n), self._rows[:, :n], self._earlier)
        self._block = self._rows[:, n : n + BLOCK]


class ExponentialMemory(Memory):
    """Keeps one block of increments and folds older ones into a sum of exponentials.

    The rates are shared by all samples. The coefficients are fitted to each sample's own
    weights over exactly the lags that this solve will meet.
    """

    def __init__(self, weights: Weights, like: Float[Tensor, "batch ..."]) -> None:
        rates, lags, fit = _exponentials(weights.shape[1], like.dtype, like.device)
        super().__init__(weights, like, len(rates) + BLOCK)
        coefficients = (weights[:, lags] @ fit[0]) @ fit[1]
        ahead = torch.arange(BLOCK, dtype=torch.float64, device=like.device)[:, None]
        reach = coefficients[:, None] * torch.exp(-rates * ahead)
        self._read = torch.cat([reach.to(like.dtype), self._toeplitz(BLOCK)], -1)
        self._decay = torch.exp(-rates * BLOCK)[:, None].to(like.dtype)
        fold = torch.exp(-rates * (BLOCK - 1 - ahead)).T.to(like.dtype).contiguous()
        self._fold = fold.expand(len(like), -1, -1)
        self._state = self._rows[:, : len(rates)]

    def _start_block(self) -> None:
        _product(self._read, self._rows, self._earlier)
        torch.addcmul(_product(self._fold, self._block), self._state, self._decay, out=self._state)


def caputo_memory(weights: Weights, like: Float[Tensor, "batch ..."]) -> Memory:
    """The cheaper memory for `weights.shape[1]` steps of fields shaped as `like`."""
    kind = DirectMemory if weights.shape[1] <= LONGEST_DIRECT else ExponentialMemory
    return kind(weights, like)


@constant
def _exponentials(
    steps: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """Rates, the lags at which to fit, and the least-squares fit as two factors.

    The factors stay apart because their product, the pseudo-inverse, loses half the digits.
    """
    spacing, cutoff = (0.3, 1e-13) if dtype == torch.float64 else (0.55, 1e-9)
    first = BLOCK + 1
    last = max(steps - 1, first)
    fastest, slowest = math.log(1.5), math.log(0.15 / last)
    rates = torch.arange(fastest, slowest, -spacing, dtype=torch.float64).exp()
    rates = torch.cat([rates, rates[-1] * rates.new_tensor([0.4, 0.0])])
    lags = torch.logspace(math.log10(first), math.log10(last), 400, dtype=torch.float64)
    lags = lags.round().unique()
    u, sigma, vh = torch.linalg.svd(torch.exp(-rates * (lags[:, None] - first)), False)
    inverse = torch.where(sigma > cutoff * sigma[0], 1 / sigma, 0)
    fit = u.to(device), (inverse[:, None] * vh).to(device)
    return rates.to(device), lags.long().clamp_max(steps - 1).to(device), fit
