"""`frfno.identify`: the orders, ν, parameters or initial field behind some measurements."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch

from frfno.equations import Equation
from frfno.equations.arguments import Array, make_problem
from frfno.equations.fields import FieldFormula, is_formula
from frfno.equations.problem import Problem
from frfno.inverse import observations, pictures
from frfno.inverse.fits import Fit, FitWarning
from frfno.inverse.fitting import Bounds, Fitting, Task
from frfno.inverse.forward import Experiments
from frfno.inverse.unknowns import FIELDS, ORDERS, checked_names
from frfno.labelled.data_arrays import unlabelled
from frfno.solver.steady.api import zero_guess
from frfno.surrogate.loading import load
from frfno.surrogate.surrogate import Surrogate

__all__ = ["Fit", "FitWarning", "identify"]

_LOWEST = 0.05  # order
FIRST_NODES = {1: 65, 2: 33, 3: 17}


def identify(
    model: Surrogate | Equation | str,
    u0: Array,
    nu: Array,
    observed: Array,
    *,
    mask: Array | None = None,
    shared: bool | None = None,
    unknowns: str | Sequence[str] = ORDERS,
    alpha: float | None = None,
    s: float | None = None,
    times: Array | None = None,
    sensors: Array | None = None,
    noise: Array | None = None,
    forcing: Array | Callable[[float], Array] | None = None,
    polish: bool = False,
    tol: float | None = None,
    plot: str | Path | None = None,
    nodes: int | Sequence[int] | str | None = None,
    bounds: Bounds | None = None,
    u0_noise: float | None = None,
    rate0: Array | None = None,
    steady: bool = False,
    check_grid: bool = True,
) -> Fit:
    """Fit unknowns to measurements by least squares, and say how well they are determined.

    What is given for an unknown is its first guess.

    Args:
        model: An `Equation` is fitted through the solver. A name or a `Surrogate` means the model,
            which is faster, keeps to its trained range, and has a bias.
        u0: The initial field of each experiment.
        observed: Fields in the shape of `u0`, after an axis for `times` if those are given. Or a
            table, such as a dict or a DataFrame, with the columns t, x[, y[, z]] and value, and
            perhaps experiment, component and noise. NaN is a gap.
        mask: True or 1 where there is a measurement.
        shared: Fit one medium to all experiments. By default so for a table or an unknown ν.
        unknowns: Any of "alpha", "s", "nu" (a factor on the given ν), "nu_field", "u0", and the
            names of the equation's parameters.
        times: Those of the observations; the horizon by default.
        sensors: Positions, (sensor, axis). `observed` then has a last axis for them. Regions, as
            for an equation, stand for the mean over each. A table then counts them in a column
            `sensor`, in place of its positions.
        noise: The standard deviation of the measurements, in their units; estimated by default.
        forcing: As for `frfno.solve`.
        polish: Finish a model's fit through the solver, which removes its bias.
        tol: The solver's tolerance; 1e-5 by default, and 1e-4 if a field is unknown.
        plot: A picture file, to draw the fit over the data.
        nodes: The first grid of a `u0` that is a formula or a number; chosen by default.
        bounds: For some unknowns, (low, high). α stays up to 1, unless these or its guess exceed
            it.
        u0_noise: The standard deviation of a measured `u0`; by default estimated, if it is evident.
        rate0: As for `frfno.solve`.
        steady: The observations are of a steady state. `u0` is then a guess of it, or None.
        check_grid: Repeat the last step on a finer grid, and refine if that moves the values.

    Warns:
        FitWarning: If the data cannot tell unknowns apart, or the misfit is far above the noise,
            or follows a pattern.
        ResolutionWarning: If the grid moves the values by more than their errors.
        ExtrapolationWarning: If a model's fit leaves its trained ranges, or ends at their edge.
    """
    surrogate = (
        None
        if isinstance(model, Equation)
        else model
        if isinstance(model, Surrogate)
        else load(model)
    )
    if surrogate is not None and not surrogate.has_network:
        model, surrogate, polish = surrogate.equation, None, False
    equation: Any = surrogate.equation if surrogate else model
    steady = steady or (times is not None and bool(np.all(np.asarray(times) == math.inf)))
    if steady:
        if (
            alpha is not None
            or rate0 is not None
            or (times is not None and np.isfinite(times).any())
        ):
            raise ValueError(
                "alpha, rate0 and times have no effect on a steady state: leave them out"
            )
        times, tabled = None, sensors is not None or observations.is_table(observed)
        shaped = {"nu": nu, "forcing": forcing, "observed": None if tabled else observed}
        u0 = (
            zero_guess(equation, nodes or _first_grid(equation, *shaped.values()), shaped)
            if u0 is None
            else u0
        )
    given = {"u0": u0, "nu": nu, "forcing": forcing, "rate0": rate0}
    if sensors is None and not observations.is_table(observed):
        given |= {"observed": observed, "mask": mask}
    plain = unlabelled(equation, given, None)
    plain.equation.require_known("identify")
    arrays: dict[str, Any] = {"observed": observed, "mask": mask} | plain.arguments
    idle = (
        steady
        or is_formula(alpha)
        or (equation.time_order is not None and "alpha" not in equation.order_names)
    )
    orders = ORDERS[idle : 1 + bool(equation.ndim)]
    guesses: dict[str, Any] = {
        name: value for name, value in (("alpha", alpha), ("s", s)) if value is not None
    }
    first = (
        {"alpha": 1.0, "s": None}
        | dict.fromkeys(orders, 0.7)
        | ({} if rate0 is None or idle else {"alpha": 1.5})
        | guesses
    )
    nodes = _first_grid(equation, u0, given.get("observed")) if nodes in (None, "auto") else nodes
    problem, restore = make_problem(
        plain.equation, arrays["u0"], arrays["nu"], **first, nodes=nodes, rate0=arrays["rate0"]
    )
    problem = replace(problem.detached(), equation=replace(problem.equation))
    names = checked_names(orders if unknowns is ORDERS else unknowns, problem)
    _require_fixed_fields(names, arrays, plain.equation)
    if idle and "alpha" in names:
        raise ValueError("alpha has no effect on these observations: leave it out of the unknowns")
    if steady and problem.is_timed():
        raise ValueError("the terms or the walls use t, so nothing is steady: leave steady out")
    if missing := [name for name in orders if name not in (*names, *guesses)]:
        raise ValueError(
            f"{missing[0]} is not among the unknowns: give its value, as in {missing[0]}=0.8"
        )
    if u0_noise is not None and not (isinstance(u0_noise, Real) and 0 <= u0_noise < math.inf):
        raise ValueError(f"u0_noise={u0_noise!r} is not allowed: give a number from 0 up")
    if u0_noise and "u0" in names:
        raise ValueError(
            "u0_noise has no effect, as u0 is unknown: give the first frame as observations at t=0"
        )
    if surrogate is None and polish:
        raise ValueError(
            "polish has no effect with an Equation, which is fitted through the solver"
        )
    refused = {
        "forcing": forcing,
        "rate0": rate0,
        "steady": steady or None,
        "tol": None if polish else tol,
    }
    for key in (
        key for key, value in refused.items() if value is not None and surrogate is not None
    ):
        raise ValueError(f"a model takes no {key}: fit an Equation")
    path = None if plot is None else pictures.checked_path(plot)

    origin = np.array(
        [line.origin * (line.length is not None) for line in plain.placement.lines]
        if plain.placement
        else 0.0
    )
    origin = origin if plain.equation.origin is None else np.array(plain.equation.origin)
    sensors, regions = observations.sensors_or_regions(sensors, problem, origin)
    if table := observations.is_table(observed):
        if mask is not None or times is not None:
            raise ValueError("mask and times have no effect with a table: leave them out")
        seen = observations.from_table(observed, problem, noise, origin, sensors, regions)
    else:
        gaps = surrogate is None or times is not None or sensors is not None
        seen = observations.from_arrays(
            arrays["observed"],
            problem,
            arrays["mask"],
            times,
            sensors,
            noise,
            gaps=gaps,
            regions=regions,
        )
    if steady and len(np.unique(seen.time)) > 1:
        raise ValueError("observed has several times, and a steady state has none: leave t out")
    together = (table or "nu" in names) if shared is None else shared
    limits, posed = _limits(problem, names, bounds or {}), Experiments(problem, arrays, steady)
    task = Task(
        posed,
        names,
        set(guesses),
        limits,
        list(bounds or {}),
        surrogate,
        polish,
        tol,
        u0_noise,
        check_grid,
    )
    fits: list[Fit] = []
    for rows in (
        [slice(0, len(problem))] if together else [slice(i, i + 1) for i in range(len(problem))]
    ):
        own = seen[(seen.experiment >= rows.start) & (seen.experiment < rows.stop)]
        own = replace(own, experiment=own.experiment - rows.start)
        fits.append(Fitting(task, rows, own).run(None if fits else path))
    single = together or restore(problem.u0).ndim == problem.equation.ndim + (
        problem.equation.components > 1
    )
    fit = fits[0] if single else Fit.stacked(fits)
    start = restore(torch.from_numpy(np.asarray(fit.u0)).reshape(problem.u0.shape))
    medium = fit.nu
    if plain.placement is not None and np.ndim(medium) == problem.grid.ndim == np.ndim(u0):
        medium = plain.restore(medium, None, dict).rename("nu").drop_attrs(deep=False)
    return replace(fit, u0=plain.restore(start, None, dict), nu=medium)


def _first_grid(equation: Equation, *given: Array) -> Any:
    """For inputs without one: that of observed fields, or a coarse one that the fit will refine."""
    shapes = [() if v is None or is_formula(v) else tuple(np.shape(v)) for v in given]
    fields = [
        s[-equation.ndim :]
        for s in shapes
        if len(s) >= equation.ndim > 0 and min(s[-equation.ndim :]) > 3
    ]
    if not equation.ndim or shapes[0][-equation.ndim :] in fields:
        return None
    return fields[-1] if fields else FIRST_NODES[equation.ndim]


def _require_fixed_fields(unknowns: list[str], given: dict[str, Any], equation: Equation) -> None:
    """Their formulas are evaluated once, and would not follow an unknown."""
    for key in (
        key
        for key in ("u0", "nu", "forcing")
        if is_formula(given[key]) and not callable(given[key])
    ):
        for tree in FieldFormula.of(key, given[key], equation, timed=True).trees:
            if used := sorted(tree.names & set(unknowns)):
                raise ValueError(
                    f"{key} uses {used[0]}, which is fitted only in terms and walls: move it "
                    f"there, or fit {key} itself"
                )


def _limits(problem: Problem, names: list[str], bounds: Bounds) -> Bounds:
    """What the equation allows, narrowed or, for α, widened by the user's `bounds`."""
    equation, s = problem.equation, float(problem.s[0])
    waves = float(problem.alpha[0]) > 1 or problem.rate0 is not None
    limits: dict[str, Sequence[float]] = {
        "alpha": (1.001 if problem.rate0 is not None else _LOWEST, 1 + waves),
        "s": (_LOWEST, 1.0),
    }
    if any(equation.skews) or (
        "skew" in names and equation.ours("skew") is None and equation.operator == "stable"
    ):
        limits["s"] = (0.506, 1.0) if s > 0.5 else (_LOWEST, 0.494)
    limits |= equation.limits()
    for label, given in bounds.items():
        if label.partition("[")[0] not in set(names) - set(FIELDS):
            raise ValueError(
                f"bounds names {label!r}, which is no number among the unknowns {names}"
            )
        ends = (
            [
                sign * math.inf if end is None else end
                for end, sign in zip(given, (-1, 1), strict=False)
            ]
            if isinstance(given, list | tuple) and len(given) == 2
            else []
        )
        if not (ends and all(isinstance(end, Real) for end in ends) and ends[0] < ends[1]):
            raise ValueError(
                f"bounds[{label!r}]={given!r} is not allowed: give (low, high), with None for no "
                "bound"
            )
        limits.setdefault(label, (-math.inf, math.inf))
        for key in [key for key in limits if label in (key, key.partition("[")[0])]:
            low, high = (0.01, 2) if key == "alpha" else limits[key]
            limits[key] = max(low, ends[0]), min(high, ends[1])
            if not limits[key][0] < limits[key][1]:
                raise ValueError(
                    f"bounds[{label!r}]={given!r} lies outside what is allowed, [{low:g}, {high:g}]"
                )
    return limits
