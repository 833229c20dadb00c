"""One process's part in a training run: labels, fitting and, on rank zero, the results."""

import logging
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from frfno import equations
from frfno.data.plan import Config
from frfno.evaluation import figures, record, scoring
from frfno.evaluation.tables import run_table
from frfno.surrogate import ranges
from frfno.surrogate.loading import LAST_CHECKPOINT, load, read_checkpoint
from frfno.surrogate.surrogate import Surrogate
from frfno.training import devices
from frfno.training.callbacks import AtomicCheckpointIO, ProgressDisplay, Supervisor
from frfno.training.datamodule import LabelDataModule
from frfno.training.loggers import job_logger, log_results
from frfno.training.modules import module_for

_PAPER_TABLE_STEPS = 400


def new_surrogate(config: Config) -> Surrogate:
    """The model to train: seeded and fresh, or the one to fine-tune."""
    torch.manual_seed(config["seed"])
    options = dict(config["model"])
    name, timed = options.pop("name"), config["data"]["snapshots"] > 1
    equation = equations.equation(**config["equation"])
    if config["checkpoint"] is None:
        paper = config["labels"]["kind"] == "paper" and config["data"]["file"] is None
        steps = _PAPER_TABLE_STEPS if paper else None
        return Surrogate(
            equation, name, options, ablation=config["ablation"], base_steps=steps, timed=timed
        )
    surrogate = load(config["checkpoint"]).requires_grad_().train()
    theirs = surrogate.name, surrogate.options, surrogate.ablation, surrogate.timed
    if (*theirs, surrogate.equation.name) != (
        name,
        options,
        config["ablation"],
        timed,
        equation.name,
    ):
        raise ValueError(
            f"checkpoint={config['checkpoint']} is a {surrogate.name} model of "
            f"{surrogate.equation.name} with the options {surrogate.options}, which fine-tuning "
            "keeps: leave out the model, equation and ablation settings"
        )
    surrogate.equation = equation
    return surrogate


def fit(config: Config, folder: Path, ranks: int = 1) -> dict[str, Any] | None:
    """Train in `folder`, from its checkpoint if it has one. Rank zero returns the metrics."""
    leader = ranks == 1 or devices.rank() == 0
    device, path = devices.claim_device(config), folder / LAST_CHECKPOINT
    stored = read_checkpoint(path) if path.is_file() else None
    surrogate = load(path).requires_grad_().train() if stored else new_surrogate(config)
    data = LabelDataModule(config, device, progress=leader)
    if min(size for _, size in data.plan.batches) < ranks:
        raise ValueError(
            f"a batch must hold a sample for each of {ranks} ranks: raise data.batch_size, "
            "or the sizes in resolution.mix"
        )
    data.prepare_data()
    if stored is None:
        _adapt(surrogate, data, config)
    surrogate.config = dict(config)
    surrogate.provenance["hardware"] = {**record.hardware(device), "ranks": ranks}

    supervisor = Supervisor(path, config["trainer"]["checkpoint_every"])
    with job_logger(config, folder) if leader else nullcontext() as logger:
        if stored and stored["global_step"] >= config["trainer"]["max_steps"]:
            supervisor.load_state_dict(stored["callbacks"][supervisor.state_key])
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="lightning")
                trainer = _trainer(config, device, ranks, logger, supervisor)
                module = module_for(surrogate, config)
                trainer.fit(module, datamodule=data, ckpt_path=path if stored else None)
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        if logger is None:
            return None
        # One process scores the test set, so each sample is counted once.
        figures.learning_curves(folder / "loss.png", supervisor.curves)
        results = record.evaluate(surrogate.to(device).eval(), data.plan, config, folder)
        log_results(logger, results, folder)
    run_table(results).show()
    return results


def _adapt(surrogate: Surrogate, data: LabelDataModule, config: Config) -> None:
    """Take the normalisation, ranges and budget from the training labels."""
    train, plan = data.train, data.plan
    if config["checkpoint"] is None:  # fine-tuning keeps the scale that its weights assume
        u = train.sampled(plan.batches[0][0]).u
        surrogate.operator.mean.copy_(u.mean())
        surrogate.operator.std.copy_(u.std())
    surrogate.ranges = ranges.measure(train.problem)
    surrogate.ranges["time"][0] /= train.u.shape[1]
    if plan.kind != "file":
        surrogate.ranges |= {key: list(config["data"][key]) for key in ("alpha", "s")}
    surrogate.provenance = {
        "seed": config["seed"],
        "budget": {
            "samples": len(train),
            "batches": [[scoring.grid_key(grid), size] for grid, size in plan.batches],
            "parameters": surrogate.parameter_count(),
            "trained_on": plan.kind,
        },
        "label_error_percent": scoring.label_error(train, data.refined),
        "timings": {"label_seconds": round(plan.seconds, 1)},
    }


def _trainer(
    config: Config, device: torch.device, ranks: int, logger: Logger | None, supervisor: Supervisor
) -> Trainer:
    settings = config["trainer"]
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Ranks are always started by a launcher, ours or the user's, and never by Lightning.
    environment = LightningEnvironment()
    return Trainer(
        accelerator=device.type,
        devices=ranks // settings["num_nodes"],
        num_nodes=settings["num_nodes"],
        strategy=DDPStrategy(broadcast_buffers=False) if ranks > 1 else "auto",
        precision=settings["precision"],
        max_steps=settings["max_steps"],
        val_check_interval=min(settings["validate_every"], settings["max_steps"]),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        logger=logger or False,
        callbacks=[supervisor, *([ProgressDisplay(supervisor)] if logger else [])],
        plugins=[AtomicCheckpointIO(), environment],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )
