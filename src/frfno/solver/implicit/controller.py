"""The step-size controller: which step each sample tries next, and whether it is accepted.

Times are fractions of the last one asked for. Steps are lengths in σ; see `memory.mesh`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from frfno.memory import mesh
from frfno.memory.base import Memory
from frfno.runtime.compiled import compiled

RUNNING, FINISHED, BROKE_DOWN, TOO_MANY_STEPS = range(4)

_CONTROLLER = np.dtype(
    [
        *mesh.FIELDS,
        ("alpha", "f8"),  # the memory's highest order
        ("level", "f8"),  # of refinement: m times the level takes m times the steps
        ("step", "f8"),  # the length proposed for the next
        ("position", "f8"),  # σ at the last accepted node
        ("segment", "i8"),
        ("start", "i8"),  # the steps taken when the segment began
        ("snapshot", "i8"),  # the first that is still to come
        ("passed", "i8"),  # how many the last step reached
        ("time", "f8"),  # at the end of the step being tried
        ("persistence", "f8"),  # the share of that step's error that the next snapshot sees
        ("span", "f8"),  # how many such steps would cover the segment so far
        ("tolerance", "f8"),  # of the local error
        (
            "iteration_factor",
            "f8",
        ),  # tightens the iteration while steps shrink, lest it be the cause
        ("forced", "?"),  # that step is longer than it should be, to finish within the budget
        ("forced_error", "f8"),  # the summed errors of such steps
        (
            "outlasts_growth",
            "?",
        ),  # the step is longer than a reaction's e-folding; see `error_norm`
        ("unconverged", "?"),  # the last try's iteration failed
        ("budget", "i8"),  # the most steps that it may take
        ("steps", "i8"),
        ("attempts", "i8"),
        ("status", "i8"),
    ],
    align=True,
)
# At level 1: the error allowed in one step, and the fewest steps that lead to a snapshot.
_LOCAL_TOLERANCE, _FEWEST = 4e-3, 6.0
_STEEPEST_GRADING = 10  # of t = σ^power; beyond it, the first steps underflow
_SAFETY = 0.9  # aims the next step below the tolerance, so that few are rejected
_REJECT_ABOVE = 2  # tolerances; the check of the whole pass makes up for this leniency
_MOST_SHRINKING, _AFTER_NO_CONVERGENCE = 0.1, 0.25  # factors on the step
_SHORTEST = 1e-12  # of σ; a shorter step is lost in its rounding
_RESERVE = 8  # with fewer steps left for a segment, they are spread evenly over it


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


def new_controllers(
    memory: Memory, level: np.ndarray, budget: np.ndarray, degree: np.ndarray
) -> np.ndarray:
    made = np.zeros(len(level), _CONTROLLER)
    mesh.begin(made, (1 / memory.lowest).clip(1, _STEEPEST_GRADING), degree)
    made["alpha"] = memory.order
    made["level"], made["tolerance"] = level, _LOCAL_TOLERANCE / level ** (degree + 1)
    made["step"], made["iteration_factor"], made["budget"] = np.inf, 1, budget
    return made


def initial_step(
    controllers: np.ndarray, rate: np.ndarray, growth: np.ndarray, snapshot: float
) -> None:
    """Start where u, changing by rate·t^α of its size, is still nearly linear in σ."""
    alpha = controllers["alpha"]
    allowed = controllers["tolerance"] * snapshot ** (1 - alpha)
    with np.errstate(divide="ignore", over="ignore"):
        time = np.minimum((allowed / rate**2) ** (1 / (1 + alpha)), (4 * growth) ** (-1 / alpha))
        time = np.where(
            alpha > 1, np.minimum(time, (controllers["tolerance"] / rate) ** (1 / alpha)), time
        )
    controllers["step"] = np.maximum(time, 1e-100) ** (1 / controllers["power"]) / 2


@compiled
def _resolving_forcing(c: Any, origin: float, step: float, scales: np.ndarray) -> float:
    """The longest step up to `step` that passes over no feature of the forcing."""
    now = origin + c.position**c.power
    for cell in range(int(now * len(scales)), len(scales)):
        if cell / len(scales) >= origin + (c.position + step) ** c.power:
            break
        farthest = max(cell / len(scales), now + scales[cell] / c.level**0.5)
        step = min(step, (farthest - origin) ** (1 / c.power) - c.position)
    return step


@compiled
def on_lattice(time: float, step: float) -> float:
    """The nearest multiple of a power of two near a sixth of the step.

    However many samples there are, their steps then end on few distinct times.
    """
    unit = 2.0 ** math.floor(math.log2(step / 4))
    return np.rint(time / unit) * unit


@compiled
def propose_steps(
    controllers: np.ndarray, times: np.ndarray, edges: np.ndarray, scales: np.ndarray, shared: bool
) -> None:
    """Put the next step to try on each mesh; if `shared`, to end on the lattice."""
    for b in range(len(controllers)):
        c = controllers[b]
        if c.status != RUNNING:
            continue
        origin, length = edges[c.segment], edges[c.segment + 1] - edges[c.segment]
        end, ahead = length ** (1 / c.power), times[c.snapshot] - origin
        longest = min(ahead, length) ** (1 / c.power) / (_FEWEST * c.level)
        if c.steps == c.start:  # it has a lower order than the rest
            longest /= c.level**0.5
        step = _resolving_forcing(c, origin, min(c.step, longest), scales)
        left = end - c.position
        share = (c.budget - c.steps) // (len(edges) - 1 - c.segment)
        hurry = 2 * c.steps >= c.budget or share < _RESERVE
        c.forced = hurry and not c.unconverged and step * share < left
        if c.forced:
            step = left / max(share, 1)
        count = np.ceil(left / step - 1e-9)
        n = c.count + 1
        c.sigma[n] = end if count <= 1 else c.position + left / count
        c.origin[n], c.begin[n] = origin, c.count - (c.steps - c.start)
        before, after = c.position**c.power, c.sigma[n] ** c.power
        if count <= 1:
            after = length
        elif shared and after > before * (1 + 1e-9):
            after = on_lattice(after, after - before)
            c.sigma[n] = after ** (1 / c.power)
        c.time, c.span = origin + after, c.sigma[n] / (c.sigma[n] - c.position)
        # An error δ made over a step τ is δ (τ/t)^(1-α) after a time t.
        c.persistence = min((after - before) / max(ahead - before, 1e-300), 1.0) ** (1 - c.alpha)


@compiled
def _local_error(c: Any, correction: float) -> float:
    """Milne's estimate, from the distance between the step's solution and its predictor."""
    n, known = c.count + 1, c.steps - c.start
    step = c.sigma[n] - c.position
    if known > c.degree:
        return correction * step / (c.sigma[n] - c.sigma[n - c.degree - 1])
    if known == c.degree:
        return correction * step / c.sigma[n]
    # The predictor has a degree less than the step.
    return correction * min(correction, 1.0) ** (1 / (known + 1)) / (known + 1)


@compiled
def _advance(c: Any, times: np.ndarray, edges: np.ndarray) -> None:
    """Move to the end of an accepted step, past any snapshots, and into the next segment."""
    n = c.count + 1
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


@compiled
def accept_or_reject(
    controllers: np.ndarray,
    correction: np.ndarray,
    converged: np.ndarray,
    times: np.ndarray,
    edges: np.ndarray,
    accepted: np.ndarray,
) -> None:
    """Decide on each step by the error norm of its correction, and size the next."""
    for b in range(len(controllers)):
        c = controllers[b]
        accepted[b], c.passed = False, 0
        if c.status != RUNNING:
            continue
        step, order = c.sigma[c.count + 1] - c.position, min(c.steps - c.start + 1, c.degree)
        # In a wave, only the iteration's errors grow: those of the step leave ∂u/∂t alone.
        error, c.attempts = _local_error(c, correction[b]) * min(c.persistence, 1.0), c.attempts + 1
        if not (converged[b] and error < math.inf):
            c.step, c.unconverged = step * _AFTER_NO_CONVERGENCE, True
        else:
            factor = _SAFETY * (c.tolerance / max(error, 1e-300)) ** (1 / (order + 1))
            accepted[b] = error <= _REJECT_ABOVE * c.tolerance or c.forced
            # Variable-step BDF is stable only below a ratio of steps that falls with its order.
            c.step = step * min(
                max(factor, _MOST_SHRINKING), 1.0 if c.unconverged else 2 - c.degree / 8
            )
            tighter, looser = max(c.iteration_factor / 2, 0.01), min(c.iteration_factor * 1.2, 1.0)
            c.iteration_factor, c.unconverged = tighter if factor < _SAFETY else looser, False
        if accepted[b]:
            c.forced_error += error if c.forced else 0.0
            _advance(c, times, edges)
        if c.snapshot == len(times):
            c.status = FINISHED
        elif c.step < _SHORTEST * c.position or c.step**c.power < 1e-200:
            c.status = BROKE_DOWN
        elif c.steps >= c.budget or c.attempts > 2 * c.budget + 50:
            c.status = TOO_MANY_STEPS
