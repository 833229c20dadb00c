"""One process's part in a training run: labels, fitting and, on rank zero, the results."""

import logging
import signal
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from frfno.evaluation import figures, record, scoring
from frfno.evaluation.tables import run_table
from frfno.settings import Config, Settings
from frfno.settings.training import TrainerSettings
from frfno.surrogate.building import new_surrogate
from frfno.surrogate.loading import LAST_CHECKPOINT, load, read_checkpoint
from frfno.training import callbacks, devices
from frfno.training.datamodule import LabelDataModule
from frfno.training.loggers import job_loggers, log_results
from frfno.training.modules import module_for

log = logging.getLogger(__name__)


def fit(config: Config, folder: Path, ranks: int = 1) -> dict[str, Any] | None:
    """Train in `folder`, from its checkpoint if it has one. Rank zero returns the metrics."""
    settings, leader = Settings.of(config), ranks == 1 or devices.rank() == 0
    device, path = devices.claim_device(settings.trainer), folder / LAST_CHECKPOINT
    if leader:
        log.info("Training on %s", devices.summary(device, ranks))
    stored = read_checkpoint(path) if path.is_file() else None
    surrogate = load(path).requires_grad_().train() if stored else new_surrogate(settings)
    data = LabelDataModule(settings, device, progress=leader)
    data.epoch_steps = 10**9  # a run counts steps alone
    data.prepare_data()  # before the process group exists, so no collective can time out on it

    supervisor = callbacks.Supervisor(path, settings.trainer.checkpoint_every)
    if stored:
        supervisor.load_state_dict(stored["callbacks"].get(supervisor.state_key, {}))
    step = stored["global_step"] if stored else 0
    stopped = supervisor.stopped and step >= (settings.trainer.min_steps or 0)
    with job_loggers(settings, folder, leader=leader) as loggers:
        if step < settings.trainer.max_steps and not stopped:
            shown = leader and settings.trainer.enable_progress_bar is not False
            chosen = [*callbacks.stock(settings.callbacks, path.parent, bool(loggers)), supervisor]
            chosen += [callbacks.ProgressDisplay(supervisor)] * shown
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="lightning")
                trainer = _trainer(settings.trainer, device, ranks, folder, loggers, chosen)
                module = module_for(surrogate, settings)
                try:
                    trainer.fit(module, datamodule=data, ckpt_path=path if stored else None)
                except SIGTERMException:  # Lightning's own, before the first step; it exits with 0
                    message = f"stopped; continue with resume={folder}"
                    raise callbacks.Interrupted(message, signal.SIGTERM) from None
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        if not leader:
            return None
        # One process scores the test set, so each sample is counted once.
        figures.learning_curves(folder / "loss.png", supervisor.curves)
        trained = load(path, device)
        error = 100 * float(scoring.errors(trained, data.validation).mean())
        results = record.evaluate(trained, data.plan, settings, folder, validation_percent=error)
        log_results(loggers, results, folder, upload=settings.logger.log_checkpoint)
    run_table(results).show()
    return results


def _trainer(
    settings: TrainerSettings,
    device: torch.device,
    ranks: int,
    folder: Path,
    loggers: list[Logger],
    chosen: list[Callback],
) -> Trainer:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    flags: dict[str, Any] = {
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
    } | settings.flags()
    flags.setdefault("log_every_n_steps", 20)
    strategy = DDPStrategy(
        broadcast_buffers=False, find_unused_parameters="unused" in str(settings.strategy)
    )
    flags |= {"strategy": strategy if ranks > 1 else "auto", "enable_progress_bar": False}
    if settings.profiler:
        flags["profiler"] = callbacks.PROFILERS[settings.profiler](folder, "profile")
    interval = min(settings.validate_every, settings.max_steps)
    return Trainer(
        accelerator=device.type,
        devices=ranks // settings.num_nodes,
        num_nodes=settings.num_nodes,
        precision=settings.precision,
        max_steps=settings.max_steps,
        val_check_interval=interval * (settings.accumulate_grad_batches or 1),
        check_val_every_n_epoch=None,
        logger=loggers or False,
        callbacks=chosen,
        # Ranks are started by a launcher, never by Lightning, whatever cluster it detects.
        plugins=[callbacks.AtomicCheckpointIO(), LightningEnvironment()],
        default_root_dir=folder,
        use_distributed_sampler=False,
        **flags,
    )
