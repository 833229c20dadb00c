"""A user's forcing: its values, where it jumps, and how fast it changes elsewhere."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from frfno.equations.arguments import Array, as_coefficient, as_tensor, require
from frfno.equations.problem import Fields, Problem

_CELLS = 512  # so a pulse that lasts 0.2 % of the solve is seen
# Times this close, as a share of their size, are the same: 0.1 * 3 is 0.3.
ROUNDING = 1e-12


class Forcing:
    """A field, or a function of time that returns one, as values for each sample of a problem.

    Attributes:
        tracked: Whether some value so far has asked for a gradient.
    """

    def __init__(self, problem: Problem, given: Array | Callable[[float], Array]) -> None:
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


class Survey:
    """What a look at the forcing at many times up to `end` shows. Times are fractions of it.

    Attributes:
        jumps: The given breakpoints, and up to `most` that were found.
        scales: For each of many equal cells, the time over which the forcing changes there.
        size: Its largest norm, for each sample and component.
    """

    def __init__(self, forcing: Forcing, end: float, given: np.ndarray, most: int) -> None:
        self.forcing, self.end = forcing, end
        first = forcing(end / 2)
        shape = forcing.problem.grid.interior(first).shape[2:].numel(), 2
        noise = np.random.RandomState(0).standard_normal(shape)
        self.directions = torch.from_numpy(noise).to(first.device)
        times = np.linspace(0, 1, _CELLS + 1 if forcing.function else 1)
        times[0] = 1e-3 / _CELLS  # it may be singular at 0
        times[-1] *= 1 - ROUNDING
        marks = np.stack([self._mark(t) for t in times.tolist()])
        self.size, self.jumps, self.scales = marks[..., 0].max(0), given, np.empty(0)
        if forcing.function is None:
            return
        self.unit = 1 / np.where(self.size > 0, self.size, 1)[..., None]
        marks = (marks * self.unit).reshape(len(times), -1)
        marks[0] -= (marks[1] - marks[0]) * 1e-3
        noise_level = 100 * torch.finfo(first.dtype).eps
        found = self._find_jumps(times, marks, max(noise_level, 1e-7), most)
        self.jumps = np.concatenate(
            [given, [t for t in found if not np.isclose(given, t, 1e-9, 0).any()]]
        )
        # A fourth difference is (cell / scale)⁴, unless it spans a jump.
        roughness = np.maximum(np.abs(np.diff(marks, 4, axis=0)).max(1) - noise_level, 1e-300)
        for position in (self.jumps * _CELLS).tolist():
            roughness[max(int(np.ceil(position - 4 - 1e-6)), 0) : int(position + 1e-6) + 1] = 1e-300
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(roughness, 3), 4)
        self.scales = windows.max(1) ** -0.25 / _CELLS

    def _mark(self, t: float) -> np.ndarray:
        """The norm and two random projections of each sample's and component's field."""
        field: Tensor = self.forcing.problem.grid.interior(self.forcing(t * self.end))
        field = (field if field.stride(0) else field[:1]).flatten(2).double()
        return (
            torch.cat([field.norm(dim=2, keepdim=True), field @ self.directions], 2).cpu().numpy()
        )

    def _find_jumps(
        self, times: np.ndarray, marks: np.ndarray, least: float, most: int
    ) -> list[float]:
        """Bisect each cell whose change differs from its neighbours', while the excess stays."""
        changes = np.diff(marks, axis=0)
        around = np.pad(changes, ((2, 2), (0, 0)), "reflect")
        usual = np.median(np.lib.stride_tricks.sliding_window_view(around, 5, 0), -1)
        excess = np.abs(changes - usual).max(1)
        found: list[float] = []
        for cell in np.argsort(-excess, kind="stable")[: 2 * most].tolist():
            if excess[cell] < least or len(found) == most:
                break
            ends, values = times[cell : cell + 2].tolist(), list(marks[cell : cell + 2])
            while ends[1] - ends[0] > ROUNDING * ends[1] / 8:
                middle = sum(ends) / 2
                value = (self._mark(middle) * self.unit).ravel()
                drift = usual[cell] * _CELLS * (middle - ends[0])
                halves = [np.abs(d - drift).max() for d in (value - values[0], values[1] - value)]
                if max(halves) < excess[cell] / 3:
                    break
                side = int(halves[0] > halves[1])
                ends[side], values[side] = middle, value
            else:
                found.append(ends[1])
        return found
