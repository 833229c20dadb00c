"""The local part of N's Jacobian, found by calling N, so that an equation declares nothing.

It only steers the iteration of an implicit step: what it misses costs time, not accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import Equation, State
from frfno.numerics.grids import Grid, Interior, Spectrum
from frfno.runtime.precision import constant
from frfno.solver.implicit.sweeps import spread
from frfno.solver.slope import conformed

Jacobian = Float[Tensor, "batch component component *interior"]


@dataclass(frozen=True)
class _Probe:
    """Makes a grid report the velocity along one axis where it would advect by it."""

    axis: int = -1
    still: bool = False  # all that is not pointwise gives zero
    advected: set[int] = field(default_factory=set, compare=False)

    def advection(self, u: Interior, velocity: Interior, axis: int) -> Interior:
        self.advected.add(axis)
        return (
            velocity.expand_as(u).clone(memory_format=torch.contiguous_format)
            if axis == self.axis
            else torch.zeros_like(u)
        )

    def self_advection(self, u: Interior, axis: int) -> Interior:
        return self.advection(u, u, axis)

    def counter_advection(self, u: Interior, axis: int) -> Interior:
        return self.advection(u, -u, axis)

    def transport(self, u: Interior, velocity: Sequence[Interior]) -> Interior:
        self.advected.update(range(len(velocity)))
        return self.advection(u, velocity[self.axis], self.axis % len(velocity))

    def derivative(self, u: Interior, axis: int) -> Interior:
        return torch.zeros_like(u) if self.still else super().derivative(u, axis)  # type: ignore[misc]

    def flux_derivative(self, flux: Interior, axis: int) -> Interior:
        return torch.zeros_like(flux) if self.still else super().flux_derivative(flux, axis)  # type: ignore[misc]

    def inverse(self, spectrum: Spectrum) -> Interior:
        u = super().inverse(spectrum)  # type: ignore[misc]
        return u.zero_() if self.still else u


@constant
def _probe_class(kind: type[Grid]) -> type:
    return type("Probe", (_Probe, kind), {"__eq__": kind.__eq__, "__hash__": kind.__hash__})


def _probe(grid: Grid, axis: int = -1, *, still: bool = False) -> Grid:
    probe: Any = object.__new__(_probe_class(type(grid)))
    vars(probe).update({f.name: getattr(grid, f.name) for f in fields(grid)})
    vars(probe).update(axis=axis, still=still, advected=set())
    return probe


@constant
def _unit(count: int, c: int, ndim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(count)[c].view(-1, *[1] * (ndim - 2)).to(device, dtype)


def rates(reaction: Jacobian) -> tuple[Tensor, Tensor]:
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
    """N(u + δ) - J δ ≈ N(u) + reaction·δ - Σ ∂(velocity·δ)."""

    _PATIENCE = 8  # calls between two looks for a reaction, while none has been seen

    def __init__(self, equation: Equation, grid: Grid, u: State) -> None:
        self.equation, self.still, self.calm = equation, _probe(grid, still=True), _probe(grid)
        conformed(equation.nonlinear(u, self.still), u)
        self.probes = {axis: _probe(grid, axis) for axis in sorted(vars(self.still)["advected"])}
        self.coupling = None
        if equation.coupling is not None:
            self.coupling = u.new_tensor(equation.coupling)[(None, ..., *[None] * grid.ndim)]
        self.reacts, self.only_advects, self.calls = False, False, 0

    def reaction(self, u: State, size: np.ndarray) -> Jacobian | None:
        """`size` is the norm of a typical field, for each sample and component."""
        looking = self.reacts or self.calls % self._PATIENCE == 0
        self.calls += 1
        if looking and not self.equation.is_linear:
            share = (torch.finfo(u.dtype).eps / u[0, 0].numel()) ** 0.5
            nudge = spread(share * (size + (size == 0)), u)
            base, columns = self.equation.nonlinear(u, self.still), []
            for c in range(count := u.shape[1]):
                step = nudge if count == 1 else nudge[:, c : c + 1]
                moved = u + (
                    step if count == 1 else step * _unit(count, c, u.ndim, u.dtype, u.device)
                )
                columns.append((self.equation.nonlinear(moved, self.still) - base) / step)
            jacobian = torch.stack(columns, 2).to(u.dtype).nan_to_num_(0, 0, 0)
            self.reacts = self.reacts or bool(jacobian.any())
            if self.reacts:
                return jacobian if self.coupling is None else jacobian.sub_(self.coupling)
        return None if self.coupling is None else -self.coupling

    def velocities(self, u: State) -> dict[int, State]:
        if not self.probes:
            return {}
        if self.calls % self._PATIENCE == 1:
            self.only_advects = not bool(self.equation.nonlinear(u, self.calm).any())
        rest = 0 if self.only_advects else self.equation.nonlinear(u, self.calm)
        return {
            axis: (rest - self.equation.nonlinear(u, probe)).to(u.dtype)
            for axis, probe in self.probes.items()
        }
