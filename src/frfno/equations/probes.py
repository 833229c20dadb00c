"""Learning what N is made of, by calling it on grids that answer differently and take notes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.equations.base import Equation, State
from frfno.numerics.grids import Grid, Interior, Spectrum
from frfno.runtime.precision import constant

_DEEPEST = 2  # nodes that a subclass's nested differences are taken to reach
# What torch and NumPy say of natural first attempts, and what to do instead.
_ADVICE = {
    "must match the size": "u has no nodes on zero walls, so take x as "
    "grid.interior(grid.coordinates(u)[0])",
    "numpy()": "write it in torch operations, such as torch.sin, for gradients and GPUs",
    "only one element": "u and grid.time hold a whole batch, so use torch.sin and torch.where",
    "more than one value": "u and grid.time hold a whole batch, so use torch.where for if",
}


def nonlinear(equation: Equation, u: State, grid: Grid) -> State:
    """N(u), in the other precision if it holds weights that insist on that."""
    try:
        value = equation.nonlinear(u, grid)
    except (RuntimeError, TypeError, ValueError) as error:
        said = str(error)
        if "dtype" in said or ("Float" in said and "Double" in said):
            return equation.nonlinear(u.double() if u.dtype == torch.float32 else u.float(), grid)
        for advice in (advice for symptom, advice in _ADVICE.items() if symptom in said):
            raise ValueError(
                f"{type(equation).__name__}.nonlinear failed ({said.rstrip('.')}): {advice}"
            ) from error
        raise
    if isinstance(value, Tensor):
        return value
    if not isinstance(value, np.ndarray | float | int):
        raise ValueError(f"nonlinear returned {type(value).__name__}: return a tensor shaped as u")
    return torch.as_tensor(value, dtype=u.dtype, device=u.device)


@dataclass
class Notes:
    advected: set[int] = field(default_factory=set)
    differences: int = 0
    timed: bool = False
    differentiated: list[tuple[int, Tensor]] = field(default_factory=list)  # by axis


class _Probe:
    """Where it would advect along `axis` it reports the velocity, and along the others zero.

    Attributes:
        still: All that is not pointwise gives zero.
        near: All that reaches beyond a few nodes does.
        scaled: An axis and a factor, by which derivatives along it are multiplied, and noted.
    """

    axis: int
    still: bool
    near: bool
    scaled: tuple[int, float] | None
    notes: Notes

    @property
    def time(self) -> Any:
        self.notes.timed = True
        return vars(self)["time"]

    @time.setter
    def time(self, value: Any) -> None:
        vars(self)["time"] = value

    def advection(self, u: Interior, velocity: Interior | float, axis: int) -> Interior:
        self.notes.advected.add(axis)
        zero = torch.zeros_like(u, memory_format=torch.contiguous_format)
        return zero + velocity if axis == self.axis else zero

    def self_advection(self, u: Interior, axis: int) -> Interior:
        return self.advection(u, u, axis)

    def counter_advection(self, u: Interior, axis: int) -> Interior:
        return self.advection(u, -u, axis)

    def transport(self, u: Interior, velocity: Sequence[Interior]) -> Interior:
        self.notes.advected.update(range(len(velocity)))
        return self.advection(u, velocity[self.axis], self.axis % len(velocity))

    def derivative(self, u: Interior, axis: int) -> Interior:
        return self._derivative("derivative", u, axis)

    def flux_derivative(self, flux: Interior, axis: int) -> Interior:
        return self._derivative("flux_derivative", flux, axis)

    def _derivative(self, name: str, u: Interior, axis: int) -> Interior:
        if self.still or self.near:
            return torch.zeros_like(u)
        value = getattr(super(), name)(u, axis)
        if self.scaled is None or self.scaled[0] != axis:
            return value
        self.notes.differentiated.append((axis, u))
        return value * self.scaled[1]

    def diffusion(self, coefficient: Interior | float, u: Interior) -> Interior:
        self.notes.differences += 1
        return torch.zeros_like(u) if self.still else super().diffusion(coefficient, u)  # type: ignore[misc]

    def central_derivative(self, u: Interior, axis: int) -> Interior:
        self.notes.differences += 1
        if self.near:
            return super().central_derivative(u, axis)  # type: ignore[misc]
        return self._derivative("central_derivative", u, axis)

    def inverse(self, spectrum: Spectrum) -> Interior:
        u = super().inverse(spectrum)  # type: ignore[misc]
        return u.zero_() if self.still or self.near else u


@constant
def _probe_class(kind: type[Grid]) -> type:
    return type(
        "Probe",
        (_Probe, kind),
        {"__eq__": kind.__eq__, "__hash__": kind.__hash__, "__setattr__": object.__setattr__},
    )


def probe(
    grid: Grid,
    axis: int = -1,
    *,
    still: bool = False,
    near: bool = False,
    scaled: tuple[int, float] | None = None,
) -> Any:
    """A `near` one also takes fluxes at first order, which makes the better preconditioner."""
    made: Any = object.__new__(_probe_class(type(grid)))
    vars(made).update({f.name: getattr(grid, f.name) for f in fields(grid)})
    vars(made).update(axis=axis, still=still, near=near, scaled=scaled, notes=Notes())
    vars(made).update(accurate=grid.accurate and not near)
    return made


@dataclass(frozen=True)
class Traits:
    """Of an N: whether it depends on time, and how many nodes its finite differences reach."""

    timed: bool
    reach: int


def traits(equation: Equation, grid: Grid, u: State) -> Traits:
    """From what the equation says, or else from a look at its N on one sample."""
    if (found := vars(equation).get("_traits")) is not None:
        return found
    if equation.stencil_reach is not None:
        found = Traits("t" in equation.names_used, equation.stencil_reach)
    else:
        with torch.no_grad():
            nonlinear(equation, u[:1], still := probe(grid, still=True))
            _refuse_nested_derivatives(equation, grid, u[:1])
        timed = still.notes.timed or "t" in equation.names_used
        found = Traits(timed, min(still.notes.differences, _DEEPEST))
    vars(equation)["_traits"] = found
    return found


def _refuse_nested_derivatives(equation: Equation, grid: Grid, u: State) -> None:
    """A spectral derivative assumes u's own symmetry about the walls, which a derivative lacks.

    Between insulated walls, what is even in a derivative has it.
    """
    u = u + torch.linspace(0, 1, u.numel(), dtype=u.dtype, device=u.device).view(u.shape) ** 2 / 100
    for axis in (i for i, own in enumerate(grid.axes) if own.ends):
        other = -1.0 if (grid.kinds or (grid.kind,) * grid.ndim)[axis] == "neumann" else 0.0
        probes = [probe(grid, scaled=(axis, factor)) for factor in (1.0, other)]
        for each in probes:
            nonlinear(equation, u, each)
            if len(each.notes.differentiated) < 2:
                break
        pairs = zip(*(each.notes.differentiated for each in probes), strict=False)
        if not all(torch.allclose(a, b, equal_nan=True) for (_, a), (_, b) in pairs):
            raise ValueError(
                f"{type(equation).__name__}.nonlinear takes a derivative of a derivative between "
                "walls, which would be wrong there: use grid.laplacian(f) or grid.diffusion(a, f), "
                "or write it as equation('formula', terms=...)"
            )
