"""`frfno.solve` and `frfno.propagate`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Integral

import torch

from frfno import equations
from frfno.equations import Equation
from frfno.equations.arguments import Array, as_coefficient, as_tensor, make_problem, require
from frfno.equations.problem import Fields, Problem
from frfno.numerics.propagator import linear_operator, require_dissipative
from frfno.solver.linear import base_field, base_fields
from frfno.solver.loop import BatchForcing, integrate
from frfno.solver.schemes import scheme_named


def solve(
    equation: str | Equation,
    u0: Array,
    nu: Array,
    alpha: Array,
    s: Array,
    *,
    scheme: str = "accurate",
    steps: int | None = None,
    forcing: Array | Callable[[float], Array] | None = None,
    snapshots: int | Sequence[float] | None = None,
) -> Array:
    """Solve D_t^α u = -ν (-Δ)^s u - J u + N(u) + f up to the equation's horizon.

    It computes in the dtype and on the device of `u0`, and is not differentiable.

    Args:
        u0: The initial field, ([batch,] [component,] x, y[, z]), with its zero walls if any.
        nu: The positive coefficient: a number, one per sample, or a field.
        alpha, s: The orders in (0, 1]: numbers, or one per sample.
        scheme: "accurate", or "paper" for the published first-order scheme.
        steps: Take exactly this many steps, and raise if a sample goes unstable. By default
            each sample gets its own count, and more if it needs them.
        forcing: f, as a field or as a function of time that returns one.
        snapshots: Times in [0, horizon], or a count n for the times T/n, …, T.

    Returns:
        u(T) in the form of `u0`. With `snapshots`, time is an added first axis.
    """
    method = scheme_named(scheme)
    _require_count("steps", steps)
    problem, restore = make_problem(equations.equation(equation), u0, nu, alpha, s)
    times = _fractions(snapshots, problem.equation.horizon, steps)
    _require_dissipative(problem)
    if method.accurate and steps is None and forcing is None and _has_closed_form(problem):
        with torch.no_grad():
            at = [replace(problem, time=problem.time * float(time)) for time in times]
            u = problem.grid.embed(base_fields(problem, at))
    else:
        source = None if forcing is None else _checked_forcing(problem, forcing)
        u = integrate(problem, method, steps, retry=steps is None, times=times, forcing=source).u
    return restore(u[0] if snapshots is None else u)


def propagate(
    equation: str | Equation,
    u0: Array,
    nu: Array,
    alpha: Array,
    s: Array,
    *,
    steps: int | None = None,
    time: Array | None = None,
) -> Array:
    """The exact Mittag-Leffler response of the equation without N, and with ν at its mean.

    It is differentiable in `u0`, `nu`, `alpha` and `s`, which are as in `solve`.

    Args:
        steps: Give instead what `solve(scheme="paper", steps=steps)` gives for that equation.
        time: A time in (0, horizon], or one per sample; the horizon by default.
    """
    _require_count("steps", steps)
    problem, restore = make_problem(equations.equation(equation), u0, nu, alpha, s, time)
    response = base_field(problem.discretised(accurate=steps is None), steps=steps)
    require("the response", response, response.isfinite(), "finite; scale u0 or nu down")
    return restore(problem.grid.embed(response))


def _require_count(name: str, value: object) -> None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or value < 1
    ):
        raise ValueError(f"{name}={value!r} is not allowed: give a whole number of at least 1")


def _has_closed_form(problem: Problem) -> bool:
    nu, equation = problem.nu.flatten(2), problem.equation
    scalar = equation.diffusion is None and equation.coupling is None
    return scalar and equation.is_linear and bool((nu == nu[..., :1]).all())


def _require_dissipative(problem: Problem) -> None:
    equation = problem.equation
    if equation.diffusion is None and equation.coupling is None:
        return
    # The lowest and highest modes, and a ladder between them.
    symbol = problem.grid.symbol(problem.s).flatten().sort().values
    rungs = torch.logspace(0, 1, 24, base=len(symbol)).long().clamp_max(len(symbol)) - 1
    rate = symbol[rungs, None, None] ** problem.s[:, None] * problem.mean_nu()
    operator = linear_operator(rate.detach().double(), equation.diffusion, equation.coupling)
    require_dissipative(torch.linalg.eigvals(operator.cpu()))


def _fractions(
    snapshots: int | Sequence[float] | None, horizon: float, steps: int | None
) -> list[Fraction]:
    if snapshots is None:
        return [Fraction(1)]
    if isinstance(snapshots, Integral):
        _require_count("snapshots", snapshots)
        wanted = [(i + 1) / int(snapshots) for i in range(int(snapshots))]
    else:
        wanted = (as_tensor("snapshots", snapshots).flatten() / horizon).tolist()
    if not wanted or not all(0 <= t <= 1 + 1e-6 for t in wanted):
        raise ValueError(f"snapshots={snapshots!r} is not allowed: give times in [0, {horizon}]")
    counts = [steps] if steps else range(1, max(1000, len(wanted)) + 1)
    for count in counts:
        if all(abs(t - round(t * count) / count) < 1e-6 for t in wanted):
            return [Fraction(round(t * count), count) for t in wanted]
    parts = f"steps={steps}" if steps else "one whole number up to 1000"
    raise ValueError(
        f"snapshots={snapshots!r} do not fall on time steps: each time must be a multiple of "
        f"the horizon {horizon} divided by {parts}"
    )


def _checked_forcing(problem: Problem, forcing: Array | Callable[[float], Array]) -> BatchForcing:
    def at(t: float) -> Fields:
        value = as_tensor("forcing", forcing(t) if callable(forcing) else forcing, problem.u0)
        return as_coefficient(problem.equation, "forcing", value, problem.u0)

    for t in (0.0, problem.equation.horizon):
        value = at(t)
        require("forcing", value, value.isfinite(), "finite")
    return at if callable(forcing) else lambda t: value
