"""Timing that a noisy machine treats fairly: contestants take turns, and medians are kept."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Timing:
    """Seconds: the median, and the fastest and slowest of the rounds."""

    median: float
    low: float
    high: float

    def per(self, count: int) -> "Timing":
        return Timing(self.median / count, self.low / count, self.high / count)

    def __str__(self) -> str:
        unit, name = (1, "s") if self.median >= 1 else (1e3, "ms")
        median, low, high = (
            f"{float(f'{unit * t:.3g}'):g}" for t in (self.median, self.low, self.high)
        )
        return f"{median} {name} ({low} to {high})"


def interleaved(
    work: Mapping[str, Callable[[], object]], rounds: int, *, warm_up: bool = True
) -> dict[str, Timing]:
    """Time each function once per round."""
    seconds: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(rounds + warm_up):
        for name, function in work.items():
            start = _now()
            function()
            seconds[name].append(_now() - start)
    kept = {name: values[warm_up:] for name, values in seconds.items()}
    return {name: Timing(statistics.median(v), min(v), max(v)) for name, v in kept.items()}


def _now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()
