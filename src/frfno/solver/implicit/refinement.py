"""Meeting a tolerance by implicit steps: finer and finer passes, until two agree at every snapshot.

Controlling each step's error is not enough, as errors can add up or be amplified.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from frfno.equations.walls import WallData
from frfno.runtime.devices import upload
from frfno.solver.chunks import in_chunks
from frfno.solver.forcing import ROUNDING
from frfno.solver.implicit import controller, pilot
from frfno.solver.implicit.controller import Schedule
from frfno.solver.implicit.linearisation import pace
from frfno.solver.implicit.march import March, Pass, Task
from frfno.solver.implicit.survey import CELLS, Survey, changes, sensitivity, values
from frfno.solver.implicit.sweeps import norms
from frfno.solver.implicit.tape import Tape
from frfno.solver.report import UnstableError
from frfno.solver.solution import (
    NOISE,
    TIGHTEST_SINGLE,
    Request,
    Solution,
    gradient_tolerance,
)

# The order of convergence that two passes are trusted to have; a third measures it.
_ASSUMED_ORDER, _ORDERS = 1.6, (3.0, 2.5, 2.0, 1.6, 1.0, 0.5)
# A pass's steps over those of the last. Too like a pass says nothing of the error, and too long a
# leap rests on an order that has not been seen.
_LEAST_REFINEMENT, _USUAL_REFINEMENT, _MOST_REFINEMENT = 1.3, 1.6, 3.0
_MOST_SINGLE_STEPS, _MOST_SINGLE_CONTRAST = 400, 1e3  # beyond which float32's rounding shows
# For a gradient: the share of its time scale that a step may take of a forcing which the error
# control cannot see; the gap, in tolerances, below which u is at rest and has not shaped the mesh;
# and the most e-folds or radians of a small change that are then followed.
_UNSEEN_FORCING, _AT_REST, _MOST_TURNS = 0.2, 1e-3, 40
_BARE = 12  # steps to a level; a u that needs more has shaped the mesh, even if it then settles
_UNSEEN_JUMP = 2.5  # times the steps, for the response to a jump in such a forcing
_FEW_STEPS = 32  # in which errors neither pile up nor grow much, for a pass that is taken on trust
# For a pilot or a check. On their coarse grids a front can be unstable that is not on the fine one.
_FEW_PASSES = 3
_MOST_BREAKDOWNS = 5  # passes that stop at different times, before that is taken for a blow-up

Passes = dict[int, list[tuple[float, int, torch.Tensor]]]  # each sample's levels, steps and results


def task_for(request: Request, tapes: dict[int, Tape] | None = None) -> Task:
    """What drives the solve is surveyed for its jumps and its time scales."""
    problem, times, max_steps = request.problem, request.times, request.max_steps
    end, forcing = float(times[-1]), request.forcing
    times, jumps, scales, driven = (
        times / end,
        np.array(request.breakpoints, float) / end,
        np.empty(0),
        None,
    )
    jumps, fineness = jumps[jumps < 1], 1.0
    if forcing is not None:
        nodes, key = math.prod(problem.grid.shape), (end, *jumps)
        if key not in forcing.surveys:
            varies = bool(forcing.function)
            forcing.surveys[key] = (
                Survey(values(forcing), varies, end, jumps, max_steps // 40),
                nodes,
            )
        survey, then = forcing.surveys[key]
        jumps, scales = survey.jumps, survey.scales
        driven = np.broadcast_to(survey.size * (nodes / then) ** 0.5, problem.u0.shape[:2])
        if tapes is not None and forcing.function and forcing.tracked:
            survey = Survey(sensitivity(forcing), True, end, jumps, most=max_steps // 40)
            fineness = _UNSEEN_JUMP if len(survey.jumps) > len(jumps) else 1
            jumps, scales = survey.jumps, np.minimum(scales, _UNSEEN_FORCING * survey.scales)
    if problem.is_timed():
        if isinstance(data := problem.grid.data, WallData):
            sharp = np.array(data.sharp_times(2 * end / CELLS)) / end
            jumps = np.concatenate([jumps, sharp[(sharp > 0) & (sharp < 1)]])
        survey = Survey(changes(problem, end), True, end, jumps, most=max_steps // 40)
        jumps, scales = (
            survey.jumps,
            np.minimum(scales, survey.scales) if len(scales) else survey.scales,
        )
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
    return Task(
        problem,
        schedule,
        request.ends,
        request.tol,
        max_steps,
        forcing,
        driven,
        tapes,
        fineness,
        request.checked,
        request.floor,
    )


@dataclass
class _Sequence:
    """Where one sample stands in its series of passes.

    Args:
        stored_level: That of the last pass that finished, which the solution holds; or 0.
        stride: How many times finer that pass was than the one before.
        gap: How far apart their results were.
        finished: How many passes have.
        breakdowns: The times at which passes could not go on.
    """

    sample: int
    level: float
    double: bool
    smallest: np.ndarray
    spectral: bool
    stored_level: float = 0.0
    stride: float = 0.0
    gap: float = 0.0
    finished: int = 0
    breakdowns: tuple[float, ...] = ()


def solve(task: Task, samples: np.ndarray, solution: Solution) -> None:
    """Solve these samples into `solution`, after a pilot on a coarse grid where that pays."""
    problem, forcing = task.problem, task.forcing
    samples = samples[problem.memory().order[samples].argsort(kind="stable")]  # like steps
    threads, forecasts = forcing is None or not forcing.function, {}
    if task.tapes is None and task.checked and (grid := pilot.grid_for(problem)) is not None:
        passes: Passes = {b: [] for b in samples.tolist()}
        with suppress(ValueError):  # it blows up there, or the region is lost
            coarse, tol = problem.regridded(grid), task.tol
            driving = None if forcing is None else forcing.on(coarse)
            trial = replace(task, problem=coarse, forcing=driving)
            found = Solution.pending(Request(coarse, task.schedule.times, tol, 0, task.ends))
            work = partial(refine, trial, solution=found, level=_first_level(task), passes=passes)
            in_chunks(coarse, samples, work, threads=threads)
            for b in samples[found.error[samples] <= tol].tolist():
                forecasts[b] = pilot.forecast(coarse, passes[b], found, b, task.tol)
    work = partial(refine, task, solution=solution, level=_first_level(task), forecasts=forecasts)
    in_chunks(problem, samples, work, threads=threads)


def _first_level(task: Task) -> float:
    level = min(
        max((1e-3 / task.tol) ** 0.25, 0.8 if task.checked else 1.2), max(task.max_steps / 40, 0.3)
    )
    return level * task.fineness


def refine(
    task: Task,
    samples: np.ndarray,
    solution: Solution,
    level: float,
    forecasts: Mapping[int, pilot.Forecast] = {},
    passes: Passes | None = None,
) -> None:
    """Take passes from this level, or the one forecast, and note them in any `passes`."""
    unknown = np.full(task.problem.u0.shape[1], np.inf)
    spectral = task.problem.spectral_term() is not None
    waiting = [
        _Sequence(
            sample,
            forecasts[sample].level if sample in forecasts else level,
            double,
            unknown,
            spectral,
        )
        for sample, double in zip(
            samples.tolist(), _needs_double(task, samples).tolist(), strict=True
        )
    ]
    while waiting:
        double, spectral = kind = waiting[0].double, waiting[0].spectral
        group = [sequence for sequence in waiting if (sequence.double, sequence.spectral) == kind]
        waiting = [sequence for sequence in waiting if (sequence.double, sequence.spectral) != kind]
        # A first pass leaves room for a finer one to check it.
        columns = [
            (s.sample, s.level, task.max_steps // (1 if s.stored_level else 2), s.smallest)
            for s in group
        ]
        chosen, levels, budgets, smallest = map(np.array, zip(*columns, strict=True))
        dtype = torch.float64 if double else torch.float32
        result = March(task, chosen, levels, budgets, smallest, dtype, spectral).run()
        u = result.u.to(solution.u.dtype)
        finished = (result.controllers["status"] == controller.FINISHED) & (
            result.peak.max(1) < torch.finfo(u.dtype).max
        )
        index, done = upload(chosen, u.device), upload(finished.nonzero()[0], u.device)
        apart = norms((u - solution.u[:, index]).flatten(0, 1)).reshape(result.size.shape)
        solution.u[:, index[done]] = u[:, done]
        for j, sequence in enumerate(group):
            if finished[j]:
                if task.tapes is not None:
                    task.tapes[sequence.sample] = result.tapes[j]
                b, steps = sequence.sample, int(result.controllers["steps"][j])
                expected = math.inf if task.checked or steps > _FEW_STEPS else 0.0
                if passes is not None:
                    own = sequence.level, steps, u[:, j]
                    passes[b] = [*passes[b], own] if sequence.stored_level else [own]
                if b in forecasts and not sequence.stored_level:
                    one = task.problem[b : b + 1]
                    expected, in_space = forecasts[b].errors(one, u[:, j, None], steps, task.tol)
                    solution.in_space.update({} if math.isnan(in_space) else {b: in_space})
                again = _estimate_error(task, sequence, result, j, apart[:, j], solution, expected)
                sequence.finished += 1
                if passes is not None or not task.checked:
                    again &= sequence.finished < _FEW_PASSES
            else:
                again = _recover(task, sequence, result, j)
            if again:
                waiting.append(sequence)


def _estimate_error(
    task: Task,
    sequence: _Sequence,
    result: Pass,
    j: int,
    apart: np.ndarray,
    solution: Solution,
    expected: float,
) -> bool:
    """Estimate the error of a pass, and say whether another must follow.

    A first pass has only what was `expected` of it.
    """
    c, peak, tol = result.controllers[j], result.peak[j], task.tol
    steps, before = int(c["steps"]), int(solution.steps[sequence.sample])
    rounding = NOISE * float(torch.finfo(result.u.dtype).eps) * peak.max() / tol
    size = np.maximum(result.size[:, j], task.floor * peak)
    drowned = not sequence.double and bool(((size < rounding) & (result.size[:, j] > 0)).any())
    size = np.maximum(size, rounding + 1e-300)
    lacking = 0.0
    error = max(expected, float(c["forced_error"])) if expected <= tol else math.inf
    ratio = (_USUAL_REFINEMENT if expected < math.inf else 2.0) * (c["forced_error"] < 1)
    if sequence.stored_level:
        error, gap = math.inf, float((apart / size).max())
        stride = min(sequence.level / sequence.stored_level, max(steps / before, _LEAST_REFINEMENT))
        if steps > before or gap > 0:
            error = max(
                _richardson(gap, stride, sequence.gap, sequence.stride), float(c["forced_error"])
            )
        sequence.stride, sequence.gap = stride, gap
        ratio = min(
            max((2 * error / tol) ** (1 / c["degree"]), _USUAL_REFINEMENT),
            _MOST_REFINEMENT,
            0.9 * task.max_steps / steps,
        )
        if task.tapes is not None and gap < _AT_REST * tol and steps < _BARE * sequence.level:
            lacking = min(_steps_for_a_change(task, sequence.sample), task.max_steps / 2) / steps
            ratio = max(ratio, lacking)
    solution.error[sequence.sample], solution.steps[sequence.sample] = error, steps
    sequence.stored_level, sequence.level = (
        sequence.level,
        sequence.level * max(ratio, _LEAST_REFINEMENT),
    )
    sequence.smallest = np.where(result.size[:, j] > 0, size, np.inf).min(0)
    sequence.double = sequence.double or drowned or steps * ratio > _MOST_SINGLE_STEPS
    return (error > tol or drowned or lacking > _LEAST_REFINEMENT) and ratio >= _LEAST_REFINEMENT


def _steps_for_a_change(task: Task, sample: int) -> float:
    """Those that a small change of u would need, at third order."""
    one = task.problem[sample : sample + 1]
    with np.errstate(over="ignore"):
        turns = min(
            float((pace(one) ** (1 / one.memory().order))[0]) * task.ends[sample], _MOST_TURNS
        )
    return turns * (turns / gradient_tolerance(task.tol)) ** (1 / 3)


def _recover(task: Task, sequence: _Sequence, result: Pass, j: int) -> bool:
    """After a pass that did not finish: raise, or say whether another is worth trying."""
    c = result.controllers[j]
    if sequence.spectral:  # a front has formed, so begin again with the stencils
        sequence.spectral, sequence.stored_level, sequence.stride = False, 0.0, 0.0
        return True
    if not sequence.double:
        sequence.double = True
        return True
    if c["status"] == controller.TOO_MANY_STEPS and sequence.stored_level:
        return False
    times = sequence.breakdowns = (*sequence.breakdowns, float(c["time"]))
    # Coarse steps can blow up by themselves, or sooner than the solution does.
    certain = len(times) > 1 and abs(times[-1] - times[-2]) < min(1 - times[-1], 0.03 * times[-1])
    if c["status"] == controller.FINISHED or (
        len(times) > 1 and c["status"] == controller.TOO_MANY_STEPS
    ):
        certain = True
    if certain or len(times) == _MOST_BREAKDOWNS or c["steps"] > task.max_steps / 4:
        raise _failure(task, sequence.sample, result, j)
    sequence.level *= 2
    return True


def _richardson(apart: float, ratio: float, earlier_apart: float, earlier_ratio: float) -> float:
    """The error of a pass that lies `apart` from one with `ratio` times fewer steps."""
    order = _ASSUMED_ORDER
    for order in _ORDERS if earlier_ratio else ():
        if apart <= earlier_apart * (1 - ratio**-order) / (earlier_ratio**order - 1):
            break
    return apart / min(ratio**order - 1, 12)


def _needs_double(task: Task, samples: np.ndarray) -> np.ndarray:
    problem = task.problem[samples]
    # Finite differences in N magnify rounding, and so does their Jacobian's difference quotient.
    if task.tol < TIGHTEST_SINGLE or problem.u0.dtype == torch.float64 or problem.traits().reach:
        return np.ones(len(samples), bool)
    if (memory := problem.memory()).order.max() > 1 or memory.local is not None:
        return np.ones(len(samples), bool)  # rounding would turn into a rate, or swamp a weight
    nu, size = problem.nu.flatten(2), problem.u0.flatten(1).abs().amax(1)
    if task.driven is not None:
        size = torch.where(size > 0, size, torch.tensor(task.driven[samples].max(1)).to(size))
    extreme = (size.log10().abs() > 10) | (nu.amax(2) > _MOST_SINGLE_CONTRAST * nu.amin(2)).any(1)
    return extreme.cpu().numpy() | (
        np.abs(np.log10(task.ends[samples] * task.schedule.times[0])) > 12
    )


def _failure(task: Task, sample: int, result: Pass, j: int) -> UnstableError:
    c, part = result.controllers[j], task.problem[sample : sample + 1]
    orders, time = (
        f"(alpha={float(part.alpha):.4g}, s={float(part.s):.4g})",
        c["time"] * task.ends[sample],
    )
    first, peak = norms(part.grid.interior(part.u0).double()).max(), result.peak[j].max()
    if c["status"] == controller.FINISHED:
        reason = f"outgrows float32 before t = {time:.4g}: pass u0 as float64"
    elif c["status"] == controller.TOO_MANY_STEPS and peak < 1e6 * first:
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
