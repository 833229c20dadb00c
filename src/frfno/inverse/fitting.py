"""One fit: its search, and then its checks of the grid, of the noise and of the classical model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from frfno.equations.fields import is_formula
from frfno.equations.problem import Problem
from frfno.inverse import fits, pictures
from frfno.inverse.errors import Spread
from frfno.inverse.fits import Fit, FitWarning, Note
from frfno.inverse.forward import Experiments, Forward, through_model
from frfno.inverse.least_squares import Optimum, Search
from frfno.inverse.noise import evident_noise, predecessors
from frfno.inverse.observations import Observations, Reading
from frfno.inverse.unknowns import FIELDS, ORDERS, Unknowns, Vectors
from frfno.numerics.grids import Grid
from frfno.solver.report import AccuracyWarning, ResolutionWarning
from frfno.solver.resolution import roughness
from frfno.solver.solution import FLOOR
from frfno.surrogate.judging import judged, once_each
from frfno.surrogate.ranges import ExtrapolationWarning
from frfno.surrogate.surrogate import Surrogate

Bounds = Mapping[str, Sequence[float]]
_VALUES = 2**24  # of the solutions that are held at once
_SEARCH_TOL = 1e-3  # the solver's, until the last steps
_FADED = 0.3  # of the observations' size, below which the solver's error is an absolute one
_POOR = 0.1  # a misfit above which other decades are tried
_RESTARTS, _OFF_SCALE = 4, 8.0  # searches, and the factor from its unit at which a value needs one
_MOST_NODES = {1: 2100, 2: 70_000, 3: 40_000}  # of a grid that a fit is repeated on
_NEGLIGIBLE = 1e-3  # a move in an order, or a relative one, that the grid may always make
_MADE_HERE = 4.0  # data that a finer grid fits so many times worse were computed on this one
_ROUGH = 3e-3  # of an array, above which a finer grid cannot tell what lies between its nodes
_STILL_TO_COME = 1.5  # the whole move to an infinitely fine grid, over that of one doubling
_FAINT = 0.3  # standard deviations of the squared residuals, up to which noise in u0 is no pattern
_SMOOTH = 0.5  # a correlation of the residuals, above which they may be a wrong model's
_LEVEL = 0.01  # of the test against the classical model


@dataclass(frozen=True)
class Task:
    """What the fits of one call share. `limits` are all the bounds, and `bounded` the user's."""

    experiments: Experiments
    names: list[str]
    guessed: set[str]
    limits: Bounds
    bounded: Sequence[str]
    surrogate: Surrogate | None
    polish: bool
    tol: float | None
    u0_noise: float | None
    check_grid: bool


class Fitting:
    """Of some `rows` of the experiments."""

    def __init__(self, task: Task, rows: slice, seen: Observations) -> None:
        self.task, self.rows, self.seen = task, rows, seen
        problem = task.experiments.problem[rows]
        self.problem, self.grid = problem.to(problem.u0.device, torch.float64), problem.grid
        self.size = float(np.sqrt(np.mean(seen.value**2))) if len(seen) else 0.0
        self.unit = np.full(len(seen), self.size) if seen.noise is None else seen.noise
        self.stated, self.fielded = seen.noise is not None, bool(set(FIELDS) & set(task.names))
        self.tol = task.tol or (1e-4 if self.fielded else 1e-5)
        self.solves = task.surrogate is None or task.polish
        self.notes: list[Note] = []
        self._require_data()

    def _require_data(self) -> None:
        problem, names = self.problem, self.task.names
        least, starts = len(set(names) - set(FIELDS)) + 1, (problem.u0, problem.rate0)
        driven = self.task.experiments.given["forcing"] is not None or problem.grid.data is not None
        moving = driven or "u0" in names or any(u is not None and u.any() for u in starts)
        if len(self.seen) < least or not (
            self.size and self.seen.time.any() and (moving or not problem.equation.is_linear)
        ):
            raise ValueError(
                f"there are {len(self.seen)} interior observation(s), or they, their times or u0 "
                f"are all zero: at least {least} of a non-zero field are needed"
            )

    def run(self, plot: Path | None) -> Fit:
        task, seen = self.task, self.seen
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # of mere trials
            unknowns, optimum = self._optimum()
            optimum, moved = self._on_its_grid(unknowns, optimum)
            known = self._spread(unknowns, optimum).widened(moved**2)
            fit = fits.reported(optimum, unknowns, known, seen, self.unit)
            fit = self._against_classical(fit, unknowns, optimum, known)
        best = unknowns.best(optimum.x)
        if self.solves:
            if task.tol or self.fielded or not optimum.converged:
                self._forward(self.grid, self.tol)[0](best, False)  # so that the solver has its say
        else:
            self._judge(best)
        notes = fits.notes_on(
            optimum, unknowns, known, fit.misfit, stated=self.stated, trained=not self.solves
        )
        fit = replace(
            fit, notes=fits.warn(self.notes + notes), nodes=self.grid.shape[: best.equation.ndim]
        )
        if plot is not None:
            shown = {"nu_field": best.nu, "u0": best.u0}
            fields = {
                name.removesuffix("_field"): shown[name][0, 0].cpu().numpy()
                for name in unknowns.fields
            }
            pictures.draw(
                plot,
                seen,
                seen.value + optimum.residual * self.unit,
                fit,
                fields,
                self.grid.lengths,
            )
        return fit

    def _forward(self, grid: Grid, tol: float | None) -> tuple[Forward, Reading]:
        """Through the solver; or without a tolerance, through the model."""
        reading = Reading(self.seen, grid, len(self.problem), self.problem.equation.components)
        if tol is None and self.task.surrogate is not None:
            return through_model(self.task.surrogate, reading.times), reading
        return self.task.experiments.through_solver(
            self.rows, reading.times, grid, tol or self.tol, self._floor
        ), reading

    @cached_property
    def _floor(self) -> float:
        """What has faded far below the observations needs few digits."""
        experiments, largest = self.task.experiments, float(self.problem.u0.abs().max())
        if experiments.steady or "u0" in self.task.names:
            return FLOOR
        if self.problem.is_driven() or experiments.given["forcing"] is not None:
            times = self.seen.time.max() * np.linspace(0, 1, 33)[1:] ** 2
            forward = experiments.through_solver(self.rows, times, self.grid, 0.1, 1.0)
            try:
                with torch.no_grad():
                    largest = max(largest, float(forward(self.problem, True).abs().max()))
            except ValueError:
                return FLOOR
        faintest = self.size * self.unit.min() / self.unit.max()
        return max(_FADED * faintest / max(largest, self.size), FLOOR)

    def _search(self, unknowns: Unknowns, tol: float | None, grid: Grid | None = None) -> Search:
        forward, reading = self._forward(grid := grid or self.grid, tol)
        values = len(reading.times) * math.prod(self.problem.u0.shape[:2] + grid.shape)
        size, seen, unit = (
            max(1, _VALUES // values),
            torch.from_numpy(self.seen.value),
            torch.tensor(self.unit),
        )

        def residuals(x: Vectors, rough: bool) -> Tensor:
            found = x.new_empty(len(x), len(seen))
            for group in unknowns.same_equation(x):
                for rows in np.array_split(group, math.ceil(len(group) / size)):
                    u = forward(unknowns.problems(x[rows]), rough)
                    found[rows] = reading(u.unflatten(1, (len(rows), -1)).transpose(0, 1))
            return (found - seen) / unit

        return Search(residuals, unknowns, len(seen), stated=self.stated)

    def _plain(self, unknowns: Unknowns, optimum: Optimum) -> Spread:
        return Spread.of(optimum, len(unknowns.labels), stated=self.stated)

    def _misfit(self, optimum: Optimum) -> float:
        return float(np.linalg.norm(optimum.residual * self.unit) / np.linalg.norm(self.seen.value))

    def _optimum(self) -> tuple[Unknowns, Optimum]:
        """Through the model, or the solver at a loose tolerance; then at the one asked for."""
        task, limits = self.task, dict(self.task.limits)
        tol: float | None = self.tol if self.fielded else max(self.tol, _SEARCH_TOL)
        if task.surrogate is not None:
            trained = {
                k: task.surrogate.ranges.get(k, limits[k]) for k in ORDERS if k not in task.bounded
            }
            limits, tol = (
                limits | {k: (min(low, high - 1e-4), high) for k, (low, high) in trained.items()},
                None,
            )
        unknowns = Unknowns(self.problem, task.names, limits, self.size, task.bounded)
        search = self._search(unknowns, tol)
        try:
            start = search.scan(task.guessed)
        except ValueError:  # the first guess may be what blows up
            start = search.decades(unknowns.start[search.active].clip(search.low, search.high))
        optimum = search.run(start)
        if not self.fielded and tol is not None:
            unknowns, optimum = self._rescaled(unknowns, optimum, tol)
        if task.tol is None and not self.fielded:  # far more digits than the noise has are idle
            self.tol = float(np.clip(self._misfit(optimum) / 30, self.tol, _SEARCH_TOL))
        if self.solves and tol != self.tol:
            unknowns = Unknowns(unknowns.problem, task.names, task.limits, self.size, task.bounded)
            search = self._search(unknowns, self.tol)
            errors = self._plain(unknowns, optimum).errors
            optimum = (
                search.run(optimum.x[search.active])
                if tol is None
                else search.settled(optimum, errors)
            )
        return unknowns, optimum

    def _rescaled(
        self, unknowns: Unknowns, optimum: Optimum, tol: float
    ) -> tuple[Unknowns, Optimum]:
        """Search again from another decade after a poor fit, or in the units of a far value."""
        scanned = False
        for _ in range(_RESTARTS):
            known, x = self._plain(unknowns, optimum), optimum.x
            poor = self._misfit(optimum) > _POOR and (known.unexplained or not self.stated)
            if not scanned and (
                known.vague(optimum, unknowns)
                or not optimum.converged
                or (poor and self._is_smooth(optimum))
            ):
                x, scanned = self._search(unknowns, tol).decades(x), True
            own = [
                i
                for i, label in enumerate(unknowns.labels)
                if label not in (*ORDERS, "nu") and "[" not in label.replace("[0, 0]", "")
            ]
            sizes = np.maximum(np.abs(x), known.errors if x is optimum.x else 0)[own]
            off = np.isfinite(sizes) & (np.abs(np.log(sizes + 1e-300)) > math.log(_OFF_SCALE))
            if np.array_equal(x, optimum.x) and not (off & (np.abs(x[own]) > 0.1 * sizes)).any():
                break
            other = unknowns.around(x)
            search = self._search(other, tol)
            found = search.run(other.start.clip(search.low, search.high))
            if self._misfit(found) > 1.001 * self._misfit(optimum):
                break
            unknowns, optimum = other, found
        return unknowns, optimum

    def _is_smooth(self, optimum: Optimum) -> bool:
        """Whether the residuals are more than large noise."""
        r = optimum.residual
        return (
            any(
                r[before >= 0] @ r[before[before >= 0]] > 0.3 * (r @ r)
                for before in predecessors(self.seen)
            )
            or len(r) < 20
            or not predecessors(self.seen)
        )

    def _on_its_grid(self, unknowns: Unknowns, optimum: Optimum) -> tuple[Optimum, np.ndarray]:
        """Refined while that moves the numbers by much of their errors; and any move left."""
        count, given = len(unknowns.labels), self.task.experiments.given
        moved = np.zeros(count)
        if not (self.solves and self.task.check_grid and count and self.problem.equation.ndim):
            return optimum, moved
        fields = {"u0": self.problem.u0, "nu": self.problem.nu}
        arrays = [
            v
            for k, v in fields.items()
            if not is_formula(given[k]) and any(v.stride()[2:]) and bool(v.amax() > v.amin())
        ]
        while True:
            errors, finer = self._plain(unknowns, optimum).errors, self.grid.refined(2)
            room = math.prod(finer.shape) <= _MOST_NODES[finer.ndim]
            if not room and math.prod(finer.shape) > 4 * _MOST_NODES[finer.ndim]:
                finer = replace(
                    finer, shape=tuple(a.intervals // 2 + a.ends for a in self.grid.axes)
                )
            search = self._search(unknowns, self.tol, finer)
            try:
                trial = search.stepped(optimum)
            except ValueError as error:
                self.notes.append(
                    (
                        ResolutionWarning,
                        f"the fit could not be repeated on {finer.shape} nodes ({error})",
                    )
                )
                return optimum, moved
            moved = np.abs(trial.x - optimum.x)[:count]
            before, after = (float(each.residual @ each.residual) for each in (optimum, trial))
            if after > _MADE_HERE * before and arrays:
                return optimum, 0 * moved
            if (moved <= np.maximum(errors / 2, _NEGLIGIBLE)).all():
                return optimum, moved * (moved < errors)
            better = not arrays or after < before * (1 - 4 / len(self.seen))
            if self.fielded or not (room and better):
                break
            optimum, self.grid = search.settled(trial, errors), finer
            if (
                any(roughness(self.problem.grid, v).max() > _ROUGH for v in arrays)
                and not self.notes
            ):
                text = "the fit took a finer grid, but the nodes of u0 or nu do not place its steps"
                self.notes.append(
                    (ResolutionWarning, f"{text}: give it on more nodes, or as a formula")
                )
        if (far := moved > np.maximum(errors, _NEGLIGIBLE)).any():
            names = fits.listed(
                [label for label, own in zip(unknowns.labels, far, strict=True) if own]
            )
            text = (
                f"on {finer.shape} nodes in place of {self.grid.shape}, the fit moves {names} by "
                f"up to {(moved / errors)[far].max():.2g} standard errors, which were widened by "
                "as much: give u0 and nu on more nodes"
            )
            self.notes.append((ResolutionWarning, text))
        return optimum, _STILL_TO_COME * moved

    def _spread(self, unknowns: Unknowns, optimum: Optimum) -> Spread:
        known, noise = self._plain(unknowns, optimum), self.task.u0_noise
        exact = (
            is_formula(self.task.experiments.given["u0"])
            or "u0" in self.task.names
            or self.task.experiments.steady
        )
        if (
            noise is None
            and not exact
            and (noise := evident_noise(self.problem.grid, self.problem.u0))
        ):
            text = (
                f"u0 has noise of about {noise:.2g}, which the standard errors now allow for: pass "
                "u0_noise to state it, or u0_noise=0 if u0 is exact"
            )
            self.notes.append((FitWarning, text))
        carried, variances = 0.0, np.zeros(len(known.errors))
        if noise:
            carried, variances = self._carried(unknowns.best(optimum.x), known, noise)
        residual = optimum.residual
        # A model's bias, the solver's own error and the noise of u0 all leave smooth residuals.
        if (
            self.solves
            and self._misfit(optimum) > 20 * self.tol
            and not carried > _FAINT * len(residual) ** -0.5 * (residual @ residual)
        ):
            known = known.with_structure(optimum, self.seen, self.unit)
        elif carried and known.scatter**2 < 1.5 + 3 * carried / len(residual):
            known = replace(known, unexplained=False)
        return known.widened(variances)

    def _carried(self, best: Problem, known: Spread, noise: float) -> tuple[float, np.ndarray]:
        """What noise in u0 adds to the squared residuals, and to each number's variance."""
        forward, reading = self._forward(
            self.grid, max(self.tol, _SEARCH_TOL) if self.solves else None
        )
        grid, unit = best.grid, torch.tensor(self.unit)
        with torch.enable_grad():
            u0 = best.u0.detach().clone().requires_grad_()
            read = reading(forward(replace(best, u0=u0), False)[None])[0] / unit
            slopes = [
                torch.autograd.grad(read, u0, torch.from_numpy(row), retain_graph=True)[0]
                for row in known.pull
            ]
        draw = torch.from_numpy(np.random.RandomState(0).standard_normal(u0.shape)).to(u0)
        with torch.no_grad():
            other = replace(
                best, u0=best.u0 + noise * grid.embed(grid.confined(grid.interior(draw)))
            )
            change = reading(forward(other, False)[None])[0] / unit - read
        return float(change @ change), np.array(
            [noise**2 * float(g.square().sum()) for g in slopes]
        )

    def _against_classical(
        self, fit: Fit, unknowns: Unknowns, optimum: Optimum, known: Spread
    ) -> Fit:
        """Fit the other numbers again with whole orders, and test the difference."""
        from scipy.stats import chi2

        whole = {name: 1.0 + (fit.values[name] > 1.5) for name in ORDERS if name in fit.values}
        if not whole:
            return fit
        best, names = (
            unknowns.best(optimum.x),
            [k for k in self.task.names if k not in (*ORDERS, *FIELDS)],
        )
        orders: dict[str, Tensor] = {k: torch.full_like(best.alpha, v) for k, v in whole.items()}
        best = replace(best, **orders, rate0=None if whole.get("alpha") == 1 else best.rate0)  # type: ignore[arg-type]
        other = Unknowns(best, names, self.task.limits, self.size)
        search = self._search(
            other, max(self.tol, min(_SEARCH_TOL, fit.misfit / 10)) if self.solves else None
        )
        try:
            found = (
                search.run(search.scan(set()))
                if names
                else replace(optimum, x=other.start, residual=search.at(other.start[None])[0])
            )
        except ValueError:
            return fit
        own = [unknowns.labels.index(name) for name in whole]
        with np.errstate(invalid="ignore"):
            inflation = np.nan_to_num(known.errors[own] / known.plain[own], nan=np.inf).max() ** 2
        gain = (found.residual @ found.residual - optimum.residual @ optimum.residual) / (
            known.scatter**2 + 1e-300
        )
        apart = any(
            abs(fit.values[k] - v) > max(2 * fit.errors[k], _NEGLIGIBLE) for k, v in whole.items()
        )
        supported = bool(apart and gain > inflation * chi2.isf(_LEVEL, len(whole)))
        doubtful = (
            known.patterned
            or (supported and known.smoothness > _SMOOTH and self._decays(other, found, fit))
            or known.unexplained
            or (not self.solves and fit.misfit * 2 > self._misfit(found))
        )
        return replace(
            fit,
            classical=whole | other.values(found.x),
            classical_misfit=self._misfit(found),
            anomalous=None if supported and doubtful else supported,
        )

    def _decays(self, classical: Unknowns, optimum: Optimum, fit: Fit) -> bool:
        """Whether a classical model with a loss fits better, which is easily taken for s < 1."""
        best, names = (
            classical.best(optimum.x),
            [k for k in self.task.names if k not in (*ORDERS, *FIELDS)],
        )
        if best.equation.components > 1 or "coupling" in self.task.names or not self.solves:
            return False
        lossy = Unknowns(best, [*names, "coupling"], self.task.limits, self.size)
        search = self._search(lossy, _SEARCH_TOL)
        try:
            found = search.run(search.scan(set()))
        except ValueError:
            return False
        if better := (misfit := self._misfit(found)) < fit.misfit:
            text = (
                f"the residuals follow a pattern, and whole orders with a loss fit better, to "
                f"{100 * misfit:.2g} %: the model is likely wrong, so add coupling to the unknowns"
            )
            self.notes.append((FitWarning, text))
        return better

    def _judge(self, best: Problem) -> None:
        assert self.task.surrogate is not None
        times = self.seen.time[self.seen.time > 0]
        posed = (
            replace(best, time=torch.full_like(best.time, t))
            for t in sorted({times.min(), times.max()})
        )
        for sentence in once_each(s for one in posed for s in judged(self.task.surrogate, one)[1]):
            self.notes.append(
                (ExtrapolationWarning, f"{sentence}: finish through the solver, with polish=True")
            )
