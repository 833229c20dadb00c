"""The small, per-sample part of Anderson's acceleration: mixing weights, and when to stop."""

import math

import numpy as np

from frfno.runtime.compiled import compiled

LONGEST_CYCLE = 32
ITERATING, SOLVED, FAILED = range(3)
# Bounds on a measured contraction: a lucky iteration must not end the step, nor a stalled one make
# its error estimate infinite.
_FASTEST, _SLOWEST = 0.05, 0.97
_DIVERGED = 1e3  # a change of so many times u's size

PROGRESS = np.dtype(
    [
        ("state", "i8"),
        ("allowed", "f8"),  # the error at which to stop, relative to the size of u
        ("contraction", "f8"),  # of the residual in a first iteration; kept from step to step
        ("gain", "f8"),  # the change in u for a unit of residual
        ("best", "f8"),  # the smallest residual when the last cycle ended
        ("gram", "f8", (LONGEST_CYCLE, LONGEST_CYCLE)),
    ],
    align=True,
)


@compiled
def begin(progress: np.ndarray, running: np.ndarray, allowed: np.ndarray) -> None:
    for b in range(len(progress)):
        p = progress[b]
        p.state, p.allowed, p.best = ITERATING if running[b] else FAILED, allowed[b], math.inf


@compiled
def mixing(
    progress: np.ndarray, dots: np.ndarray, ridge: float, weights: np.ndarray, active: np.ndarray
) -> None:
    """The weights, with sum one, under which the residuals so far have the least norm.

    `dots` are the products of the newest residual with all of them, itself last.
    """
    n = dots.shape[1]
    factor, x = np.empty((n, n)), np.empty(n)
    for b in range(len(progress)):
        gram = progress[b].gram
        active[b] = progress[b].state == ITERATING
        for i in range(n):
            gram[n - 1, i], weights[b, i] = dots[b, i], 0.0
        if not (active[b] and gram[n - 1, n - 1] > 0):
            weights[b, n - 1] = 1.0
            continue
        for i in range(n):  # Cholesky's factor, and the forward solve with it
            for j in range(i + 1):
                value = gram[i, j] * (1 + ridge * (i == j))
                for k in range(j):
                    value -= factor[i, k] * factor[j, k]
                factor[i, j] = (
                    value / factor[j, j] if j < i else math.sqrt(max(value, ridge * gram[i, i]))
                )
            x[i] = 1.0
            for k in range(i):
                x[i] -= factor[i, k] * x[k]
            x[i] /= factor[i, i]
        total = 0.0
        for i in range(n - 1, -1, -1):
            for k in range(i + 1, n):
                x[i] -= factor[k, i] * x[k]
            x[i] /= factor[i, i]
            total += x[i]
        for i in range(n):
            weights[b, i] = x[i] / total


@compiled
def check_convergence(
    progress: np.ndarray, changes: np.ndarray, size: np.ndarray, k: int, fresh: bool
) -> int:
    """Stop the samples whose k-th iteration of a cycle was good enough. Count the others."""
    waiting = 0
    for b in range(len(progress)):
        p = progress[b]
        if p.state != ITERATING:
            continue
        residual, change = math.sqrt(p.gram[k, k]), 0.0
        for c in range(size.shape[1]):
            change += (changes[b, c] / size[b, c]) ** 2
        change = math.sqrt(change)
        if k == 0:
            p.gain = change / max(residual, 1e-300)
            rate = p.contraction if fresh else _SLOWEST
        else:
            last = max(k - 3, 0)
            rate = (residual / math.sqrt(p.gram[last, last])) ** (1 / (k - last))
            if k == 1 and fresh:
                p.contraction = rate
        rate = min(max(rate, _FASTEST), _SLOWEST)
        error = max(change, p.gain * residual) * rate / (1 - rate)
        if not (error < math.inf and change < _DIVERGED):
            p.state = FAILED
        elif error <= p.allowed / min(k * k + (k == 0) + 8 * (not fresh), 8):  # slow, so less sure
            p.state = SOLVED
            if k == 0:  # so that it is measured again before long
                p.contraction = min(1.3 * rate, _SLOWEST)
        else:
            waiting += 1
    return waiting
