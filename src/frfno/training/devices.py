"""Which device and how many threads a process gets."""

import os
import signal
import threading
from collections.abc import Mapping
from typing import Any

import torch

from frfno.runtime.allocator import keep_freed_memory
from frfno.settings.training import TrainerSettings
from frfno.training.sharing import allowed_gpus


def rank() -> int:
    """This process's rank, as torchrun, or SLURM gives it."""
    return int(os.environ.get("RANK", os.environ.get("SLURM_PROCID", 0)))


def uses_gpu(trainer: TrainerSettings) -> bool:
    wanted = trainer.accelerator
    if wanted in ("gpu", "cuda") and not torch.cuda.is_available():
        raise ValueError("trainer.accelerator=gpu, but no CUDA device is present: use trainer=cpu")
    return wanted != "cpu" and torch.cuda.is_available()


def local_processes(trainer: TrainerSettings) -> int:
    count = trainer.devices
    if not uses_gpu(trainer):
        return 1 if count == "auto" else count
    if count != "auto" and count > torch.cuda.device_count():
        raise ValueError(
            f"trainer.devices={count}, but {torch.cuda.device_count()} GPU(s) are present"
        )
    return torch.cuda.device_count() if count == "auto" else count


def claim_device(trainer: TrainerSettings | Mapping[str, Any]) -> torch.device:
    """Set this process up for computing, and return its device. A whole plain config will do."""
    if not isinstance(trainer, TrainerSettings):
        trainer = TrainerSettings.of(trainer["trainer"])
    if trainer.threads is not None:
        torch.set_num_threads(trainer.threads)
    keep_freed_memory()
    if not uses_gpu(trainer):
        return torch.device("cpu")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
    return device


def summary(device: torch.device, ranks: int) -> str:
    """Where a run is, in words."""
    many = f", as the first of {ranks} ranks" * (ranks > 1)
    if device.type == "cuda":
        return f"GPU {allowed_gpus()[device.index]} ({torch.cuda.get_device_name(device)}){many}"
    return f"the CPU with {torch.get_num_threads()} thread(s){many}"


def handle(number: int, handler: Any) -> Any:
    """Set a signal's handler and return the old one, if this thread may."""
    allowed = handler is not None and threading.current_thread() is threading.main_thread()
    return signal.signal(number, handler) if allowed else None
