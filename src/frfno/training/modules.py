"""The LightningModules. One holds the training logic; PINO's adds its residual."""

import time
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from frfno.data.labels import Labels
from frfno.evaluation.record import hardware
from frfno.evaluation.scoring import grid_key
from frfno.metrics import RelativeL2
from frfno.settings import Config, Settings
from frfno.settings.run import upgraded
from frfno.surrogate.building import adapt
from frfno.surrogate.loading import CHECKPOINT_VERSION, load
from frfno.surrogate.surrogate import Surrogate
from frfno.surrogate.two_level import TwoLevelOperator
from frfno.training import losses, optimizers
from frfno.training.batches import Batch
from frfno.training.datamodule import LabelDataModule

VALIDATION = "validation/rel_l2_percent"


class SurrogateModule(LightningModule):
    """Fits a surrogate with the loss and optimiser of `config`, under any Trainer."""

    def __init__(self, surrogate: Surrogate, config: Config) -> None:
        super().__init__()
        self.surrogate, self.settings = surrogate, Settings.of(config)
        self.config = surrogate.config = self.settings.plain()
        self.save_hyperparameters(dict(self.config))
        self.data_loss = losses.LOSSES[self.settings.loss.name]
        self.total_steps, self.step_loss = self.settings.trainer.max_steps, torch.zeros(())
        self.started: float | None = None
        self.validation_error, self.test_errors = RelativeL2(percent=True), torch.nn.ModuleDict()

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        *,
        weights_only: Any = None,
        **given: Any,
    ) -> "SurrogateModule":
        """The module of any checkpoint or weights file. Nothing in it is imported or called."""
        stored = load(checkpoint_path, map_location or "cpu").requires_grad_().train()
        surrogate, strict = given.pop("surrogate", stored), given.pop("strict", True)
        surrogate.load_state_dict(stored.state_dict(), strict is not False)
        config = given.pop("config", None) or upgraded(stored.config)
        return (module_for if cls is SurrogateModule else cls)(surrogate, config, **given).to(
            map_location
        )

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if stage == "fit" and isinstance(data, LabelDataModule):
            adapt(self.surrogate, data.train.sampled(data.plan.batches[0][0]), data.settings.data)
            self.surrogate.provenance = data.provenance()
            self.surrogate.provenance["budget"]["parameters"] = self.surrogate.parameter_count()

    def forward(self, *arguments: Any, **options: Any) -> Any:
        """`Surrogate.predict`."""
        return self.surrogate.predict(*arguments, **options)

    def loss(self, batch: Batch) -> Tensor:
        operator, problem = self.surrogate.operator, batch.problem
        if isinstance(operator, TwoLevelOperator) and self.settings.loss.name != "l1":
            problem = problem.to(operator.std.device, operator.std.dtype)
            prediction = operator.sampled(problem, batch.target.to(operator.std), batch.seed)
        else:
            prediction = self.surrogate(problem)
        return self.data_loss(prediction, batch.target, operator.std)

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch) * batch.weight
        share = loss.detach().float() / batch.parts
        self.step_loss = self.step_loss + share if batch.part else share
        if batch.part == batch.parts - 1:
            self._log_step()
        return loss

    def _log_step(self) -> None:
        """Only a step whose values the loggers take reads the loss, or averages it over ranks.

        `prog_bar` and `sync_dist` would do so in every step, and a plain number would be copied to
        the device, which waits too.
        """
        trainer, loss = self.trainer, self.step_loss
        every, done = trainer.log_every_n_steps, trainer.global_step + 1  # type: ignore[attr-defined]
        if every and (done % every == 0 or done == trainer.max_steps):
            loss = trainer.strategy.reduce(loss.clone(), reduce_op="mean")
            trainer.progress_bar_metrics["train/loss"] = float(loss)
        rate = loss.new_full((), trainer.optimizers[0].param_groups[0]["lr"])
        self.log_dict({"train/loss": loss, "train/lr": rate}, batch_size=1)

    def validation_step(self, labels: Labels) -> None:
        self._log_error(VALIDATION, self.validation_error, labels, "validation_error")

    def test_step(self, labels: Labels) -> None:
        if (key := grid_key(labels.problem.grid)) not in self.test_errors:
            self.test_errors[key] = RelativeL2(percent=True).to(self.device)
        self._log_error(
            f"test/rel_l2_percent/{key}", self.test_errors[key], labels, f"test_errors.{key}"
        )

    def predict_step(self, batch: Any) -> Any:
        """For labels, or for the (u0, nu, alpha, s) of your own loader."""
        return self.surrogate.answer(batch.problem) if isinstance(batch, Labels) else self(*batch)

    def _log_error(self, name: str, metric: Any, labels: Labels, attribute: str) -> None:
        for problem, truth in map(labels.level, range(labels.u.shape[1])):
            metric.update(self.surrogate.answer(problem), truth)
        self.log(name, metric, prog_bar=True, batch_size=1, metric_attribute=attribute)

    def learning_rate(self, step: int) -> float:
        return optimizers.learning_rate(self.settings.optimizer, step, self.total_steps)

    def configure_optimizers(self) -> Any:
        """The rate's schedule spans the Trainer's steps, or the settings' if it has no limit."""
        optimizer = optimizers.optimizer(self.settings.optimizer, self.parameters())
        if (trainer := self._trainer) is None:
            return optimizer
        steps = trainer.max_steps if trainer.max_steps > 0 else trainer.estimated_stepping_batches
        self.total_steps = int(steps) if 0 < steps < float("inf") else self.total_steps
        schedule = optimizers.Schedule(optimizer, self.settings.optimizer, self.total_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        limit = self.settings.optimizer.clip if gradient_clip_val is None else gradient_clip_val
        if limit and gradient_clip_algorithm == "value":
            torch.nn.utils.clip_grad_value_(self.parameters(), limit)
        elif limit:
            torch.nn.utils.clip_grad_norm_(self.parameters(), limit)

    def on_fit_start(self) -> None:
        ranks = self.trainer.world_size
        self.surrogate.provenance["hardware"] = {**hardware(self.device), "ranks": ranks}

    def on_train_start(self) -> None:
        before = self.surrogate.provenance.get("timings", {}).get("train_seconds", 0)
        self.started = time.perf_counter() - before
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, optimizers.Schedule):
                config.scheduler.go_to(self.global_step)  # a resumed run may have a new length

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.started is not None:
            provenance, seconds = self.surrogate.provenance, time.perf_counter() - self.started
            provenance.setdefault("budget", {})["steps"] = self.global_step
            provenance.setdefault("timings", {})["train_seconds"] = round(seconds, 1)
        header = {"format": "frfno-checkpoint", "version": CHECKPOINT_VERSION}
        checkpoint["frfno"] = header | self.surrogate.describe()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.surrogate.ranges = checkpoint["frfno"]["ranges"]
        self.surrogate.provenance = checkpoint["frfno"]["provenance"]


class PhysicsInformedModule(SurrogateModule):
    """PINO: the data loss plus `loss.residual_weight` times the mean squared PDE residual."""

    def loss(self, batch: Batch) -> Tensor:
        labels, surrogate = batch.labels, self.surrogate
        problem = labels.problem.discretised(accurate=self.settings.labels.kind != "paper")
        if surrogate.timed:
            levels = [replace(labels, problem=problem).level(i) for i in range(labels.u.shape[1])]
            u = torch.stack([surrogate(posed) for posed, _ in levels])
            residual = losses.trajectory_residual(problem, u)
        else:
            assert labels.history is not None and labels.kappa is not None
            fine, history = losses.collocation(problem), problem.grid.refine_cubic(labels.history)
            residual = losses.last_step_residual(fine, surrogate(fine), history, labels.kappa)
        physics = residual.square().mean() / surrogate.operator.std**2
        return super().loss(batch) + self.settings.loss.residual_weight * physics


def module_for(surrogate: Surrogate, config: Config) -> SurrogateModule:
    settings = Settings.of(config)
    kind = PhysicsInformedModule if settings.loss.residual_weight else SurrogateModule
    return kind(surrogate, settings)
