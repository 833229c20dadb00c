"""One pass through time for a batch, each sample with steps of its own."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.solver import clock
from frfno.solver.clock import Schedule
from frfno.solver.forcing import ROUNDING, Forcing
from frfno.solver.history import History
from frfno.solver.implicit import ImplicitStep

# A solution is measured against no less than this share of its largest size so far.
FLOOR = 1e-6
# Nor against less than this share of the way that it would go, at its pace, in the time so far.
_CROSSING = 0.03
_ITERATION_SHARE = 0.2  # of a step's tolerance


@dataclass(frozen=True)
class Task:
    """What all the passes of one solve share.

    Args:
        end: The time that the schedule counts as 1.
        driven: For each sample and component, the largest norm of the forcing.
    """

    problem: Problem
    schedule: Schedule
    end: float
    tol: float
    max_steps: int
    forcing: Forcing | None = None
    driven: np.ndarray | None = None


@dataclass(frozen=True)
class Pass:
    """The result of a pass. The arrays are per sample, and some per snapshot and component.

    Args:
        size: The norm against which to measure an error.
        peak: The largest norm that was met.
        clocks: As they stopped; see `clock`.
    """

    u: Float[Tensor, "time batch component *interior"]
    size: np.ndarray
    peak: np.ndarray
    clocks: np.ndarray


class March:
    """Solves some samples of a task, at a level of accuracy for each; see `clock`.

    Args:
        smallest: The least size that an earlier pass had at a snapshot, or infinity.
    """

    def __init__(
        self,
        task: Task,
        samples: np.ndarray,
        level: np.ndarray,
        budget: np.ndarray,
        smallest: np.ndarray,
        dtype: torch.dtype,
    ) -> None:
        self.task, self.samples, self.slots = task, samples, np.arange(len(samples))
        self.problem = problem = task.problem[samples].to(task.problem.u0.device, dtype)
        self.u = problem.grid.interior(problem.u0).contiguous()
        alpha = problem.alpha.double().cpu().numpy()
        self.step = ImplicitStep(problem, self.u)
        # A higher degree pays on smooth solutions, but not at fronts, nor under a long memory.
        smooth = not self.step.linearisation.probes
        degree = 3 + (alpha > 0.5) * (smooth or task.tol < 2e-5)
        self.clocks, self.unit = clock.new_clocks(alpha, level, budget, degree), task.end**-alpha
        self.noise, self.largest = 30 * torch.finfo(dtype).eps, torch.finfo(dtype).max ** 0.45
        folding = min(1e-5, max(self.clocks["tolerance"].min() / 10, self.noise / 30))
        self.history = History(self.u.flatten(1), folding)
        self.norms = self.step.passes.norms
        self.norm = self.recent = self.peak = self.norms(self.u)
        self.least, self.slack = np.zeros((2, *self.norm.shape))
        if task.driven is not None:
            # What the forcing can build, so that its faint onset is not resolved for nothing.
            damping = problem.mean_nu().double().cpu().numpy() * self.step.diffusion.lowest
            self.least += 1e-3 * task.driven[samples] / (self.unit[:, None] + damping)
        self.least, self.smallest = np.minimum(self.least, smallest), smallest
        times = len(task.schedule.times)
        self.result = Pass(
            self.u.new_full((times, *self.u.shape), torch.nan),
            np.zeros((times, *self.norm.shape)),
            self.peak.copy(),
            self.clocks.copy(),
        )

    def run(self) -> Pass:
        self._choose_first_step()
        while True:
            running = self.clocks["status"] == clock.RUNNING
            if 4 * running.sum() <= 3 * len(running):
                self.result.clocks[self.slots], self.result.peak[self.slots] = (
                    self.clocks,
                    self.peak,
                )
                if not running.any():
                    return self.result
                self._keep(running.nonzero()[0])
            else:
                self._try_step(running)

    def _choose_first_step(self) -> None:
        size = self._size(self.norm)
        slope = self.norms(
            self.step.source(self.u) - self.step.sweeps.nu * self.step.diffusion(self.u)
        )
        rate = np.nan_to_num(np.divide(slope, size, out=np.zeros_like(size), where=size > 0).max(1))
        growth = np.maximum(self.step.linearise(self.u, self.unit, size), 0)
        clock.first_step(
            self.clocks, rate / self.unit, growth / self.unit, self.task.schedule.times[0]
        )

    def _size(self, norm: np.ndarray) -> np.ndarray:
        """What a step's errors are measured against, for each sample and component."""
        size = np.maximum(np.maximum(norm, self.least), max(FLOOR, self.noise) * self.peak)
        if size.shape[1] == 1:
            return size
        return np.maximum(size, np.minimum(1e-3 * size.max(1, keepdims=True), self.smallest))

    def _try_step(self, running: np.ndarray) -> None:
        clocks, plan, shape = self.clocks, self.task.schedule, self.u.shape
        clock.plan(clocks, plan.times, plan.edges, plan.scales)
        ahead, known, weight = self.history.step(clocks, self.unit)
        ahead, known = ahead.view(shape), known.view(shape)
        if self.task.forcing is not None:
            known = known - self._forcing()
        guess, pace = self.u + ahead, self.norms(ahead)
        size = self._size(np.maximum(self.recent, pace))
        growth = self.step.linearise(guess, weight, size)
        # While the reaction can amplify, an error made early or in a short step does not fade.
        clocks["influence"][growth > self.unit] = 1
        # A step that outlasts the growth would damp a small unstable mode unseen. So there the
        # change of u is resolved, however small it is.
        allowed = np.minimum(_ITERATION_SHARE * clocks["tolerance"] / clocks["influence"], 3e-3)
        allowed *= clocks["care"]
        if (wary := 2 * growth > weight).any():
            way = 3 * pace * clocks["span"][:, None]
            finer = np.maximum(way, 3 * self.noise * size / clocks["tolerance"][:, None])
            size = np.where(wary[:, None] & (pace > 0), np.minimum(size, finer), size)
            allowed[wary] /= 4
        allowed = np.maximum(allowed, self.noise / 10)
        correction, solved = self.step.solve(guess, known, weight, size, allowed, running)

        increment = ahead + correction
        u = self.u + increment
        norm, distance = self.norms(u), self.norms(correction)
        if not size.all():  # from rest, a first try shows what size to expect
            self.least = np.where((size == 0) & solved[:, None], norm / 10, self.least)
        # What the last steps' iterations left in the guess would not shrink with this step.
        distance = np.maximum(distance - 2 * self.slack, distance / 8)
        size = np.where(wary[:, None], size, self._size(np.maximum(norm, size)))
        error = np.divide(distance, size, out=distance * 0, where=size > 0).max(1)
        accepted = np.empty(len(clocks), bool)
        clock.judge(clocks, error, solved, plan.times, plan.edges, accepted)
        if not accepted.any():
            return
        self.slack[accepted] = np.maximum(self.slack / 2, allowed[:, None] * size)[accepted]
        self.history.push(clocks, accepted, increment.flatten(1))
        if not accepted.all():
            u[~accepted], norm[~accepted] = self.u[~accepted], self.norm[~accepted]
        self.u, self.norm, self.peak = u, norm, np.maximum(self.peak, norm)
        self.recent = np.maximum(
            norm, self.recent * (1 - accepted[:, None] / (8 * clocks["level"][:, None]))
        )
        clocks["status"][norm.max(1) > self.largest] = clock.COLLAPSED
        for b in clocks["passed"].nonzero()[0].tolist():
            self._record(b, increment)
        self.history.make_room(clocks)

    def _forcing(self) -> State:
        """At a jump, a step that ends there sees the value before it, and the next that after."""
        assert self.task.forcing is not None
        edges = self.task.schedule.edges
        segment = np.minimum(self.clocks["segment"], len(edges) - 2)
        after, before = edges[segment] * (1 + ROUNDING), edges[segment + 1] * (1 - ROUNDING)
        times = np.clip(self.clocks["time"], after, before) * self.task.end
        return self.problem.grid.interior(self.task.forcing.at(times, self.samples)).to(
            self.u.dtype
        )

    def _record(self, b: int, increment: State) -> None:
        """Store the snapshots that a sample's last step has passed."""
        c = self.clocks[b]
        passed = slice(c["snapshot"] - c["passed"], c["snapshot"])
        change = self.history.between(self.clocks, b, self.task.schedule.times[passed])
        self.result.u[passed, self.slots[b]] = u = self.u[b] + change.view(-1, *self.u.shape[1:])
        way = np.minimum(self.norms(increment[b : b + 1]) * c["span"] / c["power"], self.peak[b])
        self.result.size[passed, self.slots[b]] = np.maximum(self.norms(u), _CROSSING * way)

    def _keep(self, kept: np.ndarray) -> None:
        """Go on with only these samples."""
        for name in (
            "problem",
            "u",
            "samples",
            "slots",
            "clocks",
            "unit",
            "norm",
            "peak",
            "least",
            "smallest",
            "recent",
            "slack",
        ):
            setattr(self, name, getattr(self, name)[kept])
        self.history.keep(kept)
        earlier, self.step = self.step, ImplicitStep(self.problem, self.u)
        self.step.progress = earlier.progress[kept]
        self.step.linearisation = earlier.linearisation
