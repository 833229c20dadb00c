"""One pass through time for a batch, each sample with steps of its own."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics.devices import upload
from frfno.numerics.spectra import RESOLVED
from frfno.solver import clock, gauge
from frfno.solver.clock import Schedule
from frfno.solver.forcing import ROUNDING, Forcing
from frfno.solver.history import History
from frfno.solver.implicit import ImplicitStep
from frfno.solver.tape import Tape

# At a snapshot, u is measured against no less than this share of the way that it would go, at its
# pace, in the time so far.
_CROSSING = 0.03


@dataclass(frozen=True)
class Task:
    """What all the passes of one solve share.

    Args:
        ends: For each sample, the time that the schedule counts as 1.
        driven: For each sample and component, the largest norm of the forcing.
        tapes: If given, it is filled with the last pass of each sample, for gradients.
    """

    problem: Problem
    schedule: Schedule
    ends: np.ndarray
    tol: float
    max_steps: int
    forcing: Forcing | None = None
    driven: np.ndarray | None = None
    tapes: dict[int, Tape] | None = None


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
    tapes: list[Tape]


class March:
    """Solves some samples of a task, at a level of accuracy for each; see `clock`.

    Args:
        smallest: The least size that an earlier pass had at a snapshot, or infinity.
        spectral: Take N from the equation's `spectral_term`, and stop a sample at a front.
    """

    def __init__(
        self,
        task: Task,
        samples: np.ndarray,
        level: np.ndarray,
        budget: np.ndarray,
        smallest: np.ndarray,
        dtype: torch.dtype,
        spectral: bool,
    ) -> None:
        self.task, self.samples, self.slots = task, samples, np.arange(len(samples))
        self.problem = problem = task.problem[samples].to(task.problem.u0.device, dtype)
        self.u = problem.grid.interior(problem.u0).contiguous()
        alpha = problem.alpha.double().cpu().numpy()
        self.step = ImplicitStep(problem, self.u, spectral)
        # A higher degree pays on smooth solutions, but not at fronts, nor under a long memory.
        smooth = spectral or not self.step.linearisation.probes
        degree = 3 + (alpha > 0.5) * (smooth or task.tol < 2e-5)
        self.clocks, self.unit = (
            clock.new_clocks(alpha, level, budget, degree),
            task.ends[samples] ** -alpha,
        )
        self.noise, self.largest = 30 * torch.finfo(dtype).eps, torch.finfo(dtype).max ** 0.45
        folding = min(1e-5, max(self.clocks["tolerance"].min() / 10, self.noise / 30))
        self.history = History(self.u.flatten(1), folding)
        self.norms = self.step.passes.norms
        self.gauges = gauges = np.zeros(self.u.shape[:2], gauge.GAUGE)
        gauges["recent"] = gauges["peak"] = self.norms(self.u)
        gauges["smallest"] = smallest
        if task.driven is not None:
            # What the forcing can build, so that its faint onset is not resolved for nothing.
            damping = problem.mean_nu().double().cpu().numpy() * self.step.diffusion.lowest
            built = task.driven[samples] / (self.unit[:, None] + damping)
            gauges["least"] = np.minimum(1e-3 * built, smallest)
        times = len(task.schedule.times)
        self.result = Pass(
            self.u.new_full((times, *self.u.shape), torch.nan),
            np.zeros((times, *gauges.shape)),
            np.zeros(gauges.shape),
            self.clocks.copy(),
            [
                Tape(float(c["alpha"]), float(c["power"]), int(c["degree"]), spectral)
                for c in self.clocks
                if task.tapes is not None
            ],
        )

    def run(self) -> Pass:
        self._choose_first_step()
        while True:
            running = self.clocks["status"] == clock.RUNNING
            if 4 * np.count_nonzero(running) <= 3 * len(running):
                self.result.clocks[self.slots] = self.clocks
                self.result.peak[self.slots] = self.gauges["peak"]
                if not running.any():
                    return self.result
                self._keep(running.nonzero()[0])
            else:
                self._try_step(running)

    def _choose_first_step(self) -> None:
        size = self._size(self.gauges["recent"].copy())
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
        size = np.empty(norm.shape)
        gauge.sizes(self.gauges, norm, self.noise, size)
        return size

    def _try_step(self, running: np.ndarray) -> None:
        clocks, plan, shape = self.clocks, self.task.schedule, self.u.shape
        clock.plan(clocks, plan.times, plan.edges, plan.scales)
        ahead, known, weight = self.history.step(clocks, self.unit)
        ahead, known = ahead.view(shape), known.view(shape)
        if self.task.forcing is not None:
            known = known - self._forcing()
        guess, pace = self.u + ahead, self.norms(ahead)
        size, (allowed, error) = self._size(pace), np.empty((2, len(clocks)))
        growth = self.step.linearise(guess, weight, size)
        gauge.brace(clocks, pace, growth, weight, self.unit, self.noise, size, allowed)
        correction, solved = self.step.solve(guess, known, weight, size, allowed, running)

        increment = ahead + correction
        u, accepted = self.u + increment, np.empty(len(clocks), bool)
        norm, distance = self.step.passes.paired_norms(u, correction)
        gauge.measure(clocks, self.gauges, norm, distance, solved, size, error)
        clock.judge(clocks, error, solved, plan.times, plan.edges, accepted)
        count, passed, largest = gauge.note(clocks, self.gauges, accepted, norm, size, allowed)
        if not count:
            return
        self.history.push(clocks, accepted, increment.flatten(1))
        if count < len(clocks):
            refused = upload((~accepted).nonzero()[0], u.device)
            u[refused] = self.u[refused]
        self.u = u
        if largest > self.largest:
            clocks["status"][accepted & (norm.max(1) > self.largest)] = clock.COLLAPSED
        if self.step.term is not None:
            clocks["status"][accepted & (self.step.unresolved(u) >= RESOLVED)] = clock.COLLAPSED
        if passed:
            self._record(clocks["passed"].nonzero()[0], increment)
        for b in accepted.nonzero()[0].tolist() if self.result.tapes else ():
            self._tape(b)
        self.history.make_room(clocks)

    def _tape(self, b: int) -> None:
        tape, c = self.result.tapes[self.slots[b]], self.clocks[b]
        n = c["count"]
        tape.states.append(self.u[b])
        tape.nodes.append((c["sigma"][n], c["origin"][n], c["begin"][n] + c["steps"] - n))
        tape.snapshots += [len(tape)] * c["passed"]
        if self.task.forcing is not None:
            tape.forced_at.append(float(self.forced_at[b]))

    def _forcing(self) -> State:
        """At a jump, a step that ends there sees the value before it, and the next that after."""
        assert self.task.forcing is not None
        edges = self.task.schedule.edges
        segment = np.minimum(self.clocks["segment"], len(edges) - 2)
        after, before = edges[segment] * (1 + ROUNDING), edges[segment + 1] * (1 - ROUNDING)
        self.forced_at = np.clip(self.clocks["time"], after, before)
        times = self.forced_at * self.task.ends[self.samples]
        return self.problem.grid.interior(self.task.forcing.at(times, self.samples)).to(
            self.u.dtype
        )

    def _record(self, samples: np.ndarray, increment: State) -> None:
        """Store the snapshots that these samples' last steps have passed."""
        clocks, device = self.clocks[samples], self.u.device
        rows = samples.repeat(clocks["passed"])
        snapshots = np.concatenate(
            [np.arange(c["snapshot"] - c["passed"], c["snapshot"]) for c in clocks]
        )
        change = self.history.between(self.clocks, rows, self.task.schedule.times[snapshots])
        row, snapshot, slot = upload(np.array([rows, snapshots, self.slots[rows]]), device)
        self.result.u[snapshot, slot] = u = self.u[row] + change.view(-1, *self.u.shape[1:])
        norm, pace = self.step.passes.paired_norms(u, increment[row])
        way = pace * (self.clocks["span"] / self.clocks["power"])[rows, None]
        way = np.minimum(way, self.gauges["peak"][rows])
        self.result.size[snapshots, self.slots[rows]] = np.maximum(norm, _CROSSING * way)

    def _keep(self, kept: np.ndarray) -> None:
        """Go on with only these samples."""
        for name in ("problem", "samples", "slots", "clocks", "unit", "gauges"):
            setattr(self, name, getattr(self, name)[kept])
        self.u = self.u[upload(kept, self.u.device)]
        self.history.keep(kept)
        earlier, self.step = (
            self.step,
            ImplicitStep(self.problem, self.u, self.step.term is not None),
        )
        self.step.progress = earlier.progress[kept]
        self.step.linearisation = earlier.linearisation
