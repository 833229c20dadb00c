"""The errors that a run logs, as torchmetrics objects for a LightningModule of your own.

Each is a mean over samples, however they are divided between batches and ranks.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torchmetrics import Metric

from frfno.equations.problem import Fields
from frfno.evaluation.metrics import cross_correlation, relative_l2

__all__ = ["CrossCorrelation", "RelativeL2"]


class _SampleMean(Metric):
    is_differentiable, full_state_update = True, False
    total: Float[Tensor, ""]
    samples: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("total", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("samples", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def measure(self, prediction: Fields, truth: Fields) -> Float[Tensor, "batch"]:
        raise NotImplementedError

    def update(self, preds: Fields, target: Fields) -> None:
        """Take in fields of shape (batch, component, *nodes)."""
        if preds.shape != target.shape or preds.ndim < 3:
            raise ValueError(
                f"preds has shape {tuple(preds.shape)} and target {tuple(target.shape)}: give both "
                "as (batch, component, x[, y[, z]]), with a component axis for a scalar field too"
            )
        self.total = self.total + self.measure(preds, target).sum().to(self.total.dtype)
        self.samples = self.samples + len(preds)

    def compute(self) -> Float[Tensor, ""]:
        return self.total / self.samples


class RelativeL2(_SampleMean):
    """‖prediction - truth‖ / ‖truth‖ over all stored nodes, averaged over components and samples.

    Args:
        percent: Give it in per cent, as runs report it.
    """

    higher_is_better = False

    def __init__(self, percent: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.percent = percent

    def measure(self, prediction: Fields, truth: Fields) -> Float[Tensor, "batch"]:
        return relative_l2(prediction, truth) * (100 if self.percent else 1)


class CrossCorrelation(_SampleMean):
    """The normalised cross-correlation at zero lag: 1 for fields of the same pattern."""

    higher_is_better = True

    def measure(self, prediction: Fields, truth: Fields) -> Float[Tensor, "batch"]:
        return cross_correlation(prediction, truth)
