"""Being pre-empted under submitit.

SLURM warns with SIGTERM, which submitit ignores. On the USR2 that follows, or that comes alone
before a time limit, submitit requeues the job and exits. A job that exits first ends its sweep.
"""

import os
import signal
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from frfno.training import devices
from frfno.training.callbacks import Interrupted

T = TypeVar("T")


def requeue_signal() -> int | None:
    """The signal on which submitit requeues, if it runs this process or its parent."""
    name = "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")
    return getattr(signal, name, None) if "SUBMITIT_EXECUTOR" in os.environ else None


def requeueable(train: Callable[[], T]) -> T:
    """Call `train`, which saves and stops on SIGTERM, and continues when it is called again.

    After SIGTERM it goes on, as submitit expects. On submitit's signal it saves before submitit
    gets that signal.
    """
    number = requeue_signal()
    requeue: Any = None if number is None else signal.getsignal(number)
    if number is None or not callable(requeue):
        return train()
    idle, asked = signal.getsignal(signal.SIGTERM), False

    def save_first(number: int, frame: FrameType | None) -> None:
        nonlocal asked
        if signal.getsignal(signal.SIGTERM) == idle:  # no steps are running, so all is on disk
            requeue(number, frame)
        else:
            asked = True
            signal.raise_signal(signal.SIGTERM)

    devices.handle(number, save_first)
    try:
        while True:
            try:
                return train()
            except Interrupted as stop:
                if stop.signal_number != signal.SIGTERM:
                    raise
            devices.handle(signal.SIGTERM, idle)  # Lightning leaves its own after an exception
            if asked:
                requeue(number, None)  # it exits, unless another node's task is the one to requeue
                asked = False
    finally:
        devices.handle(number, requeue)
