"""Error against time per query, for surrogates and solvers that answer on one grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from frfno.data.labels import Labels
from frfno.equations.problem import Fields, Problem
from frfno.evaluation.metrics import relative_l2
from frfno.solver.api import solve
from frfno.solver.uniform.integration import integrate
from frfno.solver.uniform.schemes import SCHEMES
from frfno.studies.harness.timing import Timing, interleaved
from frfno.surrogate.surrogate import Surrogate

Method = Callable[[Problem], Fields]
_SINGLES = 4  # queries timed one at a time


@dataclass(frozen=True)
class Point:
    family: str
    setting: str
    error: float  # per cent
    single: Timing
    batched: Timing


def coarse_solve(scheme: str, nodes: int, steps: int | None, problem: Problem) -> Fields:
    """Solve on a coarser grid and interpolate. Unstable samples get more steps, on the clock."""
    grid = problem.equation.grid(nodes)
    u = integrate(problem.resampled(grid), SCHEMES[scheme], steps).u[0]
    return grid.resample(u, problem.grid)


def solvers(scheme: str, settings: Sequence[tuple[int, int]]) -> dict[tuple[str, str], Method]:
    return {
        (f"{scheme} solver", f"{nodes}², {steps} steps"): partial(
            coarse_solve, scheme, nodes, steps
        )
        for nodes, steps in settings
    }


def to_tolerance(settings: Sequence[tuple[int, float]]) -> dict[tuple[str, str], Method]:
    def method(nodes: int, tol: float, problem: Problem) -> Fields:
        p = problem.resampled(problem.equation.grid(nodes))
        u = solve(p.equation, p.u0, p.nu, p.alpha, p.s, tol=tol, check_grid=False)
        return p.grid.resample(u, problem.grid)

    return {
        ("accurate solver", f"{n}², tol={tol:g}"): partial(method, n, tol) for n, tol in settings
    }


def surrogates(name: str, model: Surrogate, grids: Sequence[int]) -> dict[tuple[str, str], Method]:
    return {(name, f"{nodes}²"): partial(model.answer, nodes=nodes) for nodes in grids}


def measure(methods: Mapping[tuple[str, str], Method], truth: Labels, rounds: int) -> list[Point]:
    problem, u = truth.level(-1)
    singles = [problem[i : i + 1] for i in range(min(_SINGLES, len(problem)))]
    work: dict[str, Callable[[], object]] = {}
    errors = {}
    for key, method in methods.items():
        errors[key] = 100 * float(relative_l2(method(problem), u).mean())  # also the warm-up
        work[f"{key} batched"] = partial(method, problem)
        work[f"{key} single"] = partial(lambda m: list(map(m, singles)), method)
    times = interleaved(work, rounds, warm_up=False)
    return [
        Point(
            *key,
            error,
            times[f"{key} single"].per(len(singles)),
            times[f"{key} batched"].per(len(u)),
        )
        for key, error in errors.items()
    ]


def cheapest(points: Sequence[Point], family: str, error: float, mode: str) -> Point | None:
    """The fastest setting of a family, "single" or "batched", that is at most `error` wrong."""
    good = [point for point in points if point.family == family and point.error <= error]
    return min(good, key=lambda point: getattr(point, mode).median, default=None)


def front(points: Sequence[Point], family: str, mode: str) -> list[tuple[float, float]]:
    """The milliseconds and errors of a family's settings that no other of its settings beats."""
    own = [(1e3 * getattr(p, mode).median, p.error) for p in points if p.family == family]
    return sorted(a for a in own if not any(b[0] < a[0] and b[1] <= a[1] for b in own))


def seconds_at(points: Sequence[Point], family: str, error: float, mode: str) -> float | None:
    """The time a family needs for `error`, between its cheapest settings on logarithmic axes.

    Taking the next setting instead would flatter a rival that is barely more accurate than one.
    """
    errors = sorted(point.error for point in points if point.family == family)
    if error < errors[0]:
        return None
    times = [getattr(cheapest(points, family, known, mode), mode).median for known in errors]
    return float(np.exp(np.interp(np.log(error), np.log(errors), np.log(times))))
