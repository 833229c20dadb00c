"""`frfno.identify`: the orders, ν, parameters or initial field behind some measurements."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.equations import Equation
from frfno.equations.arguments import Array, make_problem
from frfno.equations.fields import FieldFormula, is_formula
from frfno.equations.problem import Problem
from frfno.inverse import observations, pictures
from frfno.inverse.fits import Fit, FitWarning, reported
from frfno.inverse.forward import Forward, through_model, through_solver
from frfno.inverse.least_squares import Residuals, Search
from frfno.inverse.observations import Observations, Reading
from frfno.inverse.unknowns import FIELDS, ORDERS, Unknowns, Vectors, checked_names
from frfno.labelled.data_arrays import unlabelled
from frfno.solver.report import AccuracyWarning
from frfno.surrogate.judging import judged, once_each
from frfno.surrogate.loading import load
from frfno.surrogate.surrogate import Surrogate

__all__ = ["Fit", "FitWarning", "identify"]

_ANY_ORDER = 0.05, 1.0
_VALUES = 2**24  # of the solutions that are held at once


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
    nodes: int | Sequence[int] | None = None,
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
        sensors: Positions, (sensor, axis). `observed` then has a last axis for them.
        noise: The standard deviation of the measurements, in their units; estimated by default.
        forcing: As for `frfno.solve`.
        polish: Finish a model's fit through the solver, which removes its bias.
        tol: The solver's tolerance; 1e-5 by default, and 1e-4 if a field is unknown.
        plot: A picture file, to draw the fit over the data.
        nodes: The grid of a `u0` that is a formula or a number.

    Warns:
        FitWarning: If the data cannot tell unknowns apart, or the misfit is far above the noise.
        ExtrapolationWarning: If a model's fit leaves its trained ranges, or ends at their edge.
    """
    surrogate = (
        None
        if isinstance(model, Equation)
        else model
        if isinstance(model, Surrogate)
        else load(model)
    )
    given = {"u0": u0, "nu": nu, "forcing": forcing}
    given |= (
        {}
        if sensors is not None or observations.is_table(observed)
        else {"observed": observed, "mask": mask}
    )
    plain = unlabelled(surrogate.equation if surrogate else model, given, None)  # type: ignore[arg-type]
    plain.equation.require_known("identify")
    arrays: dict[str, Any] = {"observed": observed, "mask": mask} | plain.arguments
    orders = ORDERS if plain.equation.ndim else ORDERS[:1]
    guesses: dict[str, Any] = {
        name: value for name, value in (("alpha", alpha), ("s", s)) if value is not None
    }
    problem, restore = make_problem(
        plain.equation,
        arrays["u0"],
        arrays["nu"],
        **{"s": None} | dict.fromkeys(orders, 0.7) | guesses,
        nodes=nodes,
    )
    problem = replace(problem.detached(), equation=replace(plain.equation))
    names = checked_names(orders if unknowns is ORDERS else unknowns, problem)
    _require_fixed_fields(names, arrays, plain.equation)
    if missing := [name for name in orders if name not in (*names, *guesses)]:
        raise ValueError(
            f"{missing[0]} is not among the unknowns: give its value, as in {missing[0]}=0.8"
        )
    if surrogate is None and polish:
        raise ValueError(
            "polish has no effect with an Equation, which is fitted through the solver"
        )
    if surrogate is not None and (forcing is not None or (tol is not None and not polish)):
        raise ValueError(
            f"a model takes no {'tol' if forcing is None else 'forcing'}: fit an Equation"
        )
    path = None if plot is None else pictures.checked_path(plot)

    origin = np.array(
        [line.origin * (line.length is not None) for line in plain.placement.lines]
        if plain.placement
        else 0.0
    )
    origin = origin if plain.equation.origin is None else np.array(plain.equation.origin)
    if table := observations.is_table(observed):
        if any(value is not None for value in (mask, times, sensors)):
            raise ValueError("mask, times and sensors have no effect with a table: leave them out")
        seen = observations.from_table(observed, problem, noise, origin)
    else:
        gaps = surrogate is None or times is not None or sensors is not None
        sensors = sensors if sensors is None else np.asarray(sensors, float) - origin
        seen = observations.from_arrays(
            arrays["observed"], problem, arrays["mask"], times, sensors, noise, gaps=gaps
        )

    together = (table or "nu" in names) if shared is None else shared
    task = _Task(problem, names, set(guesses), surrogate, polish, arrays["forcing"], tol)
    fits: list[Fit] = []
    for rows in (
        [slice(0, len(problem))] if together else [slice(i, i + 1) for i in range(len(problem))]
    ):
        own = seen[(seen.experiment >= rows.start) & (seen.experiment < rows.stop)]
        fits.append(
            task.fit(
                rows,
                replace(own, experiment=own.experiment - rows.start),
                path if not fits else None,
            )
        )
    single = together or restore(problem.u0).ndim == problem.equation.ndim + (
        problem.equation.components > 1
    )
    fit = fits[0] if single else Fit.stacked(fits)
    start = restore(torch.from_numpy(np.asarray(fit.u0)).reshape(problem.u0.shape))
    medium = fit.nu
    if plain.placement is not None and np.ndim(medium) == problem.grid.ndim == u0.ndim:
        medium = plain.restore(medium, None, dict).rename("nu").drop_attrs(deep=False)
    return replace(fit, u0=plain.restore(start, None, dict), nu=medium)


def _require_fixed_fields(unknowns: list[str], given: dict[str, Any], equation: Equation) -> None:
    """Their formulas are evaluated once, and would not follow an unknown."""
    for key in (key for key in ("u0", "nu", "forcing") if is_formula(given[key])):
        for tree in FieldFormula.of(key, given[key], equation, timed=True).trees:
            if used := sorted(tree.names & set(unknowns)):
                raise ValueError(
                    f"{key} uses {used[0]}, which is fitted only in terms and walls: move it "
                    f"there, or fit {key} itself"
                )


@dataclass(frozen=True)
class _Task:
    """What the fits of one call share."""

    experiments: Problem
    names: list[str]
    guessed: set[str]
    surrogate: Surrogate | None
    polish: bool
    forcing: Array | None
    tol: float | None

    def fit(self, rows: slice, seen: Observations, plot: Path | None) -> Fit:
        problem, surrogate = self.experiments[rows], self.surrogate
        problem = problem.to(problem.u0.device, torch.float64)
        size = float(np.sqrt(np.mean(seen.value**2))) if len(seen) else 0.0
        least = len(set(self.names) - set(FIELDS)) + 1
        still = not (problem.u0.any() or self.forcing is not None or "u0" in self.names)
        if (
            len(seen) < least
            or not size
            or not seen.time.any()
            or (still and problem.equation.is_linear and problem.grid.data is None)
        ):
            raise ValueError(
                f"there are {len(seen)} interior observation(s), or they, their times or u0 are "
                "all "
                f"zero: at least {least} of a non-zero field are needed"
            )
        reading = Reading(seen, problem.grid, len(problem), problem.equation.components)
        unit = np.full(len(seen), size) if seen.noise is None else seen.noise
        stages: list[tuple[Forward, dict[str, Any]]] = []
        if surrogate is not None:
            trained = {name: surrogate.ranges.get(name, _ANY_ORDER) for name in ORDERS}
            stages.append((through_model(surrogate, reading.times), trained))
        if surrogate is None or self.polish:
            tol = self.tol or (1e-4 if set(FIELDS) & set(self.names) else 1e-5)
            forward = through_solver(self.experiments, rows, reading.times, self.forcing, tol)
            stages.append((forward, dict.fromkeys(ORDERS, _ANY_ORDER)))
        optimum = None
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # of mere trials
            for forward, bounds in stages:
                bounds = {k: (min(low, high - 1e-4), high) for k, (low, high) in bounds.items()}
                unknowns = Unknowns(problem, self.names, bounds, size)
                residuals = _residuals(forward, unknowns, reading, seen.value, unit)
                search = Search(residuals, unknowns, stated=seen.noise is not None)
                optimum = search.run(
                    search.scan(self.guessed) if optimum is None else optimum.x[search.active]
                )
        assert optimum is not None
        best = unknowns.problems(torch.from_numpy(optimum.x)[None])
        beyond = None
        if surrogate is None or self.polish:
            forward(best, False)  # so that the solver says what it has to of the answer
        else:
            times = sorted({reading.times[reading.times > 0][0], reading.times[-1]})
            posed = (replace(best, time=torch.full_like(best.time, time)) for time in times)
            beyond = once_each(s for problem in posed for s in judged(surrogate, problem)[1])
        fit = reported(optimum, unknowns, best, seen, unit, beyond)
        if plot is not None:
            shown = {"nu_field": best.nu, "u0": best.u0}
            fields = {
                name.removesuffix("_field"): shown[name][0, 0].cpu().numpy()
                for name in unknowns.fields
            }
            pictures.draw(
                plot, seen, seen.value + optimum.residual * unit, fit, fields, problem.grid.lengths
            )
        return fit


def _residuals(
    forward: Forward, unknowns: Unknowns, reading: Reading, values: np.ndarray, unit: np.ndarray
) -> Residuals:
    size = max(1, _VALUES // (len(reading.times) * unknowns.problem.u0.numel()))

    def residuals(x: Vectors, rough: bool) -> Tensor:
        found = x.new_empty(len(x), len(values))
        for group in unknowns.same_equation(x):
            for rows in np.array_split(group, math.ceil(len(group) / size)):
                u = forward(unknowns.problems(x[rows]), rough)
                found[rows] = reading(u.unflatten(1, (len(rows), -1)).transpose(0, 1))
        return (found - torch.from_numpy(values)) / torch.tensor(unit)

    return residuals
