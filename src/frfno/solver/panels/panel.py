"""The equations of one panel, W (u - known) = F(u), solved at all its nodes at once.

For a few values that is Newton's method. Otherwise the Jacobian is frozen over the panel, so that
the eigenvectors of W split it into shifted systems; their inverse preconditions Anderson's
iteration.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from frfno.memory.panels import Derivative
from frfno.numerics.filters import matrices
from frfno.solver.implicit import anderson
from frfno.solver.panels.system import System

Inverse = Callable[[np.ndarray], np.ndarray]
TINY = 12  # values, up to which Newton's method has a Jacobian for each node
_ITERATIONS, _NEWTON_ITERATIONS = 16, 9
_SLOW = 0.3  # of the first residual; if two iterations leave more, the rest would not suffice
_SINGLE = 1e4  # the stiffness up to which factors in float32 are good enough


@dataclass(frozen=True)
class PanelEquations:
    """Each is solved from a guess to `allowed` times each component's `size`, or gives None."""

    system: System
    derivative: Derivative
    known: np.ndarray
    times: np.ndarray
    size: np.ndarray
    allowed: np.ndarray

    def _residual(self, u: np.ndarray) -> np.ndarray:
        return (self.system.slope(u) - self.derivative.matrix @ (u - self.known)) * self.system.free

    def by_newton(self, u: np.ndarray) -> np.ndarray | None:
        system, (count, degree, values), last = self.system, u.shape, np.inf
        left = self.derivative.matrix[:, :, None, :, None] * np.eye(values)[:, None]
        for k in range(_NEWTON_ITERATIONS):
            size, matrix = np.maximum(self.size, system.norms(u[:, -1])), left.copy()
            jacobian = system.jacobian(u, self.times, size)
            matrix[:, range(degree), :, range(degree)] += jacobian.swapaxes(0, 1)
            residual = self._residual(u).reshape(count, -1, 1)
            step = np.linalg.solve(matrix.reshape(count, degree * values, -1), residual)
            u = u + (step := step.reshape(u.shape) * system.free)
            size = np.maximum(size, system.norms(u[:, -1])) + 1e-300
            change = float((system.norms(step).max(1) / (size * self.allowed[:, None])).max())
            if change * (min(2 * change / last, 1) if k else 1) < 0.03:
                return u
            if not change < last * (1 + 3 * (k < 3)):
                return None
            last = change
        return None

    def by_modes(self, u: np.ndarray) -> np.ndarray | None:
        """The preconditioner has the modes of a uniform ν, and leaves N to the iteration."""
        (there, back), (rates, scale) = (
            matrices(self.system.problem.grid.axes[0], torch.float64),
            self.system.frozen,
        )
        own, gain = self.derivative, 1 / (self.derivative.shifts[..., None] + rates)

        def inverse(r: np.ndarray) -> np.ndarray:
            modes = ((r * scale).reshape(-1, len(there)) @ there).reshape(*r.shape[:2], -1)
            modes = np.ascontiguousarray((own.back @ (own.there @ modes * gain)).real)
            return (modes.reshape(-1, len(back)) @ back).reshape(r.shape)

        return self._iterated(u, inverse)

    def by_factors(self, u: np.ndarray) -> np.ndarray | None:
        """The preconditioner has the whole Jacobian, as it is where the panel starts."""
        own, values = self.derivative, u.shape[2]
        jacobian = self.system.jacobian(u[:, :1], self.times[:, :1], self.size)[:, 0]
        stiffness = np.abs(jacobian.diagonal(0, 1, 2)).max() / np.abs(own.shifts).min()
        single = stiffness < _SINGLE and not self.system.operator.differences
        kind = np.complex64 if single else np.complex128
        # With each node's components side by side, the matrix of a local operator is banded.
        order = np.arange(values).reshape(-1, self.system.nodes).T.ravel()
        if values > self.system.nodes:
            jacobian = jacobian[:, order[:, None], order]
        solves = [
            s for pair in zip(jacobian, own.shifts, strict=True) for s in _shifted(*pair, kind)
        ]

        def inverse(r: np.ndarray) -> np.ndarray:
            size = np.abs(r).max((1, 2), keepdims=True) + 1e-300  # so that any units suit float32
            rows = (own.there @ (r / size)).astype(kind).reshape(-1, values)[:, order]
            found = np.empty(rows.shape, complex)
            found[:, order] = [solve(b=row)[0] for solve, row in zip(solves, rows, strict=True)]
            return (own.back @ found.reshape(len(r), -1, values)).real * size

        return self._iterated(u, inverse)

    def _iterated(self, u: np.ndarray, inverse: Inverse) -> np.ndarray | None:
        system, count, size = self.system, len(u), self.size
        progress, active = np.zeros(count, anderson.PROGRESS), np.ones(count, bool)
        anderson.begin(progress, active, self.allowed)
        residuals, images = np.empty((2, count, _ITERATIONS, u[0].size))
        for k in range(_ITERATIONS):
            image = u + (step := inverse(self._residual(u)) * system.free)
            if k < 2:  # from rest, only the result has a size
                size = size if size.all() else np.where(size > 0, size, system.norms(image[:, -1]))
                scale = np.where(size > 0, size, size.max(1, keepdims=True) + 1e-300)
            if k == 0:
                unit = 1 / np.maximum(scale, 1e-3 * scale.max(1, keepdims=True))
                unit = unit.repeat(system.nodes, 1)[:, None]
            residuals[:, k], images[:, k] = (v.reshape(count, -1) for v in (step * unit, image))
            dots = (residuals[:, : k + 1] @ residuals[:, k, :, None])[..., 0]
            anderson.mixing(progress, dots, 1e-14, weights := np.empty(dots.shape), active)
            u, before = (weights[:, None] @ images[:, : k + 1]).reshape(u.shape), u
            change = system.norms(u - before).max(1)
            if not anderson.check_convergence(progress, change, scale, k, False):
                return u if (progress["state"] == anderson.SOLVED).all() else None
            if k == 2 and (active & (dots[:, 2] > _SLOW**2 * progress["gram"][:, 0, 0])).any():
                return None
        return None


def _shifted(matrix: np.ndarray, shifts: np.ndarray, kind: Any) -> Iterator[Callable[..., Any]]:
    """For each shift, LAPACK's solve with shift + matrix: a banded one where that will do."""
    from scipy.linalg import get_lapack_funcs

    count, used = len(matrix), (matrix != 0) | (matrix.T != 0)
    reach = int(((np.arange(count) - used.argmax(1)) * used.any(1)).max(initial=1))
    if count < 8 * reach:
        solve = get_lapack_funcs("getrs", dtype=kind)
        for shift in shifts:
            shifted = np.array(matrix, kind, order="F")
            np.fill_diagonal(shifted, shifted.diagonal() + shift)
            # SciPy's factorisation would wake threads of its own, which then starve torch's.
            factors, pivots, _ = torch.linalg.lu_factor_ex(torch.from_numpy(shifted))
            yield partial(solve, factors.numpy(), pivots.numpy() - 1)
        return
    factorise, solve = get_lapack_funcs(("gbtrf", "gbtrs"), dtype=complex)
    bands = [matrix.diagonal(k) for k in range(reach, -reach - 1, -1)]
    packed = np.zeros((3 * reach + 1, count), complex, order="F")
    for i, band in enumerate(bands):
        packed[reach + i, max(reach - i, 0) :][: len(band)] = band
    for shift in shifts:
        packed[2 * reach] = bands[reach] + shift
        factors, pivots, _ = factorise(packed, reach, reach)
        yield partial(solve, factors, reach, reach, ipiv=pivots)
