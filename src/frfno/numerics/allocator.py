"""Tuning the C allocator, for processes that we own."""

import ctypes
import sys
from contextlib import suppress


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
