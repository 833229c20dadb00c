"""Time steps on a coarse grid, and then one implicit step on the fine one at each snapshot.

U is the coarse solution, interpolated, plus the frozen linear response of what the coarse grid
lacks of u₀. The left side is known for both parts, as it equals their right sides. For the rest,
u - U, it is taken as one step from the start. So the equation itself sharpens fronts and layers:

    weight·(u - U) + left side of U = F(u) + f.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Fields, Problem
from frfno.numerics.levels import Levels
from frfno.runtime.devices import download, upload
from frfno.runtime.precision import full_precision
from frfno.solver.chunks import in_chunks
from frfno.solver.forcing import ROUNDING, Forcing
from frfno.solver.implicit.step import ImplicitStep
from frfno.solver.linear import base_field
from frfno.solver.resolution import distance
from frfno.solver.slope import right_hand_side
from frfno.solver.solution import Solution
from frfno.solver.steady.gradient import attached, wants_gradient

_STEP = 1.5  # the step's weight over the memory's at 1/t; an error that grows like t has 1 to 2
_ITERATION = 1.0  # the error allowed to the step's iteration, in tolerances
# The error when all of u₀ is in short waves. N and a varying ν turn those into long ones, which
# outlive them, so the step finds no trace of the cause.
_ALL_SHORT = 0.2
_SLIGHT = 0.02  # of u, an unseen start that needs no second look
_FADED = 0.02  # of u₀; a u as small may be made of nothing else


class TwoGrids:
    """Solve `coarse` with its `coarse_forcing`, and have the result `corrected`."""

    def __init__(self, problem: Problem, shape: tuple[int, ...], forcing: Forcing | None) -> None:
        self.problem, self.forcing, grid = problem.started(), forcing, problem.grid
        small = replace(grid, shape=shape)
        self.levels = Levels(grid, small)
        unwalled = Levels(grid.unwalled(), small.unwalled())
        with full_precision(problem.u0.device):
            sampled, nu = self.problem.regridded(small), problem.nu
            held = small.hold(
                small.interior(self._down(self.problem.u0)), small.interior(sampled.u0)
            )
            self.coarse = replace(
                sampled,
                u0=small.embed(held),
                rate0=None if problem.rate0 is None else self._down(problem.rate0),
            )
            if any(nu.stride()[2:]):  # resistances add
                most = nu.amax(grid.dims, keepdim=True).detach()
                resistance = most / (nu + 1e-6 * most + torch.finfo(nu.dtype).tiny)
                self.coarse = replace(
                    self.coarse, nu=most / unwalled.down(resistance, state=False).clamp_min(1)
                )
        self.coarse_forcing = (
            None
            if forcing is None
            else forcing.on(self.coarse, lambda f: unwalled.down(f, state=False))
        )

    def _down(self, u: Fields) -> Fields:
        fine, coarse = self.levels.fine, self.levels.coarse
        return coarse.embed(coarse.confined(self.levels.down(fine.interior(u), state=True)))

    def _up(self, u: State) -> State:
        return self.levels.fine.confined(self.levels.up(u, state=True))

    def corrected(
        self, found: Solution, times: Sequence[float], tol: float
    ) -> tuple[Solution, Tensor, np.ndarray]:
        """The solution on the fine grid, the step's part in it, and the error that may be left."""
        problem, grid = self.problem, self.problem.grid
        u0, error = grid.interior(problem.u0), np.zeros(len(problem))
        fields, changes = [], []
        with full_precision(u0.device):
            for time, small in zip(times, found.u, strict=True):
                at = problem.time * (time / problem.equation.horizon)
                u, change, left = (
                    self._step(small, at, time, tol) if time and at.all() else (u0, 0 * u0, 0.0)
                )
                fields.append(u), changes.append(change)  # type: ignore[func-returns-value]
                error = np.maximum(error, left)
            u = torch.stack(fields)
            error = np.maximum(error, self._doubt(u) * (error > 0))
        return replace(found, u=u), torch.stack(changes), error

    @torch.no_grad()
    def _doubt(self, u: Tensor) -> np.ndarray:
        """An error for waves in u₀ of under four coarse nodes; or eight, where u has faded."""
        problem = self.problem
        (left,) = download(u.flatten(2).norm(dim=2).amin(0) / problem.u0.flatten(1).norm(dim=1))
        share = self._lacking(2)
        if (faded := left < _FADED).any():
            share = np.where(faded, self._lacking(4), share)
        exact = problem.equation.is_linear and problem.operator().is_diagonal()
        return np.where(exact, 0, _ALL_SHORT * share.clip(max=1) ** 4)

    def _lacking(self, times: int) -> np.ndarray:
        """The share of u₀ that a grid lacks which is so many `times` coarser still."""
        grid, small = self.problem.grid, self.coarse.grid
        shape = tuple(
            fine.nodes if own.nodes == fine.nodes else max(own.intervals // times, 2) + own.ends
            for fine, own in zip(grid.axes, small.axes, strict=True)
        )
        levels, u0 = Levels(grid, replace(small, shape=shape)), grid.interior(self.problem.u0)
        short = grid.free(u0 - levels.up(levels.down(u0, state=True), state=True))
        return distance((u0 - short)[None], u0[None], self.problem)

    def _step(
        self, small: State, at: Tensor, time: float, tol: float
    ) -> tuple[State, State, np.ndarray]:
        before = at * (1 - ROUNDING)  # as the steps saw a jump
        problem, coarse = (
            replace(p, time=at).at(before.detach()) for p in (self.problem, self.coarse)
        )
        grid, wanted = (
            problem.grid,
            torch.is_grad_enabled() and (small.requires_grad or wants_gradient(problem, None)),
        )
        slope, pushed = (
            right_hand_side(coarse if wanted else coarse.fused(), small),
            small.new_zeros(()),
        )
        if self.forcing is not None and self.coarse_forcing is not None:
            moment = time * (1 - ROUNDING) if self.forcing.function else None
            slope = slope + coarse.grid.free(
                coarse.grid.interior(self.coarse_forcing.attached(moment)).to(slope)
            )
            pushed = grid.interior(self.forcing.attached(moment)).to(slope)
        frozen = self._unseen(problem)
        left = right_hand_side(frozen, response := base_field(frozen))
        guess = grid.imposed(
            grid.hold(self._up(small) + response, grid.interior(problem.u0))
        ).contiguous()
        known = self._up(_continued(coarse, slope) if problem.is_timed() else slope) + left - pushed
        weight = _STEP * problem.memory().weight(at)
        change, (weights,) = torch.zeros_like(guess), download(weight)
        solved, plain = np.zeros(len(problem), bool), replace(self.problem, time=at).fused()

        def work(samples: np.ndarray) -> None:
            index = upload(samples, guess.device)
            start, part = guess.detach()[index], plain[samples]
            step = ImplicitStep(part.at(part.time * (1 - ROUNDING)), start)
            size = step.passes.norms(start)
            size = np.maximum(size, 1e-3 * size.max(1, keepdims=True))
            # A reaction that grows must not cancel the step's weight.
            weights[samples] = own = weights[samples] + 2 * step.linearise(
                start, weights[samples], size
            ).clip(0)
            step.linearise(start, own, size) if (own != download(weight[index])[0]).any() else None
            allowed, running = np.full(len(samples), _ITERATION * tol), np.ones(len(samples), bool)
            found, solved[samples] = step.solve(
                start, known.detach()[index], own, size, allowed, running
            )
            change[index] = torch.where(
                upload(solved[samples], found.device).view(-1, *[1] * (found.ndim - 1)), found, 0
            )

        in_chunks(plain, np.arange(len(problem)), work, threads=True)
        u = guess.detach() + change
        if wanted:
            whole = problem.per_sample(weight + (upload(weights, u.device) - weight).detach()).to(u)
            u = attached(
                replace(self.problem, time=at), whole * (guess - u) - known, u, weights.tolist()
            )
        with torch.no_grad():
            error = distance(guess[None], u[None], problem)
            error = np.maximum(error, _lingering(problem, frozen, response, u))
        return u, u - guess, np.where(solved, error, 1)

    def _unseen(self, problem: Problem) -> Problem:
        """The linear problem at the mean ν for what the coarse grid lacks of the start."""
        grid, coarse = replace(problem.grid, data=None), self.coarse

        def lacking(fine: Fields, small: Fields) -> Fields:
            return grid.embed(
                grid.free(grid.interior(fine) - self._up(coarse.grid.interior(small)))
            )

        rate = (
            None
            if problem.rate0 is None or coarse.rate0 is None
            else lacking(problem.rate0, coarse.rate0)
        )
        nu = problem.per_sample(problem.mean_nu()).expand(-1, -1, *grid.shape)
        equation = problem.equation.without_terms()
        return replace(
            problem,
            equation=equation,
            grid=grid,
            u0=lacking(problem.u0, coarse.u0),
            rate0=rate,
            nu=nu,
        )


def _lingering(problem: Problem, frozen: Problem, response: State, u: State) -> np.ndarray:
    """How much more of the unseen start is left where ν is low. One step cannot bring that back."""
    error = np.zeros(len(problem))
    if not any(problem.nu.stride()[2:]):
        return error
    unseen, size = download(frozen.u0.flatten(1).norm(dim=1), u.flatten(1).norm(dim=1))
    if len(rows := np.flatnonzero(unseen > _SLIGHT * size)):
        problem, frozen, index = problem[rows], frozen[rows], upload(rows, u.device)
        least = 1e-3 * frozen.nu + torch.finfo(frozen.nu.dtype).tiny
        harmonic = 1 / (1 / (problem.nu + least)).mean(problem.grid.dims, keepdim=True)
        slow = base_field(replace(frozen, nu=harmonic.expand_as(frozen.nu)))
        error[rows] = distance((u[index] + slow - response[index])[None], u[index][None], problem)
    return error


def _continued(problem: Problem, slope: State) -> State:
    """The left side at nodes whose values the walls give, from the two nodes further in."""
    grid, given = problem.grid, problem.prescribed()
    for dim, axis in zip(grid.dims, grid.axes, strict=True):
        if axis.ends and not axis.trimmed:
            own, line = given.movedim(dim, 0), slope.movedim(dim, 0)
            first, last = (
                torch.where(own[i] & ~own[j], 2 * line[j] - line[k], line[i])[None]
                for i, j, k in ((0, 1, 2), (-1, -2, -3))
            )
            slope = torch.cat([first, line[1:-1], last]).movedim(0, dim)
    return slope
