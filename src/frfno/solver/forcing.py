"""A user's forcing: its values for each sample."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.arguments import Array, as_coefficient, as_tensor, require
from frfno.equations.fields import FieldFormula, is_formula, takes
from frfno.equations.problem import Fields, Problem

# Times this close, as a share of their size, are the same: 0.1 * 3 is 0.3.
ROUNDING = 1e-12
_KEPT_VALUES = 2**25

Course = Float[Tensor, "time #batch #component *nodes"]


def is_spatial(given: Array) -> bool:
    """Whether a forcing is a formula or a function of x and t, and so belongs to no grid."""
    return is_formula(given) and not (callable(given) and takes(given, 1))


class Forcing:
    """A field, a formula or a function of time, as values for each sample of a problem.

    Attributes:
        tracked: Whether some value so far has asked for a gradient.
        surveys: What has been learned of its course in time, which holds on any grid.
    """

    def __init__(self, problem: Problem, given: Array | Callable[[float], Array]) -> None:
        self.formula = given if is_spatial(given) else None
        self._at_once: Callable[[Sequence[float]], Course] | None = None
        if self.formula is not None:
            formula = FieldFormula.of("forcing", given, problem.equation, timed=True)
            given = partial(formula, problem.grid, problem.u0.device)
            if formula.function is None:
                self._at_once = partial(formula.over, problem.grid, problem.u0.device)
            given = given if formula.is_timed else given()
        self.problem, self.function = problem, given if callable(given) else None
        self.given, self.tracked, self._recording = given, False, torch.is_grad_enabled()
        self.surveys: dict[object, Any] = {}
        self._kept: dict[float, Any] = {}
        if self.function is None:
            self.value = self.attached(None).detach()

    def __call__(self, t: float) -> Fields:
        """The field at a time, on the problem's device but in the precision that it came in."""
        if self.function is None:
            return self.value
        return self.attached(t).detach()

    def attached(self, t: float | None) -> Fields:
        """The same with its gradient; at no time for a field."""
        return self._checked(t, self.given if t is None else self._called([t])[0])

    def _called(self, times: Sequence[float]) -> list[Array]:
        """The steps record no graph, but any of their times may be the first that asks for one."""
        watching = torch.is_grad_enabled() or (self._recording and not self.tracked)
        with torch.set_grad_enabled(watching):
            found = [_own(self.given(t)) for t in times]
        self.tracked |= watching and any(getattr(value, "requires_grad", False) for value in found)
        return found

    def _checked(self, t: float | None, given: Array) -> Fields:
        name = "forcing" if t is None else f"forcing({t:.6g})"
        value = as_tensor(name, given).to(self.problem.u0.device)
        self.tracked |= value.requires_grad and torch.is_grad_enabled()
        if not bool(value.sum().isfinite()):
            require(name, value, value.isfinite(), "finite")
        return as_coefficient(self.problem.equation, name, value, self.problem.u0)

    def over(self, times: Sequence[float]) -> Course:
        """At many times, with the cost of checking them paid once where that is possible."""
        if self.function is None:
            return _compact(self.value).expand(len(times), *[-1] * self.value.ndim)
        if self._at_once is not None:
            values = self._at_once(times).detach().to(self.problem.u0.device)
            if bool(values.sum().isfinite()):
                return values
        found = self._called(times)
        first = _compact(self._checked(times[0], found[0]))
        if all(type(v) is np.ndarray and v.shape == np.shape(found[0]) for v in found):
            stacked = np.array(found)
            if stacked.dtype in (np.float32, np.float64) and np.isfinite(stacked.sum()):
                shape = [
                    n if step else 1 for n, step in zip(first.shape, first.stride(), strict=True)
                ]
                values = torch.from_numpy(stacked.reshape(len(times), *shape))
                return values.to(first.device).expand(-1, *first.shape)
        fields = [_compact(self._checked(t, v).detach()) for t, v in zip(times, found, strict=True)]
        return torch.stack(torch.broadcast_tensors(*fields))

    def of(self, samples: np.ndarray) -> "Forcing":
        """The forcing of `problem[samples]`."""
        if self.formula is not None:
            return Forcing(self.problem[samples], self.formula)
        given = self.value[samples] if self.function is None else lambda t: self(t)[samples]
        return Forcing(self.problem[samples], given)

    def on(self, problem: Problem, move: Callable[[Fields], Fields] | None = None) -> "Forcing":
        """On the grid of another problem: by `move`; or else anew, or by cubics."""
        anew = move is None and self.formula is not None
        move = move or partial(self.problem.grid.by_cubics, target=problem.grid)

        def moved(t: float | None) -> Fields:
            return move(_compact(self.attached(t)))

        def at_once(times: Sequence[float]) -> Course:
            values = self.over(times)
            return move(values.flatten(0, 1)).unflatten(0, values.shape[:2])

        other = Forcing(problem, self.formula if anew else moved if self.function else moved(None))
        other.surveys, other._at_once = self.surveys, other._at_once if anew else at_once
        return other

    def at(self, times: np.ndarray, samples: np.ndarray) -> Fields:
        """Some samples, each at a time of its own.

        A function gives all samples at each time. So its values are kept for the others, whose
        steps end on the same times; see `controller.on_lattice`.
        """
        if self.function is None:
            return self.value[samples]
        moments, kept, device = times.tolist(), self._kept, self.problem.u0.device
        if missing := sorted(set(moments) - set(kept)):
            values = self.over(missing)
            while kept and (len(kept) + len(missing)) * values[0].numel() > _KEPT_VALUES:
                if (oldest := next((t for t in kept if t not in moments), None)) is None:
                    break
                del kept[oldest]
            kept.update(
                zip(missing, values.numpy() if device.type == "cpu" else values, strict=True)
            )
        rows = [(v := kept[t])[i % len(v)] for t, i in zip(moments, samples.tolist(), strict=True)]
        if device.type == "cpu":
            return torch.from_numpy(
                np.array(np.broadcast_arrays(*rows) if len({r.shape for r in rows}) > 1 else rows)
            )
        return torch.stack(torch.broadcast_tensors(*rows))


def _compact(field: Fields) -> Fields:
    """One sample, if all are the same."""
    return field if field.stride(0) else field[:1]


def _own(value: Array) -> Array:
    """A function may fill the same array in each call."""
    if isinstance(value, Tensor):
        return value.clone()
    return np.array(value) if type(value) is np.ndarray or isinstance(value, float) else value
