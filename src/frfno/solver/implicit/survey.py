"""Where what drives a solve jumps, and how fast it changes elsewhere."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.runtime.autograd import leaves
from frfno.solver.forcing import ROUNDING, Forcing
from frfno.solver.slope import source

CELLS = 512  # so a pulse that lasts 0.2 % of the solve is seen

_AT_ONCE = 2**18  # values

Signal = Callable[[np.ndarray], Float[Tensor, "time batch component values"]]


def values(forcing: Forcing) -> Signal:
    return lambda times: forcing.problem.grid.interior(forcing.over(times.tolist())).flatten(3)


def _stacked(fields: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*fields))


def changes(problem: Problem, end: float) -> Signal:
    """How N, at a fixed u, and the walls' values differ from what they are halfway."""
    one = problem[:1].to(problem.u0.device, torch.float64)
    u = one.grid.interior(one.u0)
    u = u + (u.abs().max() + (not u.any())) / 7  # so that a term in u shows, even from rest

    @torch.no_grad()
    def whole(times: np.ndarray) -> Tensor:
        many = one[np.zeros(len(times), int)].at(times)
        state, grid = u.expand(len(times), *u.shape[1:]).contiguous(), many.grid
        inflow, held = grid.inflow(state), grid.imposed(torch.zeros_like(state))
        parts = [source(many, state), held, *[inflow] * (inflow is not None)]
        if (orders := many.memory().local) is not None:
            parts.append(orders(times).expand_as(state))
        return torch.cat(parts, 1).flatten(2).nan_to_num(0, 0, 0)[:, None]  # type: ignore[arg-type]

    halfway = whole(np.array([end / 2]))
    return lambda times: whole(times) - halfway


def sensitivity(forcing: Forcing) -> Signal:
    """How the forcing depends on the tensors behind it, in one number. It has this shape in time
    even where its value is zero, and a gradient in those tensors needs steps that follow it.
    """
    directions: dict[object, tuple[Tensor, Tensor]] = {}
    random = np.random.RandomState(0)

    def projected(key: object, tensor: Tensor, owner: Tensor) -> Tensor:
        if key not in directions:  # the owner is kept, so that its id stays its own
            directions[key] = (
                torch.from_numpy(np.asarray(1 + random.rand(*tensor.shape))).to(tensor),
                owner,
            )
        return (tensor * directions[key][0]).sum()

    def at(t: float) -> Tensor:
        field = forcing.attached(t)
        total, tensors = field.new_zeros(1, 1, 1).detach().cpu(), leaves(field)
        if tensors:
            whole = projected(field.shape, field, field)
            for leaf, slope in zip(
                tensors,
                torch.autograd.grad(whole, tensors, retain_graph=True, materialize_grads=True),
                strict=True,
            ):
                total += projected(id(leaf), slope, leaf).cpu()
        return total

    return lambda times: _stacked([at(t) for t in times.tolist()])


class Survey:
    """What a look at a signal at many times up to `end` shows. Times are fractions of it.

    Attributes:
        jumps: The given breakpoints, and up to `most` that were found.
        scales: For each of many equal cells, the time over which it changes there.
        size: Its largest norm, for each sample and component.
    """

    def __init__(
        self, signal: Signal, varies: bool, end: float, given: np.ndarray, most: int
    ) -> None:
        self.signal, self.end = signal, end
        first = signal(np.array([end / 2]))[0]
        noise = np.random.default_rng(0).standard_normal((first.shape[2], 2))
        self.directions = torch.from_numpy(noise).to(first.device)
        times = np.linspace(0, 1, CELLS + 1 if varies else 1)
        times[0] = 1e-3 / CELLS  # it may be singular at 0
        times[-1] *= 1 - ROUNDING
        self.at_once = max(1, _AT_ONCE // first.numel())
        self.lead: tuple[int, ...] = first.shape[:2]
        marks = self._marks(times)
        self.size, self.jumps, self.scales = marks[..., 0].max(0), given, np.empty(0)
        if not varies:
            return
        # The norm has kinks at zero, so only the projections are followed, each on its own scale.
        largest = np.maximum(np.abs(marks[..., 1:]).max(0), 1e-2 * self.size[..., None])
        self.unit = 1 / np.where(largest > 0, largest, 1)
        marks = (marks[..., 1:] * self.unit).reshape(len(times), -1)
        noise_level = 100 * torch.finfo(first.dtype).eps
        found = self._find_jumps(times, marks, max(noise_level, 1e-7), most, given)
        self.jumps = np.concatenate(
            [given, [t for t in found if not np.isclose(given, t, 1e-9, 0).any()]]
        )
        # A fourth difference is (cell / scale)⁴, unless it spans a jump.
        marks[0] -= (marks[1] - marks[0]) * 1e-3
        roughness = np.maximum(np.abs(np.diff(marks, 4, axis=0)).max(1) - noise_level, 1e-300)
        for position in (self.jumps * CELLS).tolist():
            roughness[max(int(np.ceil(position - 4 - 1e-6)), 0) : int(position + 1e-6) + 1] = 1e-300
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(roughness, 3), 4)
        self.scales = windows.max(1) ** -0.25 / CELLS

    def _marks(self, times: np.ndarray) -> np.ndarray:
        """The norm and two random projections of each sample's and component's field."""
        parts = []
        for start in range(0, len(times), self.at_once):
            field = self.signal(times[start : start + self.at_once] * self.end).double()
            norm = torch.linalg.vector_norm(field, dim=3, keepdim=True)
            parts.append(torch.cat([norm, field @ self.directions], 3).cpu().numpy())
            self.lead = np.broadcast_shapes(self.lead, field.shape[1:3])
        return np.concatenate([np.broadcast_to(m, (len(m), *self.lead, 3)) for m in parts])

    def _find_jumps(
        self, times: np.ndarray, marks: np.ndarray, least: float, most: int, given: np.ndarray
    ) -> list[float]:
        """Bisect each cell whose change differs from its neighbours', while the excess stays."""
        changes = np.diff(marks, axis=0)
        around = np.pad(changes, ((2, 2), (0, 0)), "reflect")
        usual = np.median(np.lib.stride_tricks.sliding_window_view(around, 5, 0), -1)
        excess = np.abs(changes - usual).max(1)
        if len(given):  # a cell whose excess is that of a known jump needs no search
            own = np.searchsorted(times, given).clip(1, CELLS) - 1
            sides = self._marks(np.outer(given, [1 - ROUNDING, 1 + ROUNDING]).ravel())[..., 1:]
            steps = np.diff((sides * self.unit).reshape(len(given), 2, -1), axis=1)[:, 0]
            left = np.abs(changes[own] - usual[own] - steps).max(1)
            excess[own] = np.minimum(excess[own], left)
        cells = np.argsort(-excess, kind="stable")[: 2 * most]
        cells = cells[excess[cells] >= least]
        ends, values = (np.stack([v[cells], v[cells + 1]]) for v in (times, marks))
        found = np.full(CELLS, np.nan)
        order = cells
        while len(cells):
            middle, own = ends.mean(0), np.arange(len(cells))
            value = (self._marks(middle)[..., 1:] * self.unit).reshape(len(cells), -1)
            drift = usual[cells] * CELLS * (middle - ends[0])[:, None]
            halves = np.abs(np.stack([value - values[0], values[1] - value]) - drift).max(2)
            side = (halves[0] > halves[1]).astype(int)
            ends[side, own], values[side, own] = middle, value
            sharp, narrow = (
                halves.max(0) >= excess[cells] / 3,
                ends[1] - ends[0] <= ROUNDING * ends[1] / 8,
            )
            found[cells[sharp & narrow]] = ends[1, sharp & narrow]
            cells, ends, values = cells[going := sharp & ~narrow], ends[:, going], values[:, going]
        return found[order][np.isfinite(found[order])][:most].tolist()
