"""A user's forcing: its values for each sample."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from frfno.equations.arguments import Array, as_coefficient, as_tensor, require
from frfno.equations.fields import FieldFormula, is_formula, takes
from frfno.equations.problem import Fields, Problem

# Times this close, as a share of their size, are the same: 0.1 * 3 is 0.3.
ROUNDING = 1e-12


def is_spatial(given: Array) -> bool:
    """Whether a forcing is a formula or a function of x and t, and so belongs to no grid."""
    return is_formula(given) and not (callable(given) and takes(given, 1))


class Forcing:
    """A field, a formula or a function of time, as values for each sample of a problem.

    Attributes:
        tracked: Whether some value so far has asked for a gradient.
    """

    def __init__(self, problem: Problem, given: Array | Callable[[float], Array]) -> None:
        self.formula = given if is_spatial(given) else None
        if self.formula is not None:
            formula = FieldFormula.of("forcing", given, problem.equation, timed=True)
            given = partial(formula, problem.grid, problem.u0.device)
            given = given if formula.is_timed else given()
        self.problem, self.function = problem, given if callable(given) else None
        self.given, self.tracked = given, False
        if self.function is None:
            self.value = self.attached(None).detach()

    def __call__(self, t: float) -> Fields:
        """The field at a time, on the problem's device but in the precision that it came in."""
        if self.function is None:
            return self.value
        return self.attached(t).detach()

    def attached(self, t: float | None) -> Fields:
        """The same with its gradient; at no time for a field."""
        name, given = ("forcing", self.given) if t is None else (f"forcing({t:.6g})", self.given(t))
        value = as_tensor(name, given).to(self.problem.u0.device)
        self.tracked |= value.requires_grad and torch.is_grad_enabled()
        if not bool(value.sum().isfinite()):
            require(name, value, value.isfinite(), "finite")
        return as_coefficient(self.problem.equation, name, value, self.problem.u0)

    def of(self, samples: np.ndarray) -> "Forcing":
        """The forcing of `problem[samples]`."""
        if self.formula is not None:
            return Forcing(self.problem[samples], self.formula)
        given = self.value[samples] if self.function is None else lambda t: self(t)[samples]
        return Forcing(self.problem[samples], given)

    def on(self, problem: Problem, move: Callable[[Fields], Fields] | None = None) -> "Forcing":
        """On the grid of another problem: by `move`; or else anew, or by cubics."""
        if move is None and self.formula is not None:
            return Forcing(problem, self.formula)

        def moved(t: float | None) -> Fields:
            field = self.attached(t)
            field = field if field.stride(0) else field[:1]
            return self.problem.grid.by_cubics(field, problem.grid) if move is None else move(field)

        return Forcing(problem, moved if self.function else moved(None))

    def at(self, times: np.ndarray, samples: np.ndarray) -> Fields:
        """Some samples, each at a time of its own."""
        if self.function is None or (times == times[0]).all():
            return self(float(times[0]))[samples]
        fields = {t: self(t) for t in set(times.tolist())}
        return torch.stack(
            [fields[t][i] for t, i in zip(times.tolist(), samples.tolist(), strict=True)]
        )
