"""The LightningModules. One holds the training logic; PINO's adds its residual."""

import math
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torchmetrics import MeanMetric

from frfno.data.labels import Labels
from frfno.data.plan import Config
from frfno.evaluation.scoring import errors
from frfno.surrogate.loading import CHECKPOINT_VERSION
from frfno.surrogate.surrogate import Surrogate
from frfno.training import losses
from frfno.training.batches import Batch
from frfno.training.soap import SOAP

OPTIMIZERS = ("adam", "adamw", "soap")


class SurrogateModule(LightningModule):
    """Fits a surrogate with the loss and optimiser of `config`."""

    def __init__(self, surrogate: Surrogate, config: Config) -> None:
        super().__init__()
        self.surrogate, self.config = surrogate, config
        self.data_loss = losses.LOSSES[config["loss"]["name"]]
        self.validation_error = MeanMetric(nan_strategy="disable")

    def loss(self, batch: Batch) -> Tensor:
        prediction = self.surrogate(batch.problem)
        return self.data_loss(prediction, batch.target, self.surrogate.operator.std)

    def training_step(self, batch: Batch) -> Tensor:
        return self.loss(batch) * batch.weight

    def validation_step(self, labels: Labels) -> None:
        percent = 100 * errors(self.surrogate, labels)
        self.validation_error.update(percent)

    def learning_rate(self, step: int) -> float:
        """A linear warm-up, then a cosine. It depends on the step alone, so it has no state."""
        settings, total = self.config["optimizer"], self.config["trainer"]["max_steps"]
        peak, warmup = settings["lr"], round(settings["warmup"] * total)
        if step < warmup:
            return peak * (step + 1) / warmup
        final = min(settings["final_lr"], peak)
        return (
            final
            + (peak - final) * (1 + math.cos(math.pi * (step - warmup) / (total - warmup))) / 2
        )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate(self.global_step)
        if (clip := self.config["optimizer"]["clip"]) is not None:
            torch.nn.utils.clip_grad_norm_(self.parameters(), clip)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self.config["optimizer"]
        arguments = {"lr": settings["lr"], "weight_decay": settings["weight_decay"]}
        if settings["name"] == "soap":
            return SOAP(self.parameters(), **arguments)
        kind = torch.optim.AdamW if settings["name"] == "adamw" else torch.optim.Adam
        return kind(self.parameters(), fused=True, **arguments)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = {"format": "frfno-checkpoint", "version": CHECKPOINT_VERSION}
        checkpoint["frfno"] = header | self.surrogate.describe()


class PhysicsInformedModule(SurrogateModule):
    """PINO: the data loss plus `loss.residual_weight` times the mean squared PDE residual."""

    def loss(self, batch: Batch) -> Tensor:
        labels, surrogate = batch.labels, self.surrogate
        problem = labels.problem.discretised(accurate=self.config["labels"]["kind"] != "paper")
        if surrogate.timed:
            levels = [replace(labels, problem=problem).level(i) for i in range(labels.u.shape[1])]
            u = torch.stack([surrogate(posed) for posed, _ in levels])
            residual = losses.trajectory_residual(problem, u)
        else:
            assert labels.history is not None and labels.kappa is not None
            fine, history = losses.collocation(problem), problem.grid.refine_cubic(labels.history)
            residual = losses.last_step_residual(fine, surrogate(fine), history, labels.kappa)
        physics = residual.square().mean() / surrogate.operator.std**2
        return super().loss(batch) + self.config["loss"]["residual_weight"] * physics


def module_for(surrogate: Surrogate, config: Config) -> SurrogateModule:
    kind = PhysicsInformedModule if config["loss"]["residual_weight"] else SurrogateModule
    return kind(surrogate, config)
