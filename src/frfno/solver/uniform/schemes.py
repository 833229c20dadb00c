"""The two schemes on uniform steps: what differs between them, as data."""

from collections.abc import Callable
from dataclasses import dataclass

from frfno.equations.problem import Problem
from frfno.memory.weights import Orders, Weights, bdf2_scale, bdf2_weights, caputo_weights, l1_scale


@dataclass(frozen=True)
class Scheme:
    """A way to take the step  Σⱼ aⱼ δⁿ⁻ʲ = κ F(uⁿ)  by fixed-point iteration.

    Args:
        accurate: Use the accurate grid operators, update N(u) inside the iteration, and
            add half of F(u⁰) in step one, which keeps the order on solutions that start like t^α.
        courant: The κ·|velocity|/h up to which the steps are stable.
        start: Iterations in the first steps, where the solution changes fastest; two after them.
    """

    weights: Callable[[Orders, int], Weights]
    scale: Callable[[Orders, float], Orders]
    accurate: bool
    courant: float
    start: tuple[int, ...] = ()

    def iterations(self, step: int) -> int:
        return self.start[step] if step < len(self.start) else 2


SCHEMES = {
    "accurate": Scheme(
        bdf2_weights, bdf2_scale, accurate=True, courant=1.3, start=(8, 6, 4, 4, 3, 3)
    ),
    "paper": Scheme(caputo_weights, l1_scale, accurate=False, courant=0.8),
}


def scheme_named(name: str) -> Scheme:
    if not isinstance(name, str) or name not in SCHEMES:
        raise ValueError(f"scheme={name!r} is unknown: choose from {', '.join(SCHEMES)}")
    return SCHEMES[name]


def require_offered(problem: Problem, what: str, remedy: str = "leave it out") -> None:
    """Uniform steps invert the operator in the box's modes, and weigh one order up to 1."""
    if not problem.operator().has_modes():
        lacking = "a region" if problem.grid.region else f"operator={problem.equation.operator}"
    elif not problem.memory().is_tabled:
        lacking = "an alpha above 1, several or varying orders, or tempering"
    else:
        return
    raise ValueError(
        f"{what} is made for one order in time up to 1 and an operator with the box's modes, and "
        f"cannot take {lacking}: {remedy}"
    )
