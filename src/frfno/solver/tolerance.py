"""Meeting a tolerance by implicit steps: finer and finer passes, until two agree at every snapshot.

Controlling each step's error is not enough, as errors can add up or be amplified.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from frfno.numerics.devices import upload
from frfno.solver import clock
from frfno.solver.clock import Schedule
from frfno.solver.forcing import ROUNDING, Forcing, Survey
from frfno.solver.gauge import FLOOR
from frfno.solver.march import March, Pass, Task
from frfno.solver.report import UnstableError
from frfno.solver.solution import TIGHTEST_SINGLE, Request, Solution
from frfno.solver.sweeps import norms
from frfno.solver.tape import Tape

# The order of convergence that two passes are trusted to have; a third measures it.
_ASSUMED_ORDER, _ORDERS = 1.6, (3.0, 2.5, 2.0, 1.6, 1.0, 0.5)


def task_for(
    request: Request,
    forcing: Forcing | None,
    breakpoints: np.ndarray,
    tapes: dict[int, Tape] | None,
) -> Task:
    problem, times, max_steps = request.problem, request.times, request.max_steps
    end = float(times[-1])
    times, jumps, scales, driven = times / end, breakpoints / end, np.empty(0), None
    jumps = jumps[jumps < 1]
    if forcing is not None:
        survey = Survey(forcing, end, jumps, most=max_steps // 40)
        jumps, scales = survey.jumps, survey.scales
        driven = np.broadcast_to(survey.size, problem.u0.shape[:2])
    edges = [0.0]
    for jump in np.sort(jumps).tolist():
        near = np.abs(times - jump) <= 4 * ROUNDING * jump
        jump = float(times[near][-1]) if near.any() else jump
        if edges[-1] * (1 + 8 * ROUNDING) < jump < 1:
            edges.append(jump)
    if len(edges) > max_steps // 4:
        raise ValueError(
            f"max_steps={max_steps} is too few for {len(edges) - 1} breakpoints: give at least "
            f"{4 * len(edges)}"
        )
    schedule = Schedule(times, np.array([*edges, 1.0]), scales)
    return Task(problem, schedule, request.ends, request.tol, max_steps, forcing, driven, tapes)


@dataclass
class _Search:
    """Where one sample stands in its series of passes.

    Args:
        held: The level of the last pass that finished, which the solution holds; 0 if none has.
        stride: How many times finer that pass was than the one before.
        gap: How far apart their results were.
        collapses: The times at which passes could not go on.
    """

    sample: int
    level: float
    double: bool
    smallest: np.ndarray
    spectral: bool
    held: float = 0.0
    stride: float = 0.0
    gap: float = 0.0
    collapses: tuple[float, ...] = ()


def refine(task: Task, samples: np.ndarray, solution: Solution) -> None:
    """Solve these samples into `solution`."""
    level = min(max((1e-3 / task.tol) ** 0.25, 0.8), max(task.max_steps / 40, 0.3))
    unknown = np.full(task.problem.u0.shape[1], np.inf)
    spectral = task.problem.spectral_term() is not None
    waiting = [
        _Search(sample, level, double, unknown, spectral)
        for sample, double in zip(
            samples.tolist(), _needs_double(task, samples).tolist(), strict=True
        )
    ]
    while waiting:
        double, spectral = kind = waiting[0].double, waiting[0].spectral
        group = [search for search in waiting if (search.double, search.spectral) == kind]
        waiting = [search for search in waiting if (search.double, search.spectral) != kind]
        # A first pass leaves room for a finer one to check it.
        columns = [
            (s.sample, s.level, task.max_steps // (1 if s.held else 2), s.smallest) for s in group
        ]
        chosen, levels, budgets, smallest = map(np.array, zip(*columns, strict=True))
        dtype = torch.float64 if double else torch.float32
        result = March(task, chosen, levels, budgets, smallest, dtype, spectral).run()
        u = result.u.to(solution.u.dtype)
        finished = (result.clocks["status"] == clock.FINISHED) & (
            result.peak.max(1) < torch.finfo(u.dtype).max
        )
        index, done = upload(chosen, u.device), upload(finished.nonzero()[0], u.device)
        apart = norms((u - solution.u[:, index]).flatten(0, 1)).reshape(result.size.shape)
        solution.u[:, index[done]] = u[:, done]
        for j, search in enumerate(group):
            if finished[j]:
                if task.tapes is not None:
                    task.tapes[search.sample] = result.tapes[j]
                again = _weigh(task, search, result, j, apart[:, j], solution)
            else:
                again = _recover(task, search, result, j)
            if again:
                waiting.append(search)


def _weigh(
    task: Task, search: _Search, result: Pass, j: int, apart: np.ndarray, solution: Solution
) -> bool:
    """Estimate the error of a pass, and say whether another must follow."""
    c, peak, tol = result.clocks[j], result.peak[j], task.tol
    steps, before = int(c["steps"]), int(solution.steps[search.sample])
    rounding = 30 * float(torch.finfo(result.u.dtype).eps) * peak.max() / tol
    size = np.maximum(result.size[:, j], FLOOR * peak)
    drowned = not search.double and bool(((size < rounding) & (result.size[:, j] > 0)).any())
    size = np.maximum(size, rounding + 1e-300)
    error, ratio = math.inf, 2.0 if c["excess"] < 1 else 0.0
    if search.held:
        gap = float((apart / size).max())
        stride = min(search.level / search.held, max(steps / before, 1.3))
        if steps > before or gap > 0:
            error = max(_estimate(gap, stride, search.gap, search.stride), float(c["excess"]))
        search.stride, search.gap = stride, gap
        ratio = min(
            max((2 * error / tol) ** (1 / c["degree"]), 1.6), 3.0, 0.9 * task.max_steps / steps
        )
    solution.error[search.sample], solution.steps[search.sample] = error, steps
    search.held, search.level = search.level, search.level * max(ratio, 1.3)
    search.smallest = np.where(result.size[:, j] > 0, size, np.inf).min(0)
    search.double = search.double or drowned or steps * ratio > 400
    return (error > tol or drowned) and ratio >= 1.3


def _recover(task: Task, search: _Search, result: Pass, j: int) -> bool:
    """After a pass that did not finish: raise, or say whether another is worth trying."""
    c = result.clocks[j]
    if search.spectral:  # a front has formed, so begin again with the stencils
        search.spectral, search.held, search.stride = False, 0.0, 0.0
        return True
    if not search.double:
        search.double = True
        return True
    if c["status"] == clock.EXHAUSTED and search.held:
        return False
    times = search.collapses = (*search.collapses, float(c["time"]))
    # Coarse steps can blow up by themselves, or sooner than the solution does.
    certain = len(times) > 1 and abs(times[-1] - times[-2]) < min(1 - times[-1], 0.03 * times[-1])
    if c["status"] == clock.FINISHED or (len(times) > 1 and c["status"] == clock.EXHAUSTED):
        certain = True
    if certain or len(times) == 5 or c["steps"] > task.max_steps / 4:
        raise _failure(task, search.sample, result, j)
    search.level *= 2
    return True


def _estimate(apart: float, ratio: float, earlier_apart: float, earlier_ratio: float) -> float:
    """The error of a pass that lies `apart` from one with `ratio` times fewer steps."""
    order = _ASSUMED_ORDER
    for order in _ORDERS if earlier_ratio else ():
        if apart <= earlier_apart * (1 - ratio**-order) / (earlier_ratio**order - 1):
            break
    return apart / min(ratio**order - 1, 12)


def _needs_double(task: Task, samples: np.ndarray) -> np.ndarray:
    problem = task.problem[samples]
    if task.tol < TIGHTEST_SINGLE or problem.u0.dtype == torch.float64:
        return np.ones(len(samples), bool)
    nu, size = problem.nu.flatten(2), problem.u0.flatten(1).abs().amax(1)
    if task.driven is not None:
        size = torch.where(size > 0, size, torch.tensor(task.driven[samples].max(1)).to(size))
    extreme = (size.log10().abs() > 10) | (nu.amax(2) > 1e3 * nu.amin(2)).any(1)
    return extreme.cpu().numpy() | (
        np.abs(np.log10(task.ends[samples] * task.schedule.times[0])) > 12
    )


def _failure(task: Task, sample: int, result: Pass, j: int) -> UnstableError:
    c, part = result.clocks[j], task.problem[sample : sample + 1]
    orders, time = (
        f"(alpha={float(part.alpha):.4g}, s={float(part.s):.4g})",
        c["time"] * task.ends[sample],
    )
    first, peak = norms(part.grid.interior(part.u0).double()).max(), result.peak[j].max()
    if c["status"] == clock.FINISHED:
        reason = f"outgrows float32 before t = {time:.4g}: pass u0 as float64"
    elif c["status"] == clock.EXHAUSTED and peak < 1e6 * first:
        reason = (
            f"got only to t = {time:.4g} within max_steps={task.max_steps}, as longer steps "
            "could not be solved: raise max_steps, or check that the solution stays bounded"
        )
    elif peak > 10 * first:
        grown = f", having grown {peak / first:.2g} times" if first else ""
        reason = f"blows up at t = {time:.4g}{grown}: choose a shorter horizon, or a smaller u0"
    else:
        reason = (
            f"cannot be continued past t = {time:.4g}, however short the step: it blows up there, "
            "or leaves the values at which the nonlinear term is finite; choose a shorter horizon"
        )
    return UnstableError(f"{orders} {reason}", sample)
