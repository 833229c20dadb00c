"""The implicit part of a step."""

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.memory.propagator import linear_operator
from frfno.numerics.filters import filter_for


class Resolvent:
    """One sweep towards the x with  x + κ(νΛ + J) x = u + explicit,  where Λ = D (-Δ)^s.

    Diffusion is inverted with the constant c = max ν, and the rest of it is lagged:

        x ← (1 + κ(cΛ + J))⁻¹ [u + explicit + (1 - ν/c) w],   w = κcΛx.

    The transforms compute the damping w rather than x. That gives the next sweep its lagged
    term for nothing, and their rounding scales with w, which is small. Any other operator
    has that term computed, as `lagged`.
    """

    def __init__(self, problem: Problem, kappa: Float[Tensor, "batch"]) -> None:
        equation, self.grid = problem.equation, problem.grid
        self.kappa = problem.per_sample(kappa)
        nu = self.grid.interior(problem.nu)
        largest = nu.amax(self.grid.dims)
        self.operator = problem.operator()
        self.splits = self.operator.mismatch() == 1 and not problem.is_driven()
        self.shortfall = (1 - nu / problem.per_sample(largest)).nan_to_num(0) * self.splits
        self.rate = self.grid.symbol_power(problem.s) * (largest * kappa[:, None])

        self.coupling: Tensor | None = None
        self.is_system = equation.diffusion is not None or equation.coupling is not None
        if not self.is_system:
            self.filter = filter_for(self.grid, self.grid.interior(problem.u0))
            self.rate = self.filter.arranged(self.rate)
            self.multiplier = self.rate / (1 + self.rate)
            return
        eye = torch.eye(equation.components, dtype=kappa.dtype, device=kappa.device)
        rate = self.rate.expand(*self.rate.shape[:-1], len(eye))
        self.rate = linear_operator(rate, equation.diffusion, None)
        if equation.coupling is not None:
            self.coupling = kappa[:, None, None] * kappa.new_tensor(equation.coupling)
            eye = eye + self.coupling
            self.uncouple = torch.linalg.inv_ex(eye).inverse
        self.multiplier = self.rate @ torch.linalg.inv_ex(eye + self.rate).inverse

    def damping(self, x: State) -> State:
        return self._filter(x, self.rate)

    def lagged(self, x: State, lowered: State) -> State:
        """κ(cΛ - A) x, for an operator that is not ν times Λ. `lowered` is x less its lift."""
        return self.damping(lowered).sub_(self.kappa * self.operator(x))

    def linear_slope(self, x: State, damping: State) -> State:
        """-κ(νΛ + J) x."""
        slope = (self.shortfall - 1) * damping if self.splits else -self.kappa * self.operator(x)
        return slope if self.coupling is None else slope - _mix(self.coupling, x)

    def sweep(
        self, u: State, lowered: State, explicit: State, damping: State
    ) -> tuple[State, State]:
        """x - u, and the damping of x. `lowered` is u less its lift; see `Grid.lift`."""
        change = torch.addcmul(explicit, self.shortfall, damping)
        given = lowered + change
        if self.coupling is not None and lowered is not u:
            given = given - _mix(self.coupling, u - lowered)
        damping = self._filter(given, self.multiplier)
        change.sub_(damping)
        if self.coupling is not None:
            change = _mix(self.uncouple, change.sub_(_mix(self.coupling, u)))
        return change, damping

    def _filter(self, x: State, multiplier: Tensor) -> State:
        if not self.is_system:
            return self.filter(x, multiplier)
        spectrum = self.grid.transform(x)
        columns = zip(multiplier.unbind(-1), spectrum.split(1, -1), strict=True)
        terms = [column * value for column, value in columns]
        return self.grid.inverse(sum(terms[1:], terms[0]))


def _mix(matrices: Float[Tensor, "batch component component"], u: State) -> State:
    return torch.bmm(matrices, u.flatten(2)).view(u.shape)
