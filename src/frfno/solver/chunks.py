"""Working through a batch in chunks: on all of a CPU's threads, or within a GPU's memory."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.equations.registry import is_built_in
from frfno.runtime.devices import CPU, with_float64
from frfno.runtime.precision import full_precision

_IN_CACHE, ON_A_GPU = 2**16, 2**23  # values per chunk
_WORTH_A_GPU = 2**15  # with fewer values, a CPU is done before a GPU has taken its calls
# Threads share the interpreter, and handing it over is slow. So each needs this many values, and
# takes larger chunks.
_WORTH_A_THREAD, _THREADED_CHUNK = 2**15, 2**17


def where_to_solve(problem: Problem, offered: torch.device) -> torch.device:
    """The device offered, unless it lacks float64 or the CPU would be faster.

    A user's `nonlinear` may hold tensors on the device, so speed alone never moves it.
    """
    small = problem.u0.numel() < _WORTH_A_GPU and is_built_in(problem.equation)
    return CPU if small else with_float64(offered)


def in_chunks(
    problem: Problem,
    samples: np.ndarray,
    work: Callable[[np.ndarray], None],
    *,
    threads: bool,
) -> None:
    """Call `work` on chunks of the samples.

    Args:
        threads: Whether `work` may run on several threads. A user's own code never does.
    """
    each, device, workers = problem.u0[0].numel(), problem.u0.device, torch.get_num_threads()
    size = max(1, (_IN_CACHE if device.type == "cpu" else ON_A_GPU) // each)
    ours = threads and is_built_in(problem.equation)
    shared = min(workers, len(samples), len(samples) * each // _WORTH_A_THREAD)
    if ours and device.type == "cpu" and shared > 1:
        parts = min(
            len(samples), shared * math.ceil(len(samples) * each / _THREADED_CHUNK / shared)
        )
        try:
            with ThreadPoolExecutor(
                shared, initializer=torch.set_num_threads, initargs=(workers // shared,)
            ) as pool:
                list(
                    pool.map(
                        lambda chunk: _guarded(work, chunk, device, ours=True),
                        np.array_split(samples, parts),
                    )
                )
        finally:
            torch.set_num_threads(workers)  # the count that new threads start with
        return
    while len(samples):
        try:
            _guarded(work, samples[:size], device, ours=ours)
        except torch.OutOfMemoryError:
            if (size := min(size, len(samples)) // 2) == 0:
                raise
        else:
            samples = samples[size:]


def _guarded(
    work: Callable[[np.ndarray], None], chunk: np.ndarray, device: torch.device, *, ours: bool
) -> None:
    """These settings belong to a thread. Values that are not finite are judged by the caller.

    Inference mode is faster, but a user's code may use autograd, or keep its tensors.
    """
    mode = torch.inference_mode() if ours else torch.no_grad()
    with mode, full_precision(device), np.errstate(all="ignore"):
        work(chunk)
