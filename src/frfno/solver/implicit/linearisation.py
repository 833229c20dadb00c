"""The local part of N's Jacobian, found by calling N, so that an equation declares nothing.

It only steers the iteration of an implicit step: what it misses costs time, not accuracy.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import Equation, State
from frfno.equations.probes import nonlinear, probe, traits
from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.runtime.devices import download
from frfno.runtime.precision import constant
from frfno.solver.implicit.stencil import Stencil, stencil
from frfno.solver.implicit.sweeps import spread
from frfno.solver.slope import conformed

Reaction = Float[Tensor, "batch component component *interior"]
AMPLIFYING = 4.0  # e-folds of growth, beyond which a transform's rounding or ripple can matter


@dataclass(frozen=True)
class Jacobian:
    """N(u + δ) - J δ ≈ N(u) + reaction·δ - Σ ∂(velocity·δ) + stencil·δ; velocities are by axis."""

    reaction: Reaction | None
    velocities: dict[int, State]
    stencil: Stencil | None = None


@constant
def _unit(count: int, c: int, ndim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(count)[c].view(-1, *[1] * (ndim - 2)).to(device, dtype)


def rates(reaction: Reaction) -> tuple[Tensor, Tensor]:
    """At each node, the largest real part of the reaction's eigenvalues; and the largest decay.

    Rotation counts as decay in the second.
    """
    if reaction.shape[1] == 1:
        return reaction[:, 0], -reaction[:, 0]
    if reaction.shape[1] > 2:
        values = torch.linalg.eigvals(reaction.movedim((1, 2), (-2, -1))).movedim(-1, 1)
        return values.real.amax(1, True), (values.imag.abs() - values.real).amax(1, True)
    a, b, c, d = reaction.flatten(1, 2).double().split(1, 1)
    mean, square = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    return (mean + square.clamp_min(0).sqrt()).to(reaction), (square.abs().sqrt() - mean).to(
        reaction
    )


class Linearisation:
    """Finds the `Jacobian` at any u."""

    _PATIENCE = 8  # calls between two looks for a reaction, while none has been seen

    def __init__(self, equation: Equation, grid: Grid, u: State) -> None:
        self.equation, self.grid, self.reach = equation, grid, traits(equation, grid, u).reach
        self.still, self.calm, self.near = (
            probe(grid, still=True),
            probe(grid),
            probe(grid, near=True),
        )
        conformed(first := self._value(u, self.still), u)
        self.eps = max(torch.finfo(v.dtype).eps for v in (u, first) if v.is_floating_point())
        self.probes = {axis: probe(grid, axis) for axis in sorted(self.still.notes.advected)}
        self.coupling = None
        if equation.coupling is not None:
            self.coupling = u.new_tensor(equation.coupling)[(None, ..., *[None] * grid.ndim)]
        self.reacts, self.only_advects, self.calls = False, False, 0

    def __call__(self, u: State, size: np.ndarray) -> Jacobian:
        reaction = self.reaction(u, size)
        return Jacobian(reaction, self.velocities(u), self._stencil(u, size, reaction))

    def set_time(self, time: Tensor | float) -> None:
        for each in self.still, self.calm, self.near, *self.probes.values():
            each.time = time

    def _nudge(self, u: State, size: np.ndarray) -> Tensor:
        return spread((self.eps / u[0, 0].numel()) ** 0.5 * (size + (size == 0)), u)

    def _stencil(self, u: State, size: np.ndarray, reaction: Reaction | None) -> Stencil | None:
        if not self.reach:
            return None
        term = partial(self._value, grid=self.near)
        found = stencil(term, u, self._nudge(u, size), self.grid, self.reach)
        if self.reacts and reaction is not None:  # it is counted apart
            own = reaction if self.coupling is None else reaction + self.coupling
            found.values[..., found.values.shape[3] // 2, :] -= own.flatten(3)
        return found

    def _value(self, u: State, grid: Grid) -> State:
        return nonlinear(self.equation, u, grid)

    def is_pointwise(self, u: State) -> bool:
        """Whether N takes no derivative from the grid, as far as this u shows."""
        return not (self.probes or self.reach) and torch.equal(
            self._value(u, self.still), self._value(u, self.grid)
        )

    def reaction(self, u: State, size: np.ndarray) -> Reaction | None:
        """`size` is the norm of a typical field, for each sample and component."""
        looking = self.reacts or self.reach or self.calls % self._PATIENCE == 0
        self.calls += 1
        if looking and not self.equation.is_linear:
            nudge = self._nudge(u, size)
            base, columns = self._value(u, self.still), []
            for c in range(count := u.shape[1]):
                step = nudge if count == 1 else nudge[:, c : c + 1]
                moved = u + (
                    step if count == 1 else step * _unit(count, c, u.ndim, u.dtype, u.device)
                )
                columns.append((self._value(moved, self.still) - base) / step)
            jacobian = torch.stack(columns, 2).to(u.dtype).nan_to_num_(0, 0, 0)
            self.reacts = self.reacts or bool(jacobian.any())
            if self.reacts:
                return jacobian if self.coupling is None else jacobian.sub_(self.coupling)
        return None if self.coupling is None else -self.coupling

    def velocities(self, u: State) -> dict[int, State]:
        if not self.probes:
            return {}
        if self.calls % self._PATIENCE == 1:
            self.only_advects = not bool(self._value(u, self.calm).any())
        rest = 0 if self.only_advects else self._value(u, self.calm)
        return {axis: (rest - self._value(u, own)).to(u.dtype) for axis, own in self.probes.items()}


def e_folds(problem: Problem, u: State, end: np.ndarray | float) -> np.ndarray:
    """By how many the reaction at `u` would amplify a small change until `end`, at worst."""
    size = download(u.flatten(2).norm(dim=2))[0]
    if (reaction := Linearisation(problem.equation, problem.grid, u).reaction(u, size)) is None:
        return np.zeros(len(u))
    growth = download(rates(reaction)[0].flatten(1).amax(1))[0].clip(0)
    with np.errstate(over="ignore"):
        return growth ** (1 / problem.memory().order) * end


def must_stay_local(problem: Problem, ends: np.ndarray) -> np.ndarray:
    """The samples whose operator makes no ripple, and whose reaction would amplify any."""
    chosen = problem.operator().keeps_sign() & (not problem.equation.is_linear)
    if chosen.any():
        chosen &= (
            e_folds(problem, problem.grid.interior(problem.u0).contiguous(), ends) > AMPLIFYING
        )
    return chosen


def pace(problem: Problem) -> np.ndarray:
    """The fastest rate at which a small, smooth change of u0 would grow, turn, move or decay."""
    grid, u0 = problem.grid, problem.grid.interior(problem.u0).contiguous()
    found = Linearisation(problem.equation, grid, u0)(u0, download(u0.flatten(2).norm(dim=2))[0])
    terms = [problem.mean_nu().amax(1) * grid.eigenvalue_range()[0] ** problem.s]
    terms += [
        v.flatten(1).abs().amax(1) * 4 * np.pi / grid.lengths[i]
        for i, v in found.velocities.items()
    ]
    if found.reaction is not None:
        terms.append(found.reaction.abs().sum(2).flatten(1).amax(1))
    return download(*terms).max(0)
