"""Watching a run: its curves, its checkpoints, and requests to stop it."""

import io
import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from frfno.data.storage import write_bytes
from frfno.surrogate.loading import read_checkpoint

# The loss is read only this often, since reading it waits for the device.
_READ_EVERY = 20
# A loss this many times the first one will not come back.
_HOPELESS = 1e4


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


class Supervisor(Callback):
    """Logs the loss, stops a diverged run, and writes the checkpoint, never from a bad state.

    It saves at the first step, every `every` steps, at the end, and on SIGTERM or Ctrl-C.
    """

    def __init__(self, path: Path, every: int) -> None:
        self.path, self.every = path, every
        self.curves: dict[str, list[list[float]]] = {"loss": [], "validation error (%)": []}
        self.seconds, self.saved, self.signal = 0.0, 0, 0
        self.first_loss: float | None = None
        self.window: list[torch.Tensor] = []
        self.handlers: dict[int, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"curves": self.curves, "seconds": self.seconds, "first_loss": self.first_loss}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curves, self.seconds = state["curves"], state["seconds"]
        self.first_loss = state["first_loss"]

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                self.handlers[number] = signal.signal(number, self._note_signal)
        self.started = time.perf_counter() - self.seconds
        self.saved = trainer.global_step
        if trainer.global_step == 0:
            self._save(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self.window.append(outputs["loss"].detach().float())
        step = trainer.global_step
        due = step % self.every == 0 or step == trainer.max_steps
        if not (due or step % _READ_EVERY == 0 or (self.signal and trainer.world_size == 1)):
            return
        # One collective tells every rank the loss, and whether any of them was signalled.
        stop = self.window[0].new_tensor(float(self.signal))
        local = torch.stack([self.window[0], torch.stack(self.window).mean(), stop])
        first, loss, signalled = trainer.strategy.reduce(local, reduce_op="mean").tolist()
        self.window.clear()
        self.first_loss = self.first_loss or first
        if not loss <= _HOPELESS * max(self.first_loss or 0, 1):
            raise self._diverged(step, f"the loss is {loss:.3g}")
        self.curves["loss"].append([step, loss])
        for logger in trainer.loggers:
            logger.log_metrics(
                {"train/loss": loss, "train/lr": module.learning_rate(step - 1)}, step
            )
        if due or signalled:
            self._save(trainer, module)
        if signalled:
            raise Interrupted(
                f"stopped at step {step}; continue with resume={self.path.parents[1]}",
                self.signal or signal.SIGTERM,
            )

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        error = float(module.validation_error.compute())
        module.validation_error.reset()
        if math.isfinite(error):
            self.curves["validation error (%)"].append([trainer.global_step, error])
        for logger in trainer.loggers:
            logger.log_metrics({"validation/rel_l2_percent": error}, trainer.global_step)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._restore_handlers()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._restore_handlers()

    def _save(self, trainer: Trainer, module: Any) -> None:
        step = trainer.global_step
        if not all(bool(p.isfinite().all()) for p in module.parameters()):
            raise self._diverged(step, "its weights are not finite")
        self.seconds = time.perf_counter() - self.started
        module.surrogate.provenance["budget"]["steps"] = step
        module.surrogate.provenance["timings"]["train_seconds"] = round(self.seconds, 1)
        trainer.save_checkpoint(self.path, weights_only=False)  # False: with the optimiser's state
        self.saved = step

    def _diverged(self, step: int, symptom: str) -> DivergedError:
        return DivergedError(
            f"training diverged by step {step}: {symptom}. The last good checkpoint, from step "
            f"{self.saved}, is {self.path}. Train again with a smaller optimizer.lr"
        )

    def _note_signal(self, number: int, frame: Any) -> None:
        self.signal = number

    def _restore_handlers(self) -> None:
        while self.handlers:
            signal.signal(*self.handlers.popitem())


class ProgressDisplay(Callback):
    """A bar on a terminal, and a line at each validation, which suits a log file too."""

    def __init__(self, supervisor: Supervisor) -> None:
        self.curves = lambda: supervisor.curves.values()
        console = Console(stderr=True, highlight=False)
        columns = *Progress.get_default_columns(), MofNCompleteColumn(), TextColumn("steps")
        self.bar = Progress(*columns, console=console, disable=not console.is_terminal)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.task = self.bar.add_task(
            "fitting", total=trainer.max_steps, completed=trainer.global_step
        )
        self.bar.start()

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.advance(self.task)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        loss, error = (curve[-1][1] if curve else math.nan for curve in self.curves())
        self.bar.console.print(
            f"step {trainer.global_step}: loss {loss:.3g}, validation error {error:.3g} %"
        )

    def on_train_end(self, *_: Any) -> None:
        self.bar.stop()

    def on_exception(self, *_: Any) -> None:
        self.bar.stop()
