"""The result of a fit, and what can honestly be said of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frfno.inverse.least_squares import Optimum
from frfno.solver.report import AccuracyWarning

_BLIND = 3e-4  # a direction this much weaker than the others is lost in the differences' error


class FitWarning(AccuracyWarning):
    """A fit that the data do not determine, or that does not explain them."""


@dataclass(frozen=True)
class Fit:
    """Least-squares values. For a batch whose samples were fitted apart, each is an array.

    Attributes:
        alpha_error: A standard error, if the misfit is independent noise; zero if α was given.
            It leaves out the error of the grid, and the bias of a model.
        correlation: That of α and s; near ±1 when only a combination is determined.
        misfit: ‖prediction - observed‖ / ‖observed‖.
        at_edge: Whether an order lies at the edge of its range.
        values: Each fitted number by name. "nu" is the mean of ν.
        errors: Their standard errors; infinite for those that are `undetermined`.
        correlations: Their matrix, in the order of `values`.
        nu: ν as it was fitted or given; a number if it is uniform.
        u0: Likewise.
        noise: The standard deviation of the misfit.
        excess: That over the stated noise, if any.
        undetermined: The unknowns that the data cannot tell apart.
        notes: What was warned of.
    """

    alpha: Any
    s: Any
    alpha_error: Any
    s_error: Any
    correlation: Any
    misfit: Any
    at_edge: Any
    values: Any = field(default_factory=dict)
    errors: Any = field(default_factory=dict)
    correlations: Any = None
    nu: Any = field(default=None, repr=False)
    u0: Any = field(default=None, repr=False)
    noise: Any = None
    excess: Any = None
    undetermined: Any = ()
    notes: Any = ()

    @classmethod
    def stacked(cls, fits: "list[Fit]") -> "Fit":
        def column(entries: list[Any]) -> Any:
            if isinstance(entries[0], dict):
                return {key: np.array([entry[key] for entry in entries]) for key in entries[0]}
            ragged = isinstance(entries[0], tuple) or len(set(map(np.shape, entries))) > 1
            return entries if ragged else np.array(entries)

        return cls(**{name: column([getattr(fit, name) for fit in fits]) for name in vars(fits[0])})


@dataclass(frozen=True)
class Spread:
    """How well the numbers are known. `scatter` is the misfit's deviation, in its own units."""

    errors: np.ndarray
    correlations: np.ndarray
    blind: np.ndarray
    scatter: float
    unexplained: bool


def spread(optimum: Optimum, numbers: int, *, stated: bool) -> Spread:
    """From the Jacobian, with the fields' modes left free within their penalty."""
    residual = optimum.residual
    whole = np.r_[optimum.jacobian, np.diag(optimum.penalty**0.5)]
    lengths = np.linalg.norm(whole, axis=0)
    idle = lengths <= 1e-7 * lengths.max()
    lengths = np.where(idle, np.inf, lengths)
    left, strengths, right = np.linalg.svd(whole / lengths, full_matrices=False)
    weak = strengths < _BLIND
    blind = idle | (np.linalg.norm(right[weak], axis=0) > 0.03)
    # How each observation moves each unknown.
    pull = (right[~weak].T / strengths[~weak]) @ left[:, ~weak].T / lengths[:, None]
    leverage = np.square(left[: len(residual), ~weak]).sum(1)
    freedom = len(residual) - leverage.sum()
    scatter = float(np.sqrt(np.square(residual).sum() / max(freedom, 1e-9)))
    unexplained = stated and freedom >= 1 and scatter > 1.2 + 3 / np.sqrt(2 * freedom)
    variances = np.square(pull[:numbers]).sum(1) * (
        1.0 if stated and not unexplained else scatter**2
    )
    if not stated:  # noise that differs between observations may count for more
        own = np.square(residual) / np.maximum(1 - leverage, 1e-3)
        variances = np.maximum(variances, np.square(pull[:numbers, : len(residual)]) @ own)
    scaled = right.T / np.maximum(strengths, 1e-3 * _BLIND)
    covariance = (scaled @ scaled.T)[:numbers, :numbers]
    sizes = np.sqrt(covariance.diagonal())
    errors = np.where(blind[:numbers], np.inf, np.sqrt(variances))
    return Spread(
        errors, covariance / np.outer(sizes, sizes), blind[:numbers], scatter, unexplained
    )
