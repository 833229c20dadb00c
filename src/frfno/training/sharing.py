"""Sharing a machine's GPUs between the jobs of a sweep that run at once."""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import torch
from filelock import FileLock, Timeout

VISIBLE = "CUDA_VISIBLE_DEVICES"
_POLL = 0.2  # seconds between looks for a free GPU


def allowed_gpus() -> list[str]:
    """Those that this process may use, by the names that `CUDA_VISIBLE_DEVICES` takes."""
    count, listed = torch.cuda.device_count(), os.environ.get(VISIBLE)
    names = map(str, range(count)) if listed is None else listed.split(",")
    return [name.strip() for name in names][:count]


@contextmanager
def lease(allowed: Sequence[str], count: int, folder: Path, job: str) -> Iterator[list[str]]:
    """Wait for `count` free GPUs, and make them all that the processes started meanwhile see.

    A GPU is a lock in `folder`, which the system frees if its holder is killed. Only one job at
    a time gathers them, so two never wait for each other's.
    """
    if count > len(allowed):
        raise ValueError(
            f"{job} wants {count} GPUs, but the sweep may use only {len(allowed)} "
            f"({','.join(allowed)}): lower trainer.devices or hydra.launcher.gpus_per_node"
        )
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        mine: list[str] = []
        with FileLock(folder / "queue.lock"):
            told = False
            while True:
                for i, name in enumerate(allowed):
                    if name not in mine and len(mine) < count:
                        with suppress(Timeout):
                            held.enter_context(FileLock(folder / f"{i}.lock", timeout=0))
                            mine.append(name)
                if len(mine) == count:
                    break
                if not told:
                    print(f"{job} waits for a free GPU", file=sys.stderr, flush=True)
                told = True
                time.sleep(_POLL)
        print(f"{job} runs on GPU {','.join(mine)}", file=sys.stderr, flush=True)
        if VISIBLE in os.environ:
            held.callback(os.environ.__setitem__, VISIBLE, os.environ[VISIBLE])
        else:
            held.callback(os.environ.pop, VISIBLE)
        os.environ[VISIBLE] = ",".join(mine)
        yield mine
