"""One pass through time for a batch, each sample with steps of its own."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.memory import mesh
from frfno.numerics.spectra import RESOLVED
from frfno.runtime.devices import download, upload
from frfno.solver.forcing import ROUNDING, Forcing
from frfno.solver.implicit import controller, error_norm
from frfno.solver.implicit.controller import Schedule
from frfno.solver.implicit.history import History
from frfno.solver.implicit.linearisation import must_stay_local
from frfno.solver.implicit.step import ImplicitStep
from frfno.solver.implicit.tape import Tape
from frfno.solver.solution import FLOOR, NOISE

# At a snapshot, u is measured against no less than this share of the way that it would go, at its
# pace, in the time so far.
_CROSSING = 0.03
_WAVELIKE = 1.5  # the order above which the steps go on following oscillations
_COMPACT_AT = 0.75  # the share still running at which the finished are dropped from the batch
_ONSET = 1e-3  # of what a forcing can build; its fainter onset is not resolved for nothing


@dataclass(frozen=True)
class Task:
    """What all the passes of one solve share.

    Args:
        ends: For each sample, the time that the schedule counts as 1.
        driven: For each sample and component, the largest norm of the forcing.
        tapes: If given, it is filled with the last pass of each sample, for gradients.
        fineness: A factor on the first pass's level.
        checked: As in `Request`, and so is `floor`.
    """

    problem: Problem
    schedule: Schedule
    ends: np.ndarray
    tol: float
    max_steps: int
    forcing: Forcing | None = None
    driven: np.ndarray | None = None
    tapes: dict[int, Tape] | None = None
    fineness: float = 1.0
    checked: bool = True
    floor: float = FLOOR


@dataclass(frozen=True)
class Pass:
    """The result of a pass. The arrays are per sample, and some per snapshot and component.

    Args:
        size: The norm against which to measure an error.
        peak: The largest norm that was met.
        controllers: As they stopped; see `controller`.
    """

    u: Float[Tensor, "time batch component *interior"]
    size: np.ndarray
    peak: np.ndarray
    controllers: np.ndarray
    tapes: list[Tape]


class March:
    """Solves some samples of a task, at a level of accuracy for each; see `controller`.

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
        memory, self.ends = problem.memory(), task.ends[samples]
        alpha = memory.order
        local = problem.grid.ndim < 3 and bool(must_stay_local(problem, self.ends).any())
        self.step = ImplicitStep(problem, self.u, spectral, local)
        # A higher degree pays on smooth solutions, but not at fronts, nor under a long memory.
        smooth = spectral or not self.step.linearisation.probes
        degree = 3 + (alpha > 0.5) * (smooth or task.tol < 2e-5)
        degree = np.where(alpha > _WAVELIKE, mesh.HIGHEST_DEGREE, degree)
        self.controllers = controller.new_controllers(memory, level, budget, degree)
        self.unit = memory.weights(self.ends)  # the memory's weight for a step over the whole solve
        self.noise, self.largest = NOISE * torch.finfo(dtype).eps, torch.finfo(dtype).max ** 0.45
        folding = min(1e-5, max(self.controllers["tolerance"].min() / 10, self.noise / 30))
        self.timed = problem.is_timed()
        rate = (
            None
            if problem.rate0 is None
            else problem.grid.free(problem.grid.interior(problem.rate0))
        )
        self.history = History(self.u, rate, memory, self.ends, folding)
        self.norms = self.step.passes.norms
        self.scales = scales = np.zeros(self.u.shape[:2], error_norm.SCALES)
        scales["recent"] = scales["peak"] = self.norms(self.u)
        scales["smallest"] = smallest
        if task.driven is not None:
            lowest = self.step.operator.eigenvalues.flatten(0, -3).amin(0)
            damping = download(problem.mean_nu() * lowest)[0]
            built = task.driven[samples] / (self.unit[:, None] + damping)
            scales["least"] = np.minimum(_ONSET * built, smallest)
        times = len(task.schedule.times)
        self.result = Pass(
            self.u.new_full((times, *self.u.shape), torch.nan),
            np.zeros((times, *scales.shape)),
            np.zeros(scales.shape),
            self.controllers.copy(),
            [
                Tape(float(c["power"]), int(c["degree"]), spectral)
                for c in self.controllers
                if task.tapes is not None
            ],
        )

    def run(self) -> Pass:
        self._choose_first_step()
        while True:
            running = self.controllers["status"] == controller.RUNNING
            if np.count_nonzero(running) <= _COMPACT_AT * len(running):
                self.result.controllers[self.slots] = self.controllers
                self.result.peak[self.slots] = self.scales["peak"]
                if not running.any():
                    return self.result
                self._keep(running.nonzero()[0])
            else:
                self._try_step(running)

    def _choose_first_step(self) -> None:
        if self.timed:
            self.step.set_time(ROUNDING * self.ends)
        size = self._size(self.scales["recent"].copy())
        slope = self.norms(self.step.source(self.u) - self.step.operator(self.u))
        rate = np.nan_to_num(np.divide(slope, size, out=np.zeros_like(size), where=size > 0).max(1))
        growth = np.maximum(self.step.linearise(self.u, self.unit, size), 0)
        controller.initial_step(
            self.controllers, rate / self.unit, growth / self.unit, self.task.schedule.times[0]
        )

    def _size(self, norm: np.ndarray) -> np.ndarray:
        """What a step's errors are measured against, for each sample and component."""
        size = np.empty(norm.shape)
        error_norm.error_scales(self.scales, norm, max(self.task.floor, self.noise), size)
        return size

    def _try_step(self, running: np.ndarray) -> None:
        controllers, plan = self.controllers, self.task.schedule
        shared = self.task.forcing is not None and self.task.forcing.function is not None
        controller.propose_steps(controllers, plan.times, plan.edges, plan.scales, shared)
        times = self._times() if self.task.forcing is not None or self.timed else None
        ahead, known, weight, self.step.excess = self.history.step(controllers, times)
        if times is not None:
            ahead, known = self._driven(times, ahead, known)
        guess, pace = self.u + ahead, self.norms(ahead)
        size, (allowed, error) = self._size(pace), np.empty((2, len(controllers)))
        growth = self.step.linearise(guess, weight, size)
        error_norm.iteration_tolerance(
            controllers, pace, growth, weight, self.unit, self.noise, size, allowed
        )
        correction, solved = self.step.solve(guess, known, weight, size, allowed, running)

        increment = ahead + correction
        u, accepted = self.u + increment, np.empty(len(controllers), bool)
        norm, distance = self.step.passes.paired_norms(u, correction)
        error_norm.correction_norm(controllers, self.scales, norm, distance, solved, size, error)
        controller.accept_or_reject(controllers, error, solved, plan.times, plan.edges, accepted)
        count, passed, largest = error_norm.update_scales(
            controllers, self.scales, accepted, norm, size, allowed
        )
        if not count:
            return
        self.history.push(controllers, accepted, increment.flatten(1), correction)
        if count < len(controllers):
            refused = upload((~accepted).nonzero()[0], u.device)
            u[refused] = self.u[refused]
        self.u = u
        if largest > self.largest:
            self._stop(accepted & (norm.max(1) > self.largest))
        if self.step.term is not None:
            self._stop(accepted & (self.step.unresolved(u) >= RESOLVED))
        if passed:
            self._record(controllers["passed"].nonzero()[0], increment)
        for b in accepted.nonzero()[0].tolist() if self.result.tapes else ():
            self._tape(b)
        self.history.make_room(controllers)

    def _stop(self, samples: np.ndarray) -> None:
        self.controllers["status"][samples] = controller.BROKE_DOWN

    def _tape(self, b: int) -> None:
        tape, c = self.result.tapes[self.slots[b]], self.controllers[b]
        n = c["count"]
        tape.states.append(self.u[b])
        tape.nodes.append((c["sigma"][n], c["origin"][n], c["begin"][n] + c["steps"] - n))
        tape.snapshots += [len(tape)] * c["passed"]
        if self.task.forcing is not None or self.timed:
            tape.forced_at.append(float(self.forced_at[b]))

    def _times(self) -> np.ndarray:
        """When the step being tried reads what varies.

        At a jump, a step that ends there sees the value before it, and the next that after.
        """
        edges = self.task.schedule.edges
        segment = np.minimum(self.controllers["segment"], len(edges) - 2)
        after, before = edges[segment] * (1 + ROUNDING), edges[segment + 1] * (1 - ROUNDING)
        self.forced_at = np.clip(self.controllers["time"], after, before)
        return self.forced_at * self.ends

    def _driven(self, times: np.ndarray, ahead: State, known: State) -> tuple[State, State]:
        """Those two, with the walls' values and the forcing."""
        if self.timed:
            self.step.set_time(times)
            if (grid := self.step.problem.grid).data is not None:
                ahead = grid.hold(ahead, grid.imposed(self.u) - self.u)
        if self.task.forcing is not None:
            known = known - self.problem.grid.interior(
                self.task.forcing.at(times, self.samples)
            ).to(known.dtype)
        return ahead, known

    def _record(self, samples: np.ndarray, increment: State) -> None:
        """Store the snapshots that these samples' last steps have passed."""
        controllers, device = self.controllers[samples], self.u.device
        rows = samples.repeat(controllers["passed"])
        snapshots = np.concatenate(
            [np.arange(c["snapshot"] - c["passed"], c["snapshot"]) for c in controllers]
        )
        change = self.history.between(self.controllers, rows, self.task.schedule.times[snapshots])
        row, snapshot, slot = upload(np.array([rows, snapshots, self.slots[rows]]), device)
        self.result.u[snapshot, slot] = u = self.u[row] + change.view(-1, *self.u.shape[1:])
        norm, pace = self.step.passes.paired_norms(u, increment[row])
        way = pace * (self.controllers["span"] / self.controllers["power"])[rows, None]
        way = np.minimum(way, self.scales["peak"][rows])
        self.result.size[snapshots, self.slots[rows]] = np.maximum(norm, _CROSSING * way)

    def _keep(self, kept: np.ndarray) -> None:
        """Go on with only these samples."""
        for name in ("problem", "samples", "slots", "controllers", "unit", "ends", "scales"):
            setattr(self, name, getattr(self, name)[kept])
        self.u = self.u[upload(kept, self.u.device)]
        self.history.keep(kept, self.problem.memory())
        self.step = self.step.restricted(self.problem, self.u, kept)
