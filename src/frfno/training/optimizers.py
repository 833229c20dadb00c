"""The optimisers, and the schedule of their rate."""

import math
from collections.abc import Iterable
from typing import Any

import torch

from frfno.settings.training import OptimizerSettings
from frfno.training.soap import SOAP


def optimizer(
    settings: OptimizerSettings, weights: Iterable[torch.Tensor]
) -> torch.optim.Optimizer:
    if settings.name == "soap":
        return SOAP(weights, settings.lr, settings.weight_decay)
    kind = torch.optim.AdamW if settings.name == "adamw" else torch.optim.Adam
    return kind(weights, settings.lr, weight_decay=settings.weight_decay, fused=True)


def learning_rate(settings: OptimizerSettings, step: int, total: int) -> float:
    """A linear warm-up, then a cosine."""
    peak, final = settings.lr, min(settings.final_lr, settings.lr)
    if step < (warmup := round(settings.warmup * total)):
        return peak * (step + 1) / warmup
    angle = math.pi * (min(step, total) - warmup) / max(total - warmup, 1)
    return final + (peak - final) * (1 + math.cos(angle)) / 2


class Schedule(torch.optim.lr_scheduler.LRScheduler):
    """`learning_rate`, whose only state is the step."""

    def __init__(
        self, optimizer: torch.optim.Optimizer, settings: OptimizerSettings, total: int
    ) -> None:
        self.settings, self.total = settings, total
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        return [learning_rate(self.settings, self.last_epoch, self.total)] * len(self.base_lrs)

    def go_to(self, step: int) -> None:
        self.last_epoch = step
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}
