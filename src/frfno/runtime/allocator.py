"""Memory: how much there is, and tuning the C allocator for processes that we own."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path


def available_memory() -> float:
    """The bytes that this machine has, or its container."""
    found = math.inf
    with suppress(AttributeError, ValueError, OSError):
        found = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        found = min(found, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return found


def require_memory(key: str, value: object, needed: float, room: float | None = None) -> None:
    """Refuse a setting that needs more bytes than there are."""
    if needed > (room := room or available_memory()):
        raise ValueError(
            f"{key}={value} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{room / 1e9:,.0f} GB: lower it"
        )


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
