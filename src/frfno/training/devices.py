"""Which device and how many threads a process gets."""

import ctypes
import os
import sys
from contextlib import suppress

import torch

from frfno.data.plan import Config


def rank() -> int:
    """This process's rank, as torchrun, SLURM or our own launcher gives it."""
    return int(os.environ.get("RANK", os.environ.get("SLURM_PROCID", 0)))


def uses_gpu(config: Config) -> bool:
    wanted = config["trainer"]["accelerator"]
    if wanted == "gpu" and not torch.cuda.is_available():
        raise ValueError("trainer.accelerator=gpu, but no CUDA device is present: use trainer=cpu")
    return wanted != "cpu" and torch.cuda.is_available()


def local_processes(config: Config) -> int:
    count = config["trainer"]["devices"]
    if not uses_gpu(config):
        return 1 if count == "auto" else count
    if count != "auto" and count > torch.cuda.device_count():
        raise ValueError(
            f"trainer.devices={count}, but {torch.cuda.device_count()} GPU(s) are present"
        )
    return torch.cuda.device_count() if count == "auto" else count


def claim_device(config: Config) -> torch.device:
    """Set this process up for computing, and return its device."""
    if config["trainer"]["threads"] is not None:
        torch.set_num_threads(config["trainer"]["threads"])
    keep_freed_memory()
    if not uses_gpu(config):
        return torch.device("cpu")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
    return device


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's activations to the system.

    Faulting them in again at the next step costs up to a fifth of a CPU training step.
    """
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(trim_threshold, 2**29)
            mallopt(mmap_threshold, 2**25)
