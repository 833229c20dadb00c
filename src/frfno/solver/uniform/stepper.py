"""One time step for a batch, with no host synchronisation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.probes import nonlinear
from frfno.equations.problem import Problem
from frfno.memory.sums import caputo_memory
from frfno.solver.slope import conformed
from frfno.solver.uniform.resolvent import Resolvent
from frfno.solver.uniform.schemes import Scheme

Forcing = Callable[[float], State]


class Stepper:
    """Advances `u` from the initial field to the horizon in `steps` calls of `advance`.

    A step solves  uⁿ - uⁿ⁻¹ + memory = κ F(uⁿ)  by a few sweeps of the resolvent.
    """

    def __init__(
        self, problem: Problem, scheme: Scheme, steps: int, forcing: Forcing | None = None
    ) -> None:
        self.problem = problem = problem.discretised(accurate=scheme.accurate).started()
        self.scheme, self.forcing = scheme, forcing
        self.step_size, self.taken = problem.equation.horizon / steps, 0
        self.u = problem.grid.interior(problem.u0).clone(memory_format=torch.contiguous_format)
        # Between held walls, the sweeps act on u less the harmonic function of their values.
        self.lift = problem.grid.lift(self.u) if problem.grid.lifted else None
        self.increment = self.past = self.previous_sweep = torch.zeros_like(self.u)
        self.memory = caputo_memory(scheme.weights(problem.alpha, steps), self.u)
        self.kappa = scheme.scale(problem.alpha, self.step_size).to(self.u.dtype)
        self.resolvent = Resolvent(problem, self.kappa)
        self.damping = self.earlier_damping = self.resolvent.damping(self._lowered(self.u))

    def advance(self) -> None:
        """Take one step. `past` is then its memory term, and `increment` its change."""
        self.past = self.memory.total()
        known = -self.past
        if self.forcing is not None:
            known.addcmul_(self.resolvent.kappa, self.forcing((self.taken + 1) * self.step_size))
        self._iterate(known)
        self.increment = self.problem.grid.free(self.increment)
        self.memory.push(self.increment)
        self.u.add_(self.increment)
        self.taken += 1

    def defect(self) -> Float[Tensor, "batch"]:
        """The norm of what the last sweep still changed."""
        return self.problem.grid.free(self.increment - self.previous_sweep).flatten(1).norm(dim=1)

    def _iterate(self, known: State) -> None:
        scheme, u, damping = self.scheme, self.u, self.damping
        if scheme.accurate and self.taken == 0:
            slope = self._plus_nonlinear(self.resolvent.linear_slope(u, damping), u, self.resolvent)
            if self.forcing is not None:
                slope = slope + self.resolvent.kappa * self.forcing(0.0)
            known.add_(slope, alpha=0.5)
        if self.problem.is_timed():
            self._set_time((self.taken + 1) * self.step_size)
        if scheme.accurate and self.taken >= len(scheme.start):
            # Extrapolating N as well would be more accurate, but halves the stable step.
            damping = torch.lerp(self.earlier_damping, damping, 2.0)
        explicit = self._plus_nonlinear(known, u, self.resolvent)
        lowered = self._lowered(u)
        for sweep in range(scheme.iterations(self.taken)):
            if sweep and scheme.accurate:
                explicit = self._plus_nonlinear(
                    known, u + self.problem.grid.free(self.increment), self.resolvent
                )
            self.previous_sweep, given = self.increment, explicit
            if not self.resolvent.splits:
                ahead = sweep or (scheme.accurate and self.taken >= len(scheme.start))
                x = u + self.problem.grid.free(self.increment) if ahead else u
                given = explicit + self.resolvent.lagged(x, self._lowered(x))
            self.increment, damping = self.resolvent.sweep(u, lowered, given, damping)
        self.earlier_damping, self.damping = self.damping, damping

    def _set_time(self, time: float) -> None:
        grid = self.problem.at(np.full(len(self.u), time)).grid
        self.problem = replace(self.problem, grid=grid)
        self.resolvent.operator = self.resolvent.operator.at(grid.time)
        self.u.copy_(grid.imposed(self.u))
        self.lift = self.resolvent.operator.lift

    def _lowered(self, u: State) -> State:
        return u if self.lift is None else u - self.lift

    def _plus_nonlinear(self, known: State, x: State, resolvent: Resolvent) -> State:
        equation = self.problem.equation
        if equation.is_linear:
            return known
        return torch.addcmul(
            known, resolvent.kappa, conformed(nonlinear(equation, x, self.problem.grid), x)
        )
