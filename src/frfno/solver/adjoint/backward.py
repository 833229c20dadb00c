"""From the gradient in a solve's result to that in each of its inputs."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from frfno.equations.problem import Problem
from frfno.solver import methods
from frfno.solver.adjoint.left_side import LeftSide, Path
from frfno.solver.adjoint.steps import multipliers
from frfno.solver.forcing import Forcing
from frfno.solver.implicit.tape import Tape
from frfno.solver.report import AccuracyWarning
from frfno.solver.requests import Asked
from frfno.solver.slope import nudged, right_hand_side, source
from frfno.solver.solution import Request, gradient_tolerance

_GROUP, PIECE = 2**15, 2**18  # values of the samples that go back together, and of steps at a time
_OF_THE_MEMORY = "memory", "tempering"


@dataclass(frozen=True)
class Solved:
    """A solve that has ended, with the tapes of those samples that took implicit steps."""

    problem: Problem
    asked: Asked
    forcing: Forcing | None
    tapes: dict[int, Tape]


class Backward:
    """Adds to `found` the gradient in each input, from that in the result."""

    def __init__(self, solved: Solved, given: Tensor, found: dict[str, Tensor]) -> None:
        self.solved, self.found, problem = solved, found, solved.problem
        distinct, slots = np.unique(np.asarray(solved.asked.times, float), return_inverse=True)
        total = given.new_zeros(len(distinct), *given.shape[1:])
        total.index_add_(0, torch.from_numpy(slots).to(given.device), given)
        if distinct[0] == 0 and "u0" in found:
            problem.grid.interior(found["u0"]).add_(total[0])
        self.times, self.given = distinct[distinct > 0], total[int(distinct[0] == 0) :]
        if not len(self.times):
            return
        samples = self.given.transpose(0, 1).flatten(1).any(1).nonzero()[:, 0].tolist()
        tol = gradient_tolerance(solved.asked.tol)
        if untaped := [b for b in samples if b not in solved.tapes]:
            asked, stretch = solved.asked, np.ones(len(problem))
            request = Request(problem, self.times, tol, asked.max_steps, stretch, floor=asked.floor)
            methods.retrace(request, np.array(untaped), solved.tapes)
        size, groups = max(1, _GROUP // problem.u0[0].numel()), {}  # type: ignore[var-annotated]
        size *= 1 if given.device.type == "cpu" else 32
        for b in sorted(samples, key=lambda b: len(solved.tapes[b])):
            groups.setdefault(
                (solved.tapes[b].spectral, solved.tapes[b].states[0].dtype), []
            ).append(b)
        for group in groups.values():
            for start in range(0, len(group), size):
                self._group(group[start : start + size])

    def _group(self, samples: list[int]) -> None:
        tapes, end = [self.solved.tapes[b] for b in samples], float(self.times[-1])
        like, count = tapes[0].states[0], max(map(len, tapes)) + 1
        problem = self.solved.problem[np.array(samples)].to(like.device, like.dtype)
        grid, found = problem.grid, self.found

        def padded(arrays: Sequence[np.ndarray]) -> Tensor:
            """Each tape's weights, continued by steps that do nothing."""
            rows = [pad(torch.from_numpy(a), (0, count - a.shape[1])) for a in arrays]
            return torch.stack(rows).to(like.device)

        path = like.new_empty(len(tapes), count, *like.shape)
        for row, first, tape in zip(path, grid.interior(problem.u0), tapes, strict=True):
            torch.stack([first, *tape.states, *tape.states[-1:] * (count - 1 - len(tape))], out=row)
        given = self.given[:, samples].transpose(0, 1)
        scale = given.flatten(1).abs().amax(1)  # λ is found for a gradient of size one
        given = (given / scale.view(-1, *[1] * (given.ndim - 1))).to(like).flatten(2)
        lam = (padded([tape.outputs(self.times / end) for tape in tapes]).to(like).mT @ given).view(
            path.shape
        )
        steps, tol = (
            np.array([len(tape) for tape in tapes]),
            max(self.solved.asked.tol**0.5 / 200, 100 * torch.finfo(like.dtype).eps),
        )
        times = None
        if problem.is_timed():
            times = end * np.array(
                [np.pad(t.forced_at, (1, count - 1 - len(t)), "edge") for t in tapes]
            )
        left = LeftSide(problem, tapes, end, times, path)
        held, solved = multipliers(problem, left, lam, steps, times, tapes[0].spectral, tol)
        if not solved.all():
            warnings.warn(
                f"the gradient of sample {samples[int(solved.argmin())]} may be wrong, as an "
                "adjoint step did not "
                "converge: lower tol, or pass u0 as float64",
                AccuracyWarning,
                stacklevel=1,
            )
        lam *= scale.view(-1, *[1] * (lam.ndim - 1))
        if "u0" in found:
            start = lam[:, 0]
            if grid.holds:
                start = grid.hold(
                    start, (held + given.sum(1).view(held.shape)) * problem.per_sample(scale)
                )
            found["u0"][samples] += grid.embed(start).to(found["u0"])
        self._by_memory(samples, tapes, left, lam)
        if "equation.horizon" in found and self.solved.asked.stretching:
            paces = padded([tape.paces(self.times / end) for tape in tapes])
            products = (paces * (given.double() @ path.flatten(2).double().mT)).sum((1, 2))
            found["equation.horizon"] += (products @ scale.double() / problem.equation.horizon).to(
                scale
            )
        self._by_forcing(samples, tapes, lam, end)
        size = max(1, PIECE // path[:, 0].numel())
        for piece in (slice(start, start + size) for start in range(1, count, size)):
            at = None if times is None else times[:, piece].ravel()
            self._by_operator(samples, problem, path[:, piece], lam[:, piece], at)
            self._by_parameters(problem, path[:, piece], lam[:, piece], at, tapes[0].spectral)

    def _by_memory(self, samples: list[int], tapes: list[Tape], left: LeftSide, lam: Path) -> None:
        found = self.found
        if "alpha" in found:
            found["alpha"][samples] += left.by_order(lam).flatten(1).sum(1).to(found["alpha"])
        if f"orders {samples[0]}" in found:
            for b, tape, own in zip(samples, tapes, left.by_order(lam), strict=True):
                target = found[f"orders {b}"]
                target += own[1 : len(tape) + 1].sum_to_size(target.shape)
        if "rate0" in found:
            found["rate0"][samples] += left.problem.grid.embed(left.by_rate(lam)).to(found["rate0"])
        for name in (name for name in _OF_THE_MEMORY if f"equation.{name}" in found):
            target = found[f"equation.{name}"].view(-1)
            target += left.by_parameter(name, lam).to(target)

    def _by_forcing(self, samples: list[int], tapes: list[Tape], lam: Path, end: float) -> None:
        """The multiplier is the gradient in whatever is added to the right side."""
        grid = self.solved.problem.grid
        for b, tape, own in zip(samples, tapes, lam, strict=True):
            if f"term {b}" in self.found:
                self.found[f"term {b}"] += own[1 : len(tape) + 1]
            terms = {"forcing None": own[1:].sum(0)} if "forcing None" in self.found else {}
            named = (
                (f"forcing {t * end!r}", row)
                for t, row in zip(tape.forced_at, own[1:], strict=False)
            )
            for name, row in [*terms.items(), *named]:
                if name in self.found:
                    target = grid.interior(self.found[name][b])
                    target += row.sum_to_size(target.shape)

    def _by_operator(
        self, samples: list[int], problem: Problem, u: Path, lam: Path, times: np.ndarray | None
    ) -> None:
        """Through -A u, in which the held nodes of u are those of u0."""
        grid = problem.grid
        names = [name for name in ("nu", "s", *["u0"] * grid.holds) if name in self.found]
        if not names:
            return
        with torch.enable_grad():
            leaves: Any = {name: getattr(problem, name).detach().requires_grad_() for name in names}
            own = replace(problem.unfused(), **leaves)
            if times is None:
                u, lam = u.transpose(0, 1), lam.transpose(0, 1)
            else:  # each step has its own walls, and so is a sample of its own
                own = own[np.arange(len(own)).repeat(u.shape[1])].at(times)
                u, lam = u.flatten(0, 1), lam.flatten(0, 1)
            total = (
                lam * own.operator()(own.grid.imposed(grid.hold(u, grid.interior(own.u0))))
            ).sum()
        gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        for name, gradient in zip(names, gradients, strict=True):
            self.found[name][samples] -= gradient.to(self.found[name])

    def _by_parameters(
        self, problem: Problem, u: Path, lam: Path, times: np.ndarray | None, spectral: bool
    ) -> None:
        """By a difference of F in float64, so that N may do with its parameters what it likes."""
        names = [
            k.partition(".")[2]
            for k in self.found
            if k.startswith("equation.") and k.partition(".")[2] not in ("horizon", *_OF_THE_MEMORY)
        ]
        if not names:
            return
        many = problem[np.arange(len(problem)).repeat(u.shape[1])].to(u.device, torch.float64)
        many = many if times is None else many.at(times)
        u, lam = u.flatten(0, 1).double(), lam.flatten(0, 1).double()

        def work(changed: Problem, name: str) -> Tensor:
            slope = source(changed, u, spectral=spectral)
            if name in ("lengths", "diffusion", "skew"):
                slope = slope + right_hand_side(changed, u) - source(changed, u)
            return torch.vdot(lam.flatten(), slope.flatten())

        for name in names:
            before = work(many, name)
            for i, (changed, step) in enumerate(nudged(many, name)):
                self.found[f"equation.{name}"].view(-1)[i] += (work(changed, name) - before) / step
