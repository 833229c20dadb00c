"""The result of a fit, and what can honestly be said of it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frfno.inverse.errors import Spread
from frfno.inverse.least_squares import Optimum
from frfno.inverse.observations import Observations
from frfno.inverse.unknowns import ORDERS, Unknowns
from frfno.solver.report import AccuracyWarning
from frfno.surrogate.ranges import ExtrapolationWarning

Note = tuple[type[Warning], str]
LARGE_MISFIT = 0.2


class FitWarning(AccuracyWarning):
    """A fit that the data do not determine, or that does not explain them."""


@dataclass(frozen=True)
class Fit:
    """Least-squares values. For a batch whose samples were fitted apart, each is an array.

    Attributes:
        alpha_error: A standard error; zero if α was given. It allows for correlated noise, for
            noise in u0 and for the grid, but not for a wrong equation or the bias of a model.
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
        classical: If α or s was fitted, the values that fit best with whole orders in their place.
        classical_misfit: The misfit of those.
        anomalous: Whether the data support orders that are not whole; None if they cannot tell,
            as when neither model fits.
        nodes: The grid behind the values, which may be finer than that of u0.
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
    classical: Any = field(default_factory=dict)
    classical_misfit: Any = None
    anomalous: Any = None
    nodes: Any = ()

    @classmethod
    def stacked(cls, fits: "list[Fit]") -> "Fit":
        def column(entries: list[Any]) -> Any:
            if isinstance(entries[0], dict):
                return {key: np.array([entry[key] for entry in entries]) for key in entries[0]}
            ragged = isinstance(entries[0], tuple) or len(set(map(np.shape, entries))) > 1
            return entries if ragged else np.array(entries)

        return cls(**{name: column([getattr(fit, name) for fit in fits]) for name in vars(fits[0])})


def warn(notes: Sequence[Note]) -> tuple[str, ...]:
    for kind, text in notes:
        warnings.warn(text, kind, stacklevel=4)
    return tuple(text for _, text in notes)


def listed(labels: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def notes_on(
    optimum: Optimum,
    unknowns: Unknowns,
    known: Spread,
    misfit: float,
    *,
    stated: bool,
    trained: bool,
) -> list[Note]:
    """What the search and the standard errors give to say. `trained` is for a model's fit."""
    vague, texts = known.vague(optimum, unknowns), []
    if len(vague) > 1:
        texts.append(
            f"the data cannot tell {listed(vague)} apart, so their values mean little: observe at "
            "more times, or a field with more scales, or give one of them"
        )
    elif vague:
        texts.append(f"the data do not determine {vague[0]}: observe more, or give its value")
    if known.unexplained:
        texts.append(
            f"the misfit is {known.scatter:.3g} times the stated noise, so the equation, a "
            "given value or the grid does not fit the data; the standard errors are widened by "
            "as much"
        )
    if not stated and misfit > LARGE_MISFIT:
        texts.append(
            f"the misfit is {100 * misfit:.2g} % of the data: unless that is their noise, the "
            "equation or a given value does not fit them"
        )
    if known.patterned and not texts:
        texts.append(
            "the residuals follow a pattern that noise would not, which suggests a wrong model: "
            "look for a missing term, a wrong wall, or a u0 that its grid does not resolve. The "
            "values may be off by more than their errors"
        )
    if not (optimum.converged or vague):
        texts.append("the search did not settle: start again from these values")
    notes: list[Note] = [(FitWarning, text) for text in texts]
    for label, value, (low, high) in unknowns.at_edges(optimum.x):
        natural = label not in ORDERS or (value > 0.5 and abs(value - round(value)) < 0.01)
        if (trained and label in ORDERS) or not natural or label in unknowns.bounded:
            where, what = (
                "trained range" if trained else "range",
                "order" if label in ORDERS else "value",
            )
            notes.append(
                (
                    ExtrapolationWarning if trained else FitWarning,
                    f"the best {label}, {value:.4f}, is at the edge of the {where} "
                    f"[{low:g}, {high:g}]: the true {what} may lie outside, and the standard "
                    "errors do not hold",
                )
            )
    return notes


def reported(
    optimum: Optimum, unknowns: Unknowns, known: Spread, seen: Observations, unit: np.ndarray
) -> Fit:
    """All but the notes and the comparison with the classical model."""
    labels, best = unknowns.labels, unknowns.best(optimum.x)
    values = unknowns.values(optimum.x)
    units = [values[k] if k == "nu" else own for k, own in zip(labels, unknowns.units, strict=True)]
    errors = {label: float(known.errors[i] * units[i]) for i, label in enumerate(labels)}
    nu = best.nu[0].squeeze(0) if bool((best.nu == best.nu[:1]).all()) else best.nu.squeeze(1)
    return Fit(
        float(best.alpha[0]),
        float(best.s[0]),
        errors.get("alpha", 0.0),
        errors.get("s", 0.0),
        float(known.correlations[0, 1]) if labels[:2] == list(ORDERS) else 0.0,
        float(np.linalg.norm(optimum.residual * unit) / np.linalg.norm(seen.value)),
        any(
            label in ORDERS or label in unknowns.bounded
            for label, *_ in unknowns.at_edges(optimum.x)
        ),
        values,
        errors,
        known.correlations,
        float(nu.mean()) if bool(nu.amax() == nu.amin()) else nu.cpu().numpy(),
        best.u0.cpu().numpy(),
        known.scatter * float(np.sqrt(np.mean(unit**2))),
        None if seen.noise is None else known.scatter,
        tuple(known.vague(optimum, unknowns)),
    )
