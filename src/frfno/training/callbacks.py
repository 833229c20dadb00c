"""Watching a run: its curves, its checkpoints, and requests to stop it."""

import io
import math
import signal
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch import callbacks, profilers
from lightning.pytorch.plugins.io import TorchCheckpointIO
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from frfno.files.storage import write_bytes
from frfno.settings.training import CallbackSettings
from frfno.surrogate.loading import read_checkpoint
from frfno.training.devices import handle
from frfno.training.modules import VALIDATION

# The loss is read only this often, since reading it waits for the device.
_READ_EVERY = 20
# A loss this many times the first one will not come back.
_HOPELESS = 1e4
PROFILERS = {
    "simple": profilers.SimpleProfiler,
    "advanced": profilers.AdvancedProfiler,
    "pytorch": profilers.PyTorchProfiler,
}


class DivergedError(ValueError):
    """A run whose loss or weights have blown up."""


class Interrupted(Exception):
    """A run that saved its state and stopped at a signal."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message, signal_number)
        self.message, self.signal_number = message, signal_number


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


def stock(settings: CallbackSettings, folder: Path, logged: bool) -> list[Callback]:
    """Lightning's own callbacks, for the group `callbacks`."""
    chosen: list[Callback] = []
    if average := settings.weight_averaging:
        chosen.append(callbacks.EMAWeightAveraging(decay=average.decay))
    if stop := settings.early_stopping:
        chosen.append(callbacks.EarlyStopping(VALIDATION, **stop.model_dump(), check_finite=False))
    if settings.lr_monitor and logged:
        chosen.append(callbacks.LearningRateMonitor("step", settings.lr_monitor.log_momentum))
    if best := settings.best_checkpoint:
        name = "best" if best.save_top_k == 1 else "best-{step}"  # "=" would break an override
        naming: Any = {"auto_insert_metric_name": False, "enable_version_counter": False}
        chosen.append(
            callbacks.ModelCheckpoint(folder, name, VALIDATION, **best.model_dump(), **naming)
        )
    return chosen


class Supervisor(callbacks.Checkpoint):
    """Keeps the curves, stops a diverged run, and writes the checkpoint, never from a bad state.

    It saves at the first step, every `every` steps, at the end, and on SIGTERM or Ctrl-C; after
    that step's validation and all other callbacks, so that their state is whole.
    """

    def __init__(self, path: Path, every: int) -> None:
        self.path, self.every = path, every
        self.curves: dict[str, list[list[float]]] = {"loss": [], "validation error (%)": []}
        self.saved = self.signal = 0
        self.stopped = self.due = self.signalled = False  # `stopped`: for lack of progress
        self.first_loss: float | None = None
        self.window: list[torch.Tensor] = []
        self.handlers: dict[int, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("curves", "first_loss", "stopped")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({key: state[key] for key in self.state_dict() if key in state})

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.handlers = {n: handle(n, self._note_signal) for n in (signal.SIGTERM, signal.SIGINT)}
        self.saved, trainer.should_stop = trainer.global_step, trainer.should_stop or self.stopped
        if trainer.global_step == 0:
            self._save(trainer, module)

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, _: int) -> None:
        # The loggers' count, which Lightning restores one short after a validation.
        trainer.fit_loop.epoch_loop._batches_that_stepped = trainer.global_step
        torch.default_generator.manual_seed(batch.seed)  # so that dropout resumes exactly too
        if module.device.type == "cuda":
            torch.cuda.manual_seed(batch.seed)

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, _: Any, batch: Any, __: int
    ) -> None:
        if batch.part < batch.parts - 1:
            return
        self.window.append(module.step_loss)
        step = trainer.global_step
        if step == trainer.max_steps:
            trainer.log_every_n_steps = 1  # type: ignore[attr-defined]
        self.due = step % self.every == 0 or step == trainer.max_steps
        if not (self.due or step % _READ_EVERY == 0 or (self.signal and trainer.world_size == 1)):
            return
        # One collective tells every rank the loss, and whether any of them was signalled.
        stop = self.window[0].new_full((), float(self.signal))
        local = torch.stack([self.window[0], torch.stack(self.window).mean(), stop])
        first, loss, self.signalled = trainer.strategy.reduce(local, reduce_op="mean").tolist()
        self.window.clear()
        self.first_loss = self.first_loss or first
        if not loss <= _HOPELESS * max(self.first_loss or 0, 1):
            raise self._diverged(step, f"the loss is {loss:.3g}")
        self.curves["loss"].append([step, loss])
        if step * batch.parts % (trainer.val_check_batch or 1):
            self._save_if_due(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if math.isfinite(error := float(trainer.callback_metrics[VALIDATION])):
            self.curves["validation error (%)"].append([trainer.global_step, error])
        stopper = trainer.early_stopping_callback
        self.stopped |= stopper is not None and stopper.wait_count >= stopper.patience
        self.due |= trainer.should_stop
        self._save_if_due(trainer, module)

    def on_train_end(self, *_: Any) -> None:
        while self.handlers:
            handle(*self.handlers.popitem())

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step == 0:  # the time was up before the first step
            self._save(trainer, module)

    def _save_if_due(self, trainer: Trainer, module: Any) -> None:
        if self.due or self.signalled:
            self._save(trainer, module)
        if self.signalled:
            raise Interrupted(
                f"stopped at step {self.saved}; continue with resume={self.path.parents[1]}",
                self.signal or signal.SIGTERM,
            )

    def _save(self, trainer: Trainer, module: Any) -> None:
        if not all(bool(p.isfinite().all()) for p in module.parameters()):
            raise self._diverged(trainer.global_step, "its weights are not finite")
        trainer.save_checkpoint(self.path, weights_only=False)  # False: with the optimiser's state
        self.saved, self.due = trainer.global_step, False

    def _diverged(self, step: int, symptom: str) -> DivergedError:
        return DivergedError(
            f"training diverged by step {step}: {symptom}. The last good checkpoint, from step "
            f"{self.saved}, is {self.path}. Train again with a smaller optimizer.lr"
        )

    def _note_signal(self, number: int, frame: Any) -> None:
        self.signal = number


class ProgressDisplay(Callback):
    """A bar on a terminal, and a line at each validation, which suits a log file too."""

    def __init__(self, supervisor: Supervisor) -> None:
        self.losses = lambda: supervisor.curves["loss"]
        console = Console(stderr=True, highlight=False)
        columns = *Progress.get_default_columns(), MofNCompleteColumn(), TextColumn("steps")
        self.bar = Progress(*columns, console=console, disable=not console.is_terminal)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.task = self.bar.add_task(
            "fitting", total=trainer.max_steps, completed=trainer.global_step
        )
        self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.bar.update(self.task, completed=trainer.global_step)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        loss = self.losses()[-1][1] if self.losses() else math.nan
        error = float(trainer.callback_metrics[VALIDATION])
        self.bar.console.print(
            f"step {trainer.global_step}: loss {loss:.3g}, validation error {error:.3g} %"
        )

    def on_train_end(self, *_: Any) -> None:
        self.bar.stop()

    def on_exception(self, *_: Any) -> None:
        self.bar.stop()
