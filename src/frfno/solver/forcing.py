"""A user's forcing: its values for each sample."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from frfno.equations.arguments import Array, as_coefficient, as_tensor, require
from frfno.equations.fields import FieldFormula, is_formula
from frfno.equations.problem import Fields, Problem

# Times this close, as a share of their size, are the same: 0.1 * 3 is 0.3.
ROUNDING = 1e-12


class Forcing:
    """A field, a formula or a function of time, as values for each sample of a problem.

    Attributes:
        tracked: Whether some value so far has asked for a gradient.
    """

    def __init__(self, problem: Problem, given: Array | Callable[[float], Array]) -> None:
        if is_formula(given):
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
        given = self.value[samples] if self.function is None else lambda t: self(t)[samples]
        return Forcing(self.problem[samples], given)

    def at(self, times: np.ndarray, samples: np.ndarray) -> Fields:
        """Some samples, each at a time of its own."""
        if self.function is None or (times == times[0]).all():
            return self(float(times[0]))[samples]
        fields = {t: self(t) for t in set(times.tolist())}
        return torch.stack(
            [fields[t][i] for t, i in zip(times.tolist(), samples.tolist(), strict=True)]
        )
