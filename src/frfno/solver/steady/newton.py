"""Finding one sample's steady state, and what there is to say of it."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from frfno.equations.base import State
from frfno.equations.problem import Fields, Problem
from frfno.solver.forcing import Forcing
from frfno.solver.implicit.linearisation import pace
from frfno.solver.implicit.step import ImplicitStep
from frfno.solver.methods import integrate
from frfno.solver.report import UnstableError
from frfno.solver.steady.linear import Linearised, arnoldi

# Each step is an implicit one of this length, in the problem's own time. So it is Newton's where
# the Jacobian is regular, and keeps what the evolution conserves where it is singular.
_LONG, _LONG_IF_SINGULAR = 1e10, 1e4
_MOST_ITERATIONS, _MOST_HALVINGS, _ARNOLDI = 40, 7, 10
_SPANS = 0.3 * 4.0 ** np.arange(8)  # of the evolution, in that time, before each further try


@dataclass(frozen=True)
class Found:
    u: State
    error: float
    iterations: int


class Newton:
    """For F(u) + f = 0. The problem is one sample in float64, whose u0 is the first guess."""

    def __init__(self, problem: Problem, forcing: Fields | None, tol: float) -> None:
        self.problem, self.forcing, self.tol = problem, forcing, tol
        grid, equation = problem.grid, problem.equation
        self.start = grid.interior(problem.u0).contiguous()
        self.rate = float(pace(problem)[0]) or 1 / equation.horizon
        self.conserving = grid.floats or not bool(grid.interior(problem.nu).all())
        sharp = bool(equation.flow_axes) or self.conserving
        local = (
            sharp
            and grid.ndim < 3
            and problem.operator().has_modes()
            and problem.operator().is_classical
        )
        self.step = ImplicitStep(problem, self.start, local=local and grid.differences)
        self.weight = self._slowest() / _LONG_IF_SINGULAR if self.conserving else self.rate / _LONG

    def _slowest(self) -> float:
        """A weak reaction may be all that settles the level of u."""
        reaction = self.step.jacobian(self.start, self.step.passes.norms(self.start)).reaction
        if reaction is None:
            return self.rate
        rates = reaction.diagonal(0, 1, 2).abs().flatten(0, -2).mean(0).tolist()
        return max(min([self.rate, *filter(None, rates)]), self.rate * _LONG_IF_SINGULAR / _LONG)

    def residual(self, u: State) -> State:
        value = self.step.source(u) - self.step.apply(u, walls=True)
        grid = self.problem.grid
        return grid.free(value if self.forcing is None else value + grid.interior(self.forcing))

    def linearised(self, u: State, weight: float | None = None) -> Linearised:
        return Linearised(
            self.step, u, weight or self.weight, linear=self.problem.equation.is_linear
        )

    def find(self) -> Found:
        """Raises `UnstableError` if there is none."""
        u, linear = self.start, self.problem.equation.is_linear
        for span in _SPANS.tolist():
            if (found := self._iterate(u)) is not None:
                return found
            if linear:
                break
            u = self._evolved(u, span / self.rate)
        if linear and self.conserving:
            reason = (
                "what the forcing and the walls bring in has no way out, so u grows without end. "
                "Balance them, add a decay, or hold a wall at a value"
            )
        else:
            reason = (
                "Newton's method did not converge, nor did the evolution settle. There may be "
                "none, or only an unstable one: give a guess near it, or follow the evolution "
                "with solve"
            )
        raise UnstableError(f"has no steady state: {reason}", 0)

    def _iterate(self, u: State) -> Found | None:
        """Damped, until the change that the same Jacobian would next ask for has fallen."""
        residual, linear, last = self.residual(u), self.problem.equation.is_linear, np.inf
        for iteration in range(_MOST_ITERATIONS):
            jacobian = self.linearised(u)
            before = float(jacobian.approximate(residual).norm())
            if not before:
                return Found(u, 0.0, iteration)
            change, solved = jacobian.solve(
                residual,
                self.tol / 10
                if linear and not iteration
                else 1e-4
                if not self.conserving
                else 1e-7,
            )
            length = float(change.norm())
            if solved and length <= self.tol * float((u + change).norm()):
                return Found(u + change, length / float((u + change).norm()), iteration + 1)
            if not np.isfinite(length) or (linear and length > 0.9 * last):
                return None
            for _ in range(_MOST_HALVINGS):
                residual = self.residual(trial := u + change)
                after = float(jacobian.approximate(residual).norm())
                if after < before or linear:
                    break
                change = change / 2
            else:
                return None
            u, last, size = trial, length, float(trial.norm())
            if size <= 1e-13 * float(self.start.norm()):  # it is on its way to zero
                return Found(u * 0, 0.0, iteration + 1)
            if solved and (error := after / before * length / size) <= self.tol / 10:
                return Found(u, error, iteration + 1)
        return None

    def _evolved(self, u: State, time: float) -> State:
        posed = replace(self.problem, u0=self.problem.grid.embed(u))
        forcing = None if self.forcing is None else Forcing(posed, self.forcing)
        try:
            return integrate(posed, [time], 2e-2, 2000, forcing).u[0].clone()
        except UnstableError:
            raise UnstableError(
                "has no steady state near the guess: Newton's method failed, and the evolution "
                "blows up. Lower the forcing or the reaction, or give another guess",
                0,
            ) from None

    def doubt(self, u: State) -> str | None:
        """Why another steady state may be the one that was meant."""
        growth = self.linearised(u).growth
        if not (self.conserving or growth > 0):
            return None
        noise = torch.from_numpy(np.random.RandomState(0).rand(*u.shape)).to(u)
        v = self.problem.grid.free(noise)
        if self.conserving:  # along a family of solutions, even so long a step changes nothing
            jacobian = self.linearised(u)
            kept = jacobian.solve(jacobian.solve(v * self.weight, 1e-6)[0] * self.weight, 1e-6)[0]
            if float(kept.norm()) > 1e-3 * float(v.norm()):
                return (
                    "is not unique, as between insulated walls: this is the one that keeps the "
                    "amounts of the guess. Give a guess, add a decay, or hold a wall at a value"
                )
        if growth > 0 and self._fastest(u, v, growth) > 1e-3 * growth:
            return (
                "is unstable, so an evolution would leave it, and it may not be unique: give "
                "another guess, or follow the evolution with solve"
            )
        return None

    def _fastest(self, u: State, v: State, growth: float) -> float:
        """The fastest growth under the Jacobian, by Arnoldi's method on a resolvent."""
        jacobian = self.linearised(u, weight := 2 * growth)
        *_, (_, matrix) = arnoldi(lambda v: jacobian.solve(v, 1e-6)[0] * weight, v, _ARNOLDI)
        values = np.linalg.eigvals(np.nan_to_num(matrix[:-1]))
        return float((weight * (1 - 1 / values[np.abs(values) > 0.3])).real.max(initial=-np.inf))
