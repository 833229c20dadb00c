"""Minimising the misfit, with a penalty on the fields whose weight the noise decides.

SciPy's Gauss-Newton method fits the numbers and the smoothest modes of each field, from a Jacobian
that is one batch of solves. That Jacobian also gives the weight and the standard errors. L-BFGS on
gradients through the solver then frees all the other modes.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.inverse.unknowns import ORDERS, Unknowns, Vectors
from frfno.solver.report import UnstableError

# From vectors of unknowns, and whether a rough answer will do, to the misfits over their noise.
Residuals = Callable[[Vectors, bool], Float[Tensor, "trial observation"]]
_MODES = {1: 24, 2: 48, 3: 48}
_STEP = 5e-3  # of the differences
_DECADES = np.arange(-12.0, 13)
_CHORDS, _FAR = 5, 0.15  # steps with an earlier Jacobian, and how far they may lead


@dataclass(frozen=True)
class Optimum:
    """`jacobian` has a column for each entry `active` of `x`, and `penalty` a weight for each."""

    x: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    active: np.ndarray
    penalty: np.ndarray
    converged: bool


class Search:
    """One fit of `count` observations. If the noise is `stated`, the residuals are in its units."""

    def __init__(
        self, residuals: Residuals, unknowns: Unknowns, count: int, *, stated: bool
    ) -> None:
        self.residuals, self.unknowns, self.stated = residuals, unknowns, stated
        self.count = count
        self.active, self.numbers = (
            unknowns.smoothest(_MODES[unknowns.problem.grid.ndim]),
            len(unknowns.labels),
        )
        free = np.tile([-np.inf, np.inf], (len(self.active) - self.numbers, 1))
        self.low, self.high = np.r_[unknowns.bounds, free].T
        self.last: tuple[np.ndarray, np.ndarray] | None = None

    def whole(self, part: np.ndarray) -> np.ndarray:
        x = np.tile(self.unknowns.start, (*part.shape[:-1], 1))
        x[..., self.active] = part
        return x

    def at(self, parts: np.ndarray, rough: bool = False) -> np.ndarray:
        with torch.no_grad():
            return self.residuals(torch.from_numpy(self.whole(parts)), rough).numpy()

    def tried(self, parts: np.ndarray, rough: bool = False) -> np.ndarray | float:
        """The same, but infinite for a trial that blows up or that the equation refuses."""
        try:
            return self.at(parts, rough)
        except ValueError:
            if len(parts) == 1:
                return np.inf
        rows = [self.tried(part[None], rough) for part in parts]
        return np.concatenate(np.broadcast_arrays(*(np.atleast_2d(row) for row in rows)))

    def jacobian(self, part: np.ndarray) -> np.ndarray:
        """By central differences for the orders and ν, and forward ones for what costs more.

        At a bound, or where the equation refuses a step, the difference is one-sided.
        """
        if self.last is None or not np.array_equal(self.last[0], part):
            steps, count = _STEP * np.eye(len(part)), len(part)
            cheap = np.isin(self.unknowns.labels, (*ORDERS, "nu")).nonzero()[0]
            back = part - steps
            back[part + _STEP <= self.high] = part
            back[cheap] = part - steps[cheap]
            ends = np.r_[part + steps, back].clip(self.low, self.high)
            points, slots = np.unique(ends, axis=0, return_inverse=True)
            found = np.broadcast_to(self.tried(points), (len(points), self.count))[slots]
            for row in np.flatnonzero(~np.isfinite(found[:count]).all(1)):
                ends[row + count] = (part - steps[row]).clip(self.low, self.high)
                found[row + count] = self.tried(ends[row + count, None])
            for row in np.flatnonzero(~np.isfinite(found).all(1)):
                ends[row], found[row] = part, self.at(part[None])[0]
            widths = (ends[:count] - ends[count:]).sum(1, keepdims=True)
            self.last = part.copy(), ((found[:count] - found[count:]) / (widths + 1e-300)).T
        return self.last[1]

    def decades(self, part: np.ndarray) -> np.ndarray:
        """The best of far smaller and larger values of ν and of each parameter, one at a time."""
        for i, label in enumerate(self.unknowns.labels):
            if (
                label not in ORDERS and np.isinf(self.high[i] - self.low[i])
            ) or label in self.unknowns.bounded:
                trials = np.tile(part, (len(_DECADES), 1))
                first = self.unknowns.start[i] or 1.0
                trials[:, i] = _DECADES * np.log(10) if label == "nu" else first * 10**_DECADES
                trials = np.unique(np.r_[trials, part[None]].clip(self.low, self.high), axis=0)
                misfits = np.linalg.norm(np.atleast_2d(self.tried(trials, rough=True)), axis=1)
                # Among values that fit alike, the one that is nearest to the guess.
                alike = trials[misfits <= 1.01 * misfits.min()] if len(misfits) > 1 else part[None]
                part = alike[np.abs(alike[:, i] - part[i]).argmin()]
        return part

    def stepped(self, optimum: Optimum) -> Optimum:
        """One step from another search's optimum, with its Jacobian. The residual is predicted."""
        from scipy.optimize import lsq_linear

        with torch.no_grad():
            residual = self.residuals(torch.from_numpy(optimum.x)[None], False)[0].numpy()
        part, jacobian, x = optimum.x[self.active], optimum.jacobian, optimum.x.copy()
        root = np.sqrt(optimum.penalty + 1e-10 * np.square(jacobian).sum(0))
        # What is left of the earlier gradient is rounding, or modes beyond the active ones.
        pushed = residual - optimum.residual if self.unknowns.fields else residual
        limits = np.minimum(self.low - part, -1e-12), np.maximum(self.high - part, 1e-12)
        step = lsq_linear(
            np.r_[jacobian, np.diag(root)], np.r_[-pushed, 0 * root], limits, "bvls"
        ).x
        x[self.active] = (part + step).clip(self.low, self.high)
        return replace(optimum, x=x, residual=residual + jacobian @ step)

    def settled(self, optimum: Optimum, errors: np.ndarray) -> Optimum:
        """The same until the steps are far within the `errors`; if they are long, a search."""
        first = optimum.x
        with suppress(ValueError):
            for _ in range(_CHORDS):
                before, optimum = optimum.x, self.stepped(optimum)
                if np.abs(optimum.x - first).max() > _FAR:
                    break
                if (
                    np.abs(optimum.x - before)[: self.numbers] <= np.maximum(errors / 3, 1e-6)
                ).all():
                    return optimum
        return self.run(first[self.active])

    def scan(self, guessed: set[str]) -> np.ndarray:
        """The best of a coarse grid over ν, and over the orders that have no first guess."""
        start = self.unknowns.start[self.active].clip(self.low, self.high)
        axes = [[value] for value in start]
        for i, name in enumerate(self.unknowns.labels):
            if name == "nu":
                axes[i] = [0, -2.4, -1.2, 1.2, 2.4]
            elif name in ORDERS and name not in guessed:
                axes[i] = np.linspace(
                    max(self.low[i], min(0.3, self.high[i] / 2)), self.high[i], 7
                )[1::2].tolist()
        trials = np.array(list(itertools.product(*axes)))
        misfits = np.linalg.norm(np.atleast_2d(self.tried(trials, rough=True)), axis=1)
        if not np.isfinite(misfits).any():
            self.at(start[None])  # which says why
        return trials[misfits.argmin()]

    def run(self, start: np.ndarray) -> Optimum:
        from scipy.optimize import least_squares  # slow to import, and only needed here

        part, penalty = start, np.zeros(len(start))
        residual = self.at(part[None])[0]
        count, fielded = self.count, bool(self.unknowns.fields)
        known = part, residual

        def misfits(part: np.ndarray) -> np.ndarray:
            same = np.abs(part - known[0]).max() < 1e-14
            found = known[1] if same else np.broadcast_to(self.tried(part[None]), (1, count))[0]
            return np.r_[found, penalty**0.5 * part]

        def slopes(part: np.ndarray) -> np.ndarray:
            return np.r_[self.jacobian(part), np.diag(penalty**0.5)]

        for _ in range(8 if fielded else 1):
            if fielded:
                penalty = self.weights(part, residual)
            before = np.square(np.r_[residual, penalty**0.5 * part]).sum()
            tolerances = (
                {"ftol": 1e-3, "max_nfev": 4} if fielded else {"ftol": 0.1 / count, "max_nfev": 50}
            )
            # SciPy takes its first step as long as its start, which at zero is no step at all.
            shift = 1 - part
            found = least_squares(
                lambda y, shift=shift: misfits(y - shift),
                part + shift,
                lambda y, shift=shift: slopes(y - shift),
                (self.low + shift, self.high + shift),
                xtol=1e-5,
                gtol=None,
                **tolerances,
            )
            part, residual = found.x - shift, found.fun[:count]
            if converged := (
                before - 2 * found.cost < 0.02 * before if fielded else found.status > 0
            ):
                break
        jacobian, x = found.jac[:count], self.whole(part)
        if fielded:
            x, residual = self.refined(x, jacobian, penalty)
        return Optimum(x, residual, jacobian, self.active, penalty, converged)

    def _own(self, name: str) -> np.ndarray:
        span = self.unknowns.spans[name]
        return (self.active >= span.start) & (self.active < span.stop)

    def weights(self, part: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """MacKay's rule on the linearised problem: the noise's variance over that of the modes.

        Noise that is not stated is estimated along with them.
        """
        jacobian = self.jacobian(part)
        gram, data = jacobian.T @ jacobian, jacobian @ part - residual
        largest = gram.diagonal().max() + 1e-300
        penalty = np.where(np.arange(len(part)) < self.numbers, 1e-12, 1e-3) * largest
        for _ in range(40):
            inverse = np.linalg.inv(gram + np.diag(penalty))
            best, seen = inverse @ (jacobian.T @ data), 1 - penalty * inverse.diagonal()
            variance = np.square(jacobian @ best - data).sum() / max(len(data) - seen.sum(), 1)
            variance = max(variance, 1.0) if self.stated else variance
            for own in map(self._own, self.unknowns.fields):
                wanted = variance * seen[own].sum() / (np.square(best[own]).sum() + 1e-300)
                penalty[own] = np.clip(wanted, 1e-9 * largest, 1e3 * largest)
        penalty[: self.numbers] = 0
        return penalty

    def refined(
        self, x: np.ndarray, jacobian: np.ndarray, penalty: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """All modes, in variables in which the Hessian is near the identity."""
        weights = np.zeros(len(x))
        for name, span in self.unknowns.spans.items():
            weights[span] = penalty[self._own(name)][0]
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian + np.diag(penalty))
        whitening = torch.from_numpy(vectors / np.sqrt(values.clip(1e-12 * values.max())))
        scale, first, weight = (
            torch.from_numpy(a) for a in (np.where(weights > 0, weights, 1) ** -0.5, x, weights)
        )
        low, high = (
            torch.from_numpy(np.r_[end[: self.numbers], np.full(len(x) - self.numbers, far)])
            for end, far in ((self.low, -np.inf), (self.high, np.inf))
        )
        y, active = torch.zeros_like(first, requires_grad=True), torch.from_numpy(self.active)
        best: list[tuple[float, np.ndarray, np.ndarray]] = []

        def objective() -> Tensor:
            point = (first + (y * scale).index_put((active,), whitening @ y[active])).clamp(
                low, high
            )
            residual = self.residuals(point[None], False)[0]
            loss = (residual.square().sum() + (weight * point.square()).sum()) / 2
            best[:] = [
                min(
                    [*best, (loss.item(), point.detach().numpy(), residual.detach().numpy())],
                    key=lambda entry: entry[0],
                )
            ]
            (y.grad,) = torch.autograd.grad(loss, y)
            return loss

        with torch.enable_grad():
            least = 1e-5 * objective().item()
            with suppress(UnstableError):  # a trial step blew up: keep the best so far
                limits: Any = {"max_iter": 30, "tolerance_grad": 0, "tolerance_change": least}
                torch.optim.LBFGS([y], line_search_fn="strong_wolfe", **limits).step(objective)
        return best[0][1:]
