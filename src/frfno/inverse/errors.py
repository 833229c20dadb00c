"""How well the numbers of a fit are known."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from frfno.inverse import noise
from frfno.inverse.least_squares import Optimum
from frfno.inverse.observations import Observations
from frfno.inverse.unknowns import ORDERS, Unknowns

_BLIND = 3e-4  # a direction this much weaker than the others is lost in the differences' error


@dataclass(frozen=True)
class Spread:
    """In the units of the search.

    Attributes:
        plain: The errors if the noise is independent, and all else exact.
        pull: How each observation moves each number.
        scatter: The misfit's deviation.
        unexplained: Whether that is far above the stated noise.
        patterned: Whether the residuals suggest a wrong model.
        smoothness: Their strongest correlation between neighbours.
    """

    errors: np.ndarray
    plain: np.ndarray
    correlations: np.ndarray
    pull: np.ndarray
    scatter: float
    freedom: float
    unexplained: bool
    patterned: bool = False
    smoothness: float = 0.0

    @classmethod
    def of(cls, optimum: Optimum, numbers: int, *, stated: bool) -> Self:
        """From the Jacobian, with the fields' modes left free within their penalty."""
        residual = optimum.residual
        whole = np.r_[optimum.jacobian, np.diag(optimum.penalty**0.5)]
        lengths = np.linalg.norm(whole, axis=0)
        idle = lengths <= 1e-7 * lengths.max()
        lengths = np.where(idle, np.inf, lengths)
        left, strengths, right = np.linalg.svd(whole / lengths, full_matrices=False)
        weak = strengths < _BLIND
        blind = idle | (np.linalg.norm(right[weak], axis=0) > 0.03)
        pull = ((right[~weak].T / strengths[~weak]) @ left[:, ~weak].T / lengths[:, None])[:numbers]
        leverage = np.square(left[: len(residual), ~weak]).sum(1)
        freedom = len(residual) - leverage.sum()
        scatter = float(np.sqrt(np.square(residual).sum() / max(freedom, 1e-9)))
        unexplained = stated and _far_above_one(scatter, freedom)
        variances = np.square(pull).sum(1) * (1.0 if stated and not unexplained else scatter**2)
        pull = pull[:, : len(residual)]
        if not stated:  # noise that differs between observations may count for more
            own = np.square(residual) / np.maximum(1 - leverage, 1e-3)
            variances = np.maximum(variances, np.square(pull) @ own)
        scaled = right.T / np.maximum(strengths, 1e-3 * _BLIND)
        covariance = (scaled @ scaled.T)[:numbers, :numbers]
        sizes, errors = (
            np.sqrt(covariance.diagonal()),
            np.where(blind[:numbers], np.inf, np.sqrt(variances)),
        )
        return cls(
            errors, errors, covariance / np.outer(sizes, sizes), pull, scatter, freedom, unexplained
        )

    def widened(self, variances: np.ndarray) -> Self:
        return replace(self, errors=np.sqrt(self.errors**2 + variances))

    def with_structure(self, optimum: Optimum, seen: Observations, unit: np.ndarray) -> Self:
        """Allowing for correlated noise, and with the test for a pattern."""
        given = seen, optimum.jacobian, optimum.residual
        variances, rho = noise.correlated(*given, self.pull)
        independent = max(self.freedom * (1 - rho**2) / (1 + rho**2), 1)
        patterned = noise.has_pattern(*given, optimum.residual + seen.value / unit)
        return replace(
            self,
            errors=np.maximum(self.errors, np.sqrt(variances)),
            unexplained=self.unexplained
            and (patterned or _far_above_one(self.scatter, independent)),
            patterned=patterned,
            smoothness=rho,
        )

    def vague(self, optimum: Optimum, unknowns: Unknowns) -> list[str]:
        """The numbers that the data do not determine."""
        return [
            label
            for label, x, error in zip(unknowns.labels, optimum.x, self.errors, strict=False)
            if error > (0.2 if label in ORDERS else 1) * max(1, abs(x) * (label != "nu"))
        ]


def _far_above_one(scatter: float, freedom: float) -> bool:
    return bool(freedom >= 1 and scatter > 1.2 + 3 / np.sqrt(2 * freedom))
