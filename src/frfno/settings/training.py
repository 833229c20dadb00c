"""How it is learned: the loss, the optimiser, the Trainer, its callbacks and its loggers."""

from typing import Annotated, Any, Literal

from pydantic import Field

from frfno.settings.base import Count, NotNegative, Positive, Section, Share, Whole

_IN_STEPS = "a run has no epochs; use trainer.max_steps and trainer.validate_every"
_REFUSED = {
    **dict.fromkeys(["max_epochs", "min_epochs", "check_val_every_n_epoch"], _IN_STEPS),
    **dict.fromkeys(["limit_train_batches", "reload_dataloaders_every_n_epochs"], _IN_STEPS),
    **dict.fromkeys(["limit_test_batches", "limit_predict_batches"], "use data.test_samples"),
    "val_check_interval": "use trainer.validate_every, which counts optimiser steps",
    "limit_val_batches": "validation is a single batch; use data.validation_samples",
    "overfit_batches": "each step draws anew; use a small data.samples or data.fields",
    "fast_dev_run": "it writes no checkpoint to score; use experiment=smoke",
    "barebones": "it switches off the checkpoint and the logs that make a run",
    "enable_checkpointing": "a run is its checkpoint; use trainer.checkpoint_every",
    "default_root_dir": "use hydra.run.dir or paths.outputs",
    "use_distributed_sampler": "each batch is already divided between the ranks",
    "model_registry": "use logger=wandb with logger.log_checkpoint=true",
    "logger": "use the group logger, as in logger=[csv,tensorboard]",
    "callbacks": "use the group callbacks, or pass objects to a Trainer of your own",
    "plugins": "a config names no objects; pass them to a Trainer of your own, with frfno.build",
}
LoggerName = Literal["csv", "tensorboard", "wandb"]


class LossSettings(Section):
    name: Literal["mse", "l1", "relative_l2"]
    """`mse`, `l1` or `relative_l2`."""
    residual_weight: NotNegative
    """The weight of PINO's residual."""


class OptimizerSettings(Section):
    name: Literal["adam", "adamw", "soap"]
    """`adam`, `adamw` or `soap`."""
    lr: Positive
    """The peak learning rate."""
    final_lr: NotNegative
    """The rate at the end of the cosine."""
    weight_decay: NotNegative
    """The weight decay."""
    warmup: Share
    """The share of the steps in which the rate rises to its peak."""
    clip: Positive | None
    """The largest gradient norm, unless `trainer.gradient_clip_val` is set."""


class TrainerFlags(Section):
    """What goes to `lightning.Trainer` as it is. Null leaves the default."""

    accumulate_grad_batches: Count | None = None
    """Batches in one step, which equals a step with a batch that many times as large."""
    gradient_clip_val: NotNegative | None = None
    """Clip gradients to this, in place of `optimizer.clip`."""
    gradient_clip_algorithm: Literal["norm", "value"] | None = None
    """`norm` or `value`."""
    min_steps: Whole | None = None
    """No early stop comes before this step."""
    max_time: Annotated[str, Field(pattern=r"^\d+:\d+:\d+:\d+$")] | dict[str, float] | None = None
    """Stop and score after `DD:HH:MM:SS`."""
    log_every_n_steps: Count | None = None
    """How often the loss is logged; 20 by default."""
    num_sanity_val_steps: Whole | None = None
    """Above 0, validate before training."""
    strategy: Literal["auto", "ddp", "ddp_find_unused_parameters_true"] | None = None
    """`auto`, `ddp` or `ddp_find_unused_parameters_true`."""
    profiler: Literal["simple", "advanced", "pytorch"] | None = None
    """`simple`, `advanced` or `pytorch`. Its report goes to the run's folder."""
    deterministic: bool | Literal["warn"] | None = None
    """As in Lightning."""
    benchmark: bool | None = None
    """As in Lightning."""
    detect_anomaly: bool | None = None
    """As in Lightning."""
    inference_mode: bool | None = None
    """As in Lightning."""
    sync_batchnorm: bool | None = None
    """As in Lightning."""
    enable_progress_bar: bool | None = None
    """False hides the progress."""
    enable_model_summary: bool | None = None
    """True prints the layers."""
    enable_autolog_hparams: bool | None = None
    """False keeps the settings out of the CSV and TensorBoard logs."""

    def flags(self) -> dict[str, Any]:
        return self.model_dump(include=set(TrainerFlags.model_fields), exclude_none=True)


class TrainerSettings(TrainerFlags):
    refused = _REFUSED

    max_steps: Count
    """The optimiser steps."""
    validate_every: Count
    """Steps between validations."""
    checkpoint_every: Count
    """Steps between checkpoints."""
    accelerator: Literal["auto", "cpu", "gpu", "cuda"]
    """`auto`, `cpu` or `gpu`."""
    devices: Count | Literal["auto"]
    """Ranks on each node, or `auto` for one on each GPU. `CUDA_VISIBLE_DEVICES` picks which."""
    num_nodes: Count
    """Machines."""
    threads: Count | None
    """CPU threads on each node."""
    precision: Literal["32-true", "bf16-mixed", 32, "32", "bf16"]
    """`32-true` or `bf16-mixed`. Weights are always stored in float32."""


class BestCheckpoint(Section):
    save_top_k: Count = 1
    """How many to keep. The best is `checkpoints/best.ckpt` if this is 1."""


class EarlyStopping(Section):
    patience: Count = 5
    """Validations without a gain, after which the run stops."""
    min_delta: NotNegative = 0.0
    """The least gain, in percentage points."""


class LrMonitor(Section):
    log_momentum: bool = False
    """Log the momentum beside the rate."""


class WeightAveraging(Section):
    decay: Share = 0.99
    """The decay per step of the moving average, which is what is validated, saved and scored."""


class CallbackSettings(Section):
    best_checkpoint: BestCheckpoint | None = None
    early_stopping: EarlyStopping | None = None
    lr_monitor: LrMonitor | None = None
    weight_averaging: WeightAveraging | None = None


class LoggerSettings(Section):
    name: LoggerName | Annotated[list[LoggerName], Field(min_length=1)]
    """`csv`, `tensorboard` or `wandb`, or a list; set by the group `logger`."""
    project: str | None = None
    """W&B's project; by default its own setting, or `frfno`."""
    entity: str | None = None
    """W&B's team."""
    group: str | None = None
    """W&B's group; in a sweep, the name of the sweep's folder."""
    variant: str | None = None
    """What tells a job from the rest of its sweep, which sets this. It names the W&B run."""
    log_checkpoint: bool = False
    """Upload the last checkpoint to W&B."""

    @property
    def names(self) -> list[str]:
        return [self.name] if isinstance(self.name, str) else list(dict.fromkeys(self.name))
