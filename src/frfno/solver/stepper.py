"""One time step of either scheme, for a batch, with no host synchronisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics.memory import caputo_memory
from frfno.numerics.propagator import linear_operator
from frfno.solver.schemes import Scheme

Forcing = Callable[[float], State]


class Stepper:
    """Advances `u` from the initial field to the horizon in `steps` calls of `advance`.

    Diffusion is implicit with the constant c = max ν, and the rest is iterated:

        x ← (1 + κ(cΛ + J))⁻¹ [uⁿ⁻¹ - memory + κ(N + f) + (1 - ν/c) w],   w = κcΛx.

    The transforms compute the damping w rather than x. That gives the next iteration its
    variable-coefficient term for nothing, and their rounding scales with w, which is small.
    """

    def __init__(
        self, problem: Problem, scheme: Scheme, steps: int, forcing: Forcing | None = None
    ) -> None:
        problem = problem.discretised(accurate=scheme.accurate)
        self.equation, self.grid = equation, grid = problem.equation, problem.grid
        self.scheme, self.forcing = scheme, forcing
        self.step_size, self.taken = equation.horizon / steps, 0
        self.u = grid.interior(problem.u0).clone(memory_format=torch.contiguous_format)
        self.increment = self.past = self.correction = torch.zeros_like(self.u)
        self.memory = caputo_memory(scheme.weights(problem.alpha, steps), self.u)

        kappa = scheme.scale(problem.alpha, self.step_size).to(self.u.dtype)
        self.kappa = problem.per_sample(kappa)
        nu = grid.interior(problem.nu)
        largest = nu.amax(grid.dims)
        self.shortfall = 1 - nu / problem.per_sample(largest)
        rate = grid.symbol_power(problem.s) * (largest * kappa[:, None])

        self.coupling: Tensor | None = None
        self.is_system = equation.diffusion is not None or equation.coupling is not None
        if self.is_system:
            eye = torch.eye(equation.components, dtype=rate.dtype, device=rate.device)
            rate = linear_operator(rate.expand(*rate.shape[:-1], len(eye)), equation.diffusion, None)
            if equation.coupling is not None:
                self.coupling = kappa[:, None, None] * rate.new_tensor(equation.coupling)
                eye = eye + self.coupling
                self.uncouple = torch.linalg.inv_ex(eye).inverse
            self.multiplier = rate @ torch.linalg.inv_ex(eye + rate).inverse
        else:
            self.multiplier = rate / (1 + rate)
        self.damping = self.earlier_damping = self._filter(self.u, rate)

    def advance(self) -> None:
        """Take one step. `past` is then its memory term, and `increment` its change."""
        scheme, u, damping = self.scheme, self.u, self.damping
        self.past = self.memory.total()
        known = -self.past
        if self.forcing is not None:
            known.addcmul_(self.kappa, self.forcing((self.taken + 1) * self.step_size))
        if scheme.accurate and self.taken == 0:
            known.add_(self._initial_slope(), alpha=0.5)
        if scheme.accurate and self.taken >= len(scheme.start):
            damping = torch.lerp(self.earlier_damping, damping, 2.0)
        self.earlier_damping = self.damping

        explicit = self._with_nonlinear(known, u)
        last = scheme.iterations(self.taken) - 1
        for iteration in range(last + 1):
            change = torch.addcmul(explicit, self.shortfall, damping)
            damping = self._filter(u + change, self.multiplier)
            if iteration == last or scheme.accurate:
                self.correction, self.increment = self.increment, self._solved(change, damping)
            if iteration < last and scheme.accurate:
                explicit = self._with_nonlinear(known, u + self.increment)

        self.damping = damping
        self.memory.push(self.increment)
        u.add_(self.increment)
        self.taken += 1

    def defect(self) -> Tensor:
        """Per sample, the norm of what the accurate scheme's last iteration still changed."""
        return torch.linalg.vector_norm((self.increment - self.correction).flatten(1), dim=1)

    def _with_nonlinear(self, known: State, x: State) -> State:
        if self.equation.is_linear:
            return known
        return torch.addcmul(known, self.kappa, self.equation.nonlinear(x, self.grid))

    def _initial_slope(self) -> State:
        """κ F(u⁰)."""
        slope = self._with_nonlinear((self.shortfall - 1) * self.damping, self.u)
        if self.forcing is not None:
            slope = slope + self.kappa * self.forcing(0.0)
        return slope if self.coupling is None else slope - _mix(self.coupling, self.u)

    def _solved(self, change: State, damping: State) -> State:
        """The increment δ with (1 + κJ)(u + δ) = u + change - damping."""
        change.sub_(damping)
        if self.coupling is None:
            return change
        return _mix(self.uncouple, change.sub_(_mix(self.coupling, self.u)))

    def _filter(self, x: State, multiplier: Tensor) -> State:
        spectrum = self.grid.transform(x)
        if not self.is_system:
            return self.grid.inverse(spectrum.mul_(multiplier))
        columns = zip(multiplier.unbind(-1), spectrum.split(1, -1), strict=True)
        terms = [column * value for column, value in columns]
        return self.grid.inverse(sum(terms[1:], terms[0]))


def _mix(matrices: Tensor, u: State) -> State:
    return torch.bmm(matrices, u.flatten(2)).view(u.shape)
