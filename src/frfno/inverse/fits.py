"""The result of a fit, and what can honestly be said of it."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frfno.equations.problem import Problem
from frfno.inverse.least_squares import Optimum
from frfno.inverse.observations import Observations
from frfno.inverse.unknowns import ORDERS, Unknowns
from frfno.solver.report import AccuracyWarning
from frfno.surrogate.ranges import ExtrapolationWarning

_EDGE = 2e-3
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


def reported(
    optimum: Optimum,
    unknowns: Unknowns,
    best: Problem,
    seen: Observations,
    unit: np.ndarray,
    beyond: list[str] | None,
) -> Fit:
    """`beyond` says why a model is not to be trusted on the answer; None for the solver's fit."""
    trained = beyond is not None
    labels, x = unknowns.labels, optimum.x
    known = spread(optimum, len(labels), stated=seen.noise is not None)
    mean = float(best.nu.mean())
    units = [
        mean if label == "nu" else own for label, own in zip(labels, unknowns.units, strict=True)
    ]
    values = {
        label: mean if label == "nu" else float(x[i] * units[i]) for i, label in enumerate(labels)
    }
    errors = {label: float(known.errors[i] * units[i]) for i, label in enumerate(labels)}

    notes: list[tuple[type[Warning], str]] = [
        (ExtrapolationWarning, f"{sentence}: finish through the solver, with polish=True")
        for sentence in beyond or ()
    ]
    vague = [
        label
        for i, label in enumerate(labels)
        if known.errors[i] > (0.2 if label in ORDERS else 1) * max(1, abs(x[i]) * (label != "nu"))
    ]
    if len(vague) > 1:
        listed = f"{', '.join(vague[:-1])} and {vague[-1]}"
        notes.append(
            (
                FitWarning,
                f"the data cannot tell {listed} apart, so their values mean little: observe at "
                "more times, or a field with more scales, or give one of them",
            )
        )
    elif vague:
        notes.append(
            (FitWarning, f"the data do not determine {vague[0]}: observe more, or give its value")
        )
    if known.unexplained:
        notes.append(
            (
                FitWarning,
                f"the misfit is {known.scatter:.3g} times the stated noise, so the equation, a "
                "given value or the grid does not fit the data; the standard errors are widened by "
                "as much",
            )
        )
    misfit = float(np.linalg.norm(optimum.residual * unit) / np.linalg.norm(seen.value))
    if seen.noise is None and misfit > 0.2:
        notes.append(
            (
                FitWarning,
                f"the misfit is {100 * misfit:.2g} % of the data: unless that is their noise, the "
                "equation or a given value does not fit them",
            )
        )
    if not (optimum.converged or vague):
        notes.append((FitWarning, "the search did not settle: start again from these values"))
    at_edge = False
    for label, (low, high) in zip(labels, unknowns.bounds, strict=True):
        if min(values[label] - low, high - values[label]) < _EDGE:
            at_edge = True
            if trained or values[label] < 0.5:
                where = "trained range" if trained else "range"
                notes.append(
                    (
                        ExtrapolationWarning if trained else FitWarning,
                        f"the best {label}, {values[label]:.4f}, is at the edge of the {where} "
                        f"[{low:g}, {high:g}]: the true order may lie outside, and the standard "
                        "errors do not hold",
                    )
                )
    for kind, text in notes:
        warnings.warn(text, kind, stacklevel=4)

    nu = best.nu[0].squeeze(0) if bool((best.nu == best.nu[:1]).all()) else best.nu.squeeze(1)
    return Fit(
        float(best.alpha[0]),
        float(best.s[0]),
        errors.get("alpha", 0.0),
        errors.get("s", 0.0),
        float(known.correlations[0, 1]) if labels[:2] == list(ORDERS) else 0.0,
        misfit,
        at_edge,
        values,
        errors,
        known.correlations,
        mean if bool(nu.amax() == nu.amin()) else nu.cpu().numpy(),
        best.u0.cpu().numpy(),
        known.scatter * float(np.sqrt(np.mean(unit**2))),
        None if seen.noise is None else known.scatter,
        tuple(vague),
        tuple(text for _, text in notes),
    )
