"""The dimensionless groups of a problem, from what its equation states of N."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields

from frfno.equations.base import Equation, Term
from frfno.formulas.tree import AXES

WAVENUMBER = 10.0  # over the side of the box: where the groups compare the terms


@dataclass(frozen=True)
class Scales:
    """With u of the size U, each term has the group  t^α · rate · U^power.

    Attributes:
        length: The geometric mean of the sides.
        sign: -1 if it is -u that obeys the equation with positive rates.
    """

    length: float
    names: tuple[str, ...]
    rates: tuple[float, ...]
    powers: tuple[int, ...]
    sign: int


def stated_terms(equation: Equation) -> tuple[Term, ...] | None:
    """The equation's `scaling`, unless a subclass has changed N without stating it again."""
    last = next(c for c in type(equation).__mro__ if {"nonlinear", "scaling"} & set(vars(c)))
    terms = vars(last).get(
        "scaling", vars(equation).get("scaling") if last.__module__.startswith("frfno.") else None
    )
    if isinstance(equation.walls, Mapping) or any(equation.memory_terms) or equation.order_trees:
        return None  # those give u, lengths or times a unit of their own
    known = isinstance(terms, tuple) and all(isinstance(term, Term) for term in terms)
    return terms if known else None


def scales(equation: Equation) -> Scales:
    """For an N that states nothing, the groups are t^α and t^α U, in the equation's own units."""
    length = math.prod(equation.lengths or (1.0,)) ** (1 / equation.field_ndim)
    terms = stated_terms(equation)
    rows = [("t^α", 1.0, 0), ("t^α·u", 1.0, 1)] if terms is None else []
    for term in terms or ():
        value = 1.0 if term.parameter is None else float(getattr(equation, term.parameter))
        power = term.degree - 1
        factors = ["t^α", term.parameter, {0: None, 1: "u"}.get(power, f"u^{power}")]
        name = "·".join(filter(None, factors))
        rows.append((name, term.factor * value * (WAVENUMBER / length) ** term.derivatives, power))
    if equation.coupling is not None:
        rows.append(("t^α·coupling", _norm(equation.coupling), 0))
    names, rates, powers = zip(*rows, strict=True) if rows else ((), (), ())
    odd = [rate for rate, power in zip(rates, powers, strict=True) if power % 2]
    sign = -1 if odd and odd[0] < 0 else 1
    signed = tuple(rate * sign**power for rate, power in zip(rates, powers, strict=True))
    return Scales(length, names, signed, powers, sign)


def unlike(trained: Equation, other: Equation) -> str | None:
    """Why no change of units turns `other` into `trained`, or None if one does."""
    if type(other) is not type(trained):
        return f"it is another equation than {trained.name}"
    terms = stated_terms(trained)
    free = {"horizon", "lengths", "coupling", *(term.parameter for term in terms or ())}
    free |= set() if trained.names_used & set(AXES) else {"origin"}
    free -= {"horizon"} if any(trained.memory_terms) or trained.order_trees else set()
    free -= set() if trained.ours("region") is None else {"origin", "lengths"}
    for key in (field.name for field in fields(trained) if field.name not in free):
        if getattr(other, key) != getattr(trained, key):
            asked, known = getattr(other, key), getattr(trained, key)
            return f"{key}={asked!r:.80}, and they know only {known!r:.80}"
    ours, theirs = (e.lengths or (1.0,) * e.field_ndim for e in (trained, other))
    if not _proportional(ours, theirs):
        return f"lengths={theirs!r} is a box of another shape than {ours!r}"
    if terms is None and not math.isclose(ours[0], theirs[0], rel_tol=1e-6):
        return f"lengths={theirs!r}, and {trained.name} states no `scaling` for another size"
    ours, theirs = (sum(e.coupling or (), ()) for e in (trained, other))
    if not _proportional(ours, theirs):
        return f"coupling={other.coupling!r} is no positive multiple of {trained.coupling!r}"
    before, after = scales(trained), scales(other)
    for name, old, new in zip(before.names, before.rates, after.rates, strict=True):
        if old * new < 0 or (new and not old):
            return f"the term {name} has another sign than in training"
    return None


def _norm(matrix: tuple[tuple[float, ...], ...]) -> float:
    return math.hypot(*sum(matrix, ()))


def _proportional(a: tuple[float, ...], b: tuple[float, ...]) -> bool:
    if len(a) != len(b) or not (any(a) and any(b)):
        return a == b
    return math.dist(*([v / math.hypot(*vector) for v in vector] for vector in (a, b))) < 1e-6
