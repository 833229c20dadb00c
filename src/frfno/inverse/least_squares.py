"""Minimising the misfit, with a penalty on the fields whose weight the noise decides.

SciPy's Gauss-Newton method fits the numbers and the smoothest modes of each field, from a Jacobian
that is one batch of solves. That Jacobian also gives the weight and the standard errors. L-BFGS on
gradients through the solver then frees all the other modes.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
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
    """One fit. If the noise is `stated`, the residuals are in its units."""

    def __init__(self, residuals: Residuals, unknowns: Unknowns, *, stated: bool) -> None:
        self.residuals, self.unknowns, self.stated = residuals, unknowns, stated
        self.active, self.numbers = (
            unknowns.smoothest(_MODES[unknowns.problem.grid.ndim]),
            len(unknowns.labels),
        )
        self.low, self.high = np.pad(
            unknowns.bounds, ((0, len(self.active) - self.numbers), (0, 0)), constant_values=np.inf
        ).T
        self.low[self.numbers :] = -np.inf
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
        """By central differences for the numbers, and forward ones for the modes."""
        if self.last is None or not np.array_equal(self.last[0], part):
            steps = _STEP * np.eye(len(part))
            above = np.minimum(part + steps, np.where(np.isfinite(self.high), 1, np.inf))
            below = np.concatenate([part - steps[: self.numbers], part[None]])
            found = self.at(np.concatenate([above, below]))
            partner = np.minimum(np.arange(len(part)), self.numbers)
            change = found[: len(part)] - found[len(part) + partner]
            self.last = part.copy(), (change / (above - below[partner]).sum(1, keepdims=True)).T
        return self.last[1]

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
        count, fielded = len(residual), bool(self.unknowns.fields)

        def misfits(part: np.ndarray) -> np.ndarray:
            return np.r_[
                np.broadcast_to(self.tried(part[None]), (1, count))[0], penalty**0.5 * part
            ]

        def slopes(part: np.ndarray) -> np.ndarray:
            return np.r_[self.jacobian(part), np.diag(penalty**0.5)]

        for _ in range(8 if fielded else 1):
            if fielded:
                penalty = self.weights(part, residual)
            before = np.square(np.r_[residual, penalty**0.5 * part]).sum()
            tolerances = (
                {"ftol": 1e-3, "max_nfev": 4} if fielded else {"ftol": 1e-7, "max_nfev": 50}
            )
            # SciPy takes its first step as long as its start, which at zero is no step at all.
            shift = 1 - part
            found = least_squares(
                lambda y, shift=shift: misfits(y - shift),
                part + shift,
                lambda y, shift=shift: slopes(y - shift),
                (self.low + shift, self.high + shift),
                xtol=1e-6,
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
