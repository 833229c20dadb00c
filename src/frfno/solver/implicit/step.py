"""The equation of one implicit step, solved by Anderson's preconditioned iteration."""

from dataclasses import replace

import numpy as np
import torch

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics.spectra import spectra
from frfno.solver.implicit import anderson, fused, sweeps
from frfno.solver.implicit.linearisation import Jacobian, Linearisation
from frfno.solver.implicit.preconditioner import Preconditioner
from frfno.solver.implicit.splitting import Splitting
from frfno.solver.implicit.sweeps import spread
from frfno.solver.slope import source

# Iterations between two linearisations. A step that needs more than all of them is shortened.
_CYCLES = (8, 16, *[anderson.LONGEST_CYCLE] * 30)
_MOST_MISMATCH = 4.0  # of the operator, beyond which factorising it is faster than transforms
_STALLED = 0.8  # a cycle that leaves this share of the last one's squared residual has failed


class ImplicitStep:
    """Solves  weight·(u - guess) + known = -Au - Ju + N(u)  for each sample of a problem.

    Args:
        spectral: Take N from the equation's `spectral_term`.
        local: Avoid transforms where the operator allows it; see `Factorised`.
    """

    transposed = False
    excess: State | None = None  # adds to the weight at each node; it is solved as a reaction is

    def __init__(
        self, problem: Problem, u: State, spectral: bool = False, local: bool = False
    ) -> None:
        self.problem, self.operator, self.local = problem, problem.operator(), local
        self.term = problem.spectral_term() if spectral else None
        self.passes = fused if problem.grid.fused else sweeps
        self.sweeps = self.passes.Sweeps(self.operator.coefficient, u)
        self.linearisation = Linearisation(problem.equation, problem.grid, u)
        self.progress = np.zeros(len(problem), anderson.PROGRESS)
        self.progress["contraction"] = 0.5
        self.ridge, mismatch = 10 * torch.finfo(u.dtype).eps, self.operator.mismatch()
        self.preconditioner: Preconditioner
        grid = problem.grid
        # On a line, the dense transform of walls by end costs more than a factorisation.
        slow = grid.ndim == 1 and grid.differences and not grid.axes[0].fast
        if local or slow or self.linearisation.reach or mismatch > _MOST_MISMATCH:
            from frfno.solver.implicit.factorised import Factorised  # loads SciPy's solvers

            self.preconditioner = Factorised(self.operator, self.transposed)
        else:
            self.preconditioner = Splitting(self.operator, self.transposed, exact=mismatch == 1)

    def restricted(self, problem: Problem, u: State, kept: np.ndarray) -> "ImplicitStep":
        """The step for some of the samples, with all that has been learned of them."""
        step = ImplicitStep(problem, u, self.term is not None, self.local)
        step.progress, step.linearisation = self.progress[kept], self.linearisation
        step.preconditioner.inherit(self.preconditioner, kept)
        return step

    def set_time(self, times: np.ndarray) -> None:
        """Take N and the walls at each sample's time from now on."""
        self.problem = self.problem.at(times)
        self.operator = self.operator.at(time := self.problem.grid.time)
        self.linearisation.set_time(time)

    def apply(self, u: State, *, walls: bool) -> State:
        """A u, with or without the walls' values."""
        return self.operator(u) if walls else self.operator.linear(u)

    def source(self, u: State) -> State:
        """N(u) - Ju."""
        if self.term is None:
            return source(self.problem, u)
        basis = spectra(self.problem.grid, u.dtype, u.device)
        return basis.inverse(self.term(basis.transform(u)))

    def unresolved(self, u: State) -> np.ndarray:
        """The share of `u` that the spectral term does not resolve."""
        basis = spectra(self.problem.grid, u.dtype, u.device)
        modes = basis.transform(u)
        return basis.measure(modes, u - basis.inverse(modes))[1].double().cpu().numpy()

    def linearise(self, u: State, weight: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Prepare to solve near `u`. Returns how fast the reaction can grow there."""
        jacobian = self.jacobian(u, size)
        if self.excess is not None:
            decay = torch.diag_embed(self.excess.movedim(1, -1), dim1=1, dim2=2)
            jacobian = replace(
                jacobian, reaction=(0 if jacobian.reaction is None else jacobian.reaction) - decay
            )
        growth = self.preconditioner.prepare(weight, jacobian)
        rate = self.progress["contraction"]
        np.maximum(rate, self.preconditioner.drift, out=rate)  # it was measured before the drift
        return growth

    def jacobian(self, u: State, size: np.ndarray) -> Jacobian:
        return self.linearisation(u, size)

    def solve(
        self,
        guess: State,
        known: State,
        weight: np.ndarray,
        size: np.ndarray,
        allowed: np.ndarray,
        running: np.ndarray,
    ) -> tuple[State, np.ndarray]:
        """u - guess, and which samples were solved to `allowed` times their `size`."""
        progress = self.progress
        anderson.begin(progress, running, allowed)
        self.settled = False
        total = correction = self._cycle(guess, known, weight, size, _CYCLES[0], fresh=True)
        for length in _CYCLES[1:]:
            if self.settled or not (waiting := progress["state"] == anderson.ITERATING).any():
                break
            guess = guess + correction
            known = torch.addcmul(known, spread(weight, guess), correction)
            known = known if self.excess is None else known.addcmul_(self.excess, correction)
            self.linearise(guess.nan_to_num(0, 0, 0), weight, size)
            correction = self._cycle(guess, known, weight, size, length, fresh=False)
            total = total + correction
            reached = progress["gram"].diagonal(0, 1, 2)[:, :length].min(1) * progress["gain"] ** 2
            waiting &= progress["state"] == anderson.ITERATING
            progress["state"][waiting & (reached > _STALLED * progress["best"])] = anderson.FAILED
            progress["best"] = reached
        return total, progress["state"] == anderson.SOLVED

    def _cycle(
        self,
        guess: State,
        known: State,
        weight: np.ndarray,
        size: np.ndarray,
        length: int,
        *,
        fresh: bool,
    ) -> State:
        progress, preconditioner, work = self.progress, self.preconditioner, self.sweeps
        work.reserve(length)
        resting = not size.all()
        unit = 1 / (np.where(size > 0, size, 1) if resting else size)
        shift = np.zeros_like(unit) if preconditioner.shift is None else preconditioner.shift
        work.begin(guess, self.apply(guess, walls=True).add_(known), weight, unit, shift)
        for k in range(length):
            slope = self.source(work.u)
            if k and self.excess is not None:
                slope = slope - self.excess * work.correction
            if k and preconditioner.shift is None:
                slope = slope - self.apply(work.correction, walls=False)
            residual = preconditioner.left(work.residual(slope, preconditioner.inverse))
            weights, active = np.empty((len(size), k + 1)), np.empty(len(size), bool)
            anderson.mixing(progress, work.record(k, residual), self.ridge, weights, active)
            change = work.update(preconditioner.right(work.mix(weights, active)))
            if k == 0 and resting:  # from rest, only the result has a size
                size = np.where(size > 0, size, change.max(1, keepdims=True) + 1e-300)
            self.settled = not anderson.check_convergence(progress, change, size, k, fresh)
            if self.settled:
                break
        return work.correction
