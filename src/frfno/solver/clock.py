"""Each sample's own time: which step to try next, and whether to keep it.

Times are fractions of the last one asked for. Steps are lengths in σ; see `numerics.mesh`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from frfno.numerics import mesh
from frfno.numerics.compiled import compiled

RUNNING, FINISHED, COLLAPSED, EXHAUSTED = range(4)

_CLOCK = np.dtype(
    [
        *mesh.FIELDS,
        ("level", "f8"),
        ("step", "f8"),
        ("position", "f8"),
        ("segment", "i8"),
        ("start", "i8"),  # the steps taken when the segment began
        ("snapshot", "i8"),  # the first that is still to come
        ("passed", "i8"),  # how many the last step reached
        ("time", "f8"),  # at the end of the step being tried
        ("influence", "f8"),  # the share of that step's error that the next snapshot sees
        ("span", "f8"),  # how many such steps would cover the segment so far
        ("tolerance", "f8"),
        ("care", "f8"),  # tightens the iteration while steps shrink, lest its noise be the cause
        ("rushed", "?"),  # that step is longer than it should be, to finish within the budget
        ("excess", "f8"),  # the summed errors of such steps
        ("wary", "?"),  # the step outlasts a reaction's growth; see `gauge`
        ("refused", "?"),
        ("budget", "i8"),  # the most steps that it may take
        ("steps", "i8"),
        ("attempts", "i8"),
        ("status", "i8"),
    ],
    align=True,
)
# At level 1: the error allowed in one step, and the fewest steps that lead to a snapshot.
# A level m times higher takes m times the steps.
_LOCAL_TOLERANCE = 4e-3
_FEWEST = 6.0
_SHORTEST = 1e-12


@dataclass(frozen=True)
class Schedule:
    """What the steps of a solve must respect.

    Args:
        times: The snapshots, ascending from above 0 to 1.
        edges: 0, the times at which the forcing jumps, and 1.
        scales: In each of so many equal cells, the time over which the forcing changes.
    """

    times: np.ndarray
    edges: np.ndarray
    scales: np.ndarray


def new_clocks(
    alpha: np.ndarray, level: np.ndarray, budget: np.ndarray, degree: np.ndarray
) -> np.ndarray:
    clocks = np.zeros(len(alpha), _CLOCK)
    mesh.begin(clocks, alpha, np.minimum(1 / alpha, 10), degree)
    clocks["level"], clocks["tolerance"] = level, _LOCAL_TOLERANCE / level ** (degree + 1)
    clocks["step"], clocks["care"], clocks["budget"] = np.inf, 1, budget
    return clocks


def first_step(clocks: np.ndarray, rate: np.ndarray, growth: np.ndarray, snapshot: float) -> None:
    """Start where u, changing by rate·t^α of its size, is still nearly linear in σ."""
    alpha = clocks["alpha"]
    allowed = clocks["tolerance"] * snapshot ** (1 - alpha)
    with np.errstate(divide="ignore", over="ignore"):
        time = np.minimum((allowed / rate**2) ** (1 / (1 + alpha)), (4 * growth) ** (-1 / alpha))
    clocks["step"] = np.maximum(time, 1e-100) ** (1 / clocks["power"]) / 2


@compiled
def _followed(c: Any, origin: float, step: float, scales: np.ndarray) -> float:
    """The longest step up to `step` that passes over no feature of the forcing."""
    now = origin + c.position**c.power
    for cell in range(int(now * len(scales)), len(scales)):
        if cell / len(scales) >= origin + (c.position + step) ** c.power:
            break
        farthest = max(cell / len(scales), now + scales[cell] / c.level**0.5)
        step = min(step, (farthest - origin) ** (1 / c.power) - c.position)
    return step


@compiled
def plan(clocks: np.ndarray, times: np.ndarray, edges: np.ndarray, scales: np.ndarray) -> None:
    """Put the next step to try on each mesh."""
    for b in range(len(clocks)):
        c = clocks[b]
        if c.status != RUNNING:
            continue
        origin, length = edges[c.segment], edges[c.segment + 1] - edges[c.segment]
        end, ahead = length ** (1 / c.power), times[c.snapshot] - origin
        longest = min(ahead, length) ** (1 / c.power) / (_FEWEST * c.level)
        if c.steps == c.start:
            longest /= c.level**0.5
        step = _followed(c, origin, min(c.step, longest), scales)
        left = end - c.position
        share = (c.budget - c.steps) // (len(edges) - 1 - c.segment)
        hurry = 2 * c.steps >= c.budget or share < 8
        c.rushed = hurry and not c.refused and step * share < left
        if c.rushed:
            step = left / max(share, 1)
        count = np.ceil(left / step - 1e-9)
        n = c.count + 1
        c.sigma[n] = end if count <= 1 else c.position + left / count
        c.origin[n], c.begin[n] = origin, c.count - (c.steps - c.start)
        before, after = c.position**c.power, c.sigma[n] ** c.power
        c.time, c.span = origin + after, c.sigma[n] / (c.sigma[n] - c.position)
        # An error δ made over a step τ is δ (τ/t)^(1-α) after a time t.
        c.influence = min((after - before) / max(ahead - before, 1e-300), 1.0) ** (1 - c.alpha)


@compiled
def judge(
    clocks: np.ndarray,
    correction: np.ndarray,
    solved: np.ndarray,
    times: np.ndarray,
    edges: np.ndarray,
    accepted: np.ndarray,
) -> None:
    """Keep or refuse each step, by how far its solution is from the guess, and size the next."""
    for b in range(len(clocks)):
        c = clocks[b]
        accepted[b], c.passed = False, 0
        if c.status != RUNNING:
            continue
        n, known = c.count + 1, c.steps - c.start
        step, order = c.sigma[n] - c.position, min(known + 1, c.degree)
        if known > c.degree:
            error = correction[b] * step / (c.sigma[n] - c.sigma[n - c.degree - 1])
        elif known == c.degree:
            error = correction[b] * step / c.sigma[n]
        else:  # the guess has a degree less than the step
            error = correction[b] * min(correction[b], 1.0) ** (1 / order) / (known + 1)
        error *= c.influence
        c.attempts += 1
        if not (solved[b] and error < math.inf):
            c.step, c.refused = step / 4, True
        else:
            factor = 0.9 * (c.tolerance / max(error, 1e-300)) ** (1 / (order + 1))
            accepted[b] = error <= 2 * c.tolerance or c.rushed
            c.step = step * min(max(factor, 0.1), 1.0 if c.refused else 2 - c.degree / 8)
            c.care = max(c.care / 2, 0.01) if factor < 0.9 else min(c.care * 1.2, 1.0)
            c.refused = False
        if accepted[b]:
            if c.rushed:
                c.excess += error
            c.count, c.steps, c.position = n, c.steps + 1, c.sigma[n]
            closing = c.position == (edges[c.segment + 1] - c.origin[n]) ** (1 / c.power)
            while c.snapshot < len(times) and (
                times[c.snapshot] <= edges[c.segment + 1]
                if closing
                else times[c.snapshot] - c.origin[n] < c.position**c.power
            ):
                c.snapshot, c.passed = c.snapshot + 1, c.passed + 1
            if closing:
                c.segment, c.start, c.position, c.step = c.segment + 1, c.steps, 0.0, math.inf
        if c.snapshot == len(times):
            c.status = FINISHED
        elif c.step < _SHORTEST * c.position or c.step**c.power < 1e-200:
            c.status = COLLAPSED
        elif c.steps >= c.budget or c.attempts > 2 * c.budget + 50:
            c.status = EXHAUSTED
