"""Checking what a solve is asked for: its times, its tolerance and its counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, Self

import torch

from frfno.equations.arguments import Array, as_tensor, per_sample
from frfno.equations.problem import Problem
from frfno.runtime.allocator import require_memory
from frfno.solver.solution import FLOOR, MAX_STEPS, TOL
from frfno.solver.uniform.schemes import Scheme, scheme_named

_TIGHTEST = {torch.float32: 2e-7, torch.float64: 1e-10}

Snapshots = int | Sequence[float] | None


@dataclass(frozen=True)
class Asked:
    """The options of `solve`, checked.

    Args:
        stretching: Whether the times move with the horizon.
    """

    times: list[float]
    stretching: bool
    tol: float
    max_steps: int
    breakpoints: list[float]
    scheme: Scheme
    steps: int | None
    coarse: tuple[int, ...] | None = None
    floor: float = FLOOR

    @property
    def adaptive(self) -> bool:
        return self.scheme.accurate and self.steps is None

    @classmethod
    def of(
        cls,
        problem: Problem,
        tol: float | None,
        snapshots: Snapshots,
        breakpoints: Sequence[float] | None,
        max_steps: int | None,
        scheme: str,
        steps: int | None,
        coarse: int | Sequence[int] | None = None,
        floor: float | None = None,
    ) -> Self:
        method, horizon = scheme_named(scheme), problem.equation.horizon
        require_count("steps", steps)
        require_count("max_steps", max_steps, 4)
        if isinstance(snapshots, Integral):
            require_memory("snapshots", snapshots, 3.0 * int(snapshots) * problem.u0.nbytes)
        times = snapshot_times(snapshots, horizon)
        jumps = [] if breakpoints is None else checked_times("breakpoints", breakpoints, horizon)
        given: dict[str, Any] = {
            "tol": None if tol is TOL else tol,
            "max_steps": max_steps,
            "breakpoints": jumps or None,
            "floor": floor,
        }
        given["coarse"] = shape = None if coarse is None else coarse_shape(problem, coarse)
        unused = [name for name, value in given.items() if value is not None]
        if unused and (steps or not method.accurate):
            fixed = f"steps={steps}" if method.accurate else f"scheme={scheme!r}"
            raise ValueError(
                f"{unused[0]} has no effect with {fixed}, which takes uniform steps: leave one out"
            )
        tol = checked_tolerance(TOL if tol is None else tol, problem.u0.dtype)
        stretching = snapshots is None or isinstance(snapshots, Integral)
        if floor is not None and not (isinstance(floor, Real) and FLOOR <= float(floor) <= 1):
            raise ValueError(f"floor={floor!r} is not allowed: give a number from {FLOOR:g} to 1")
        budget, floor = int(max_steps or MAX_STEPS), float(floor or FLOOR)
        return cls(times, stretching, tol, budget, jumps, method, steps, shape, floor)


def coarse_shape(problem: Problem, coarse: int | Sequence[int]) -> tuple[int, ...]:
    """No finer than the problem's own grid, on any axis."""
    if not problem.equation.ndim:
        raise ValueError("coarse has no effect with ndim=0, which has no grid: leave it out")
    counts = list(coarse) if isinstance(coarse, Sequence) else [coarse] * problem.grid.ndim
    if len(counts) != problem.grid.ndim:
        raise ValueError(f"coarse={coarse!r} is not allowed: give one number, or one for each axis")
    for count in counts:
        require_count("coarse", count, 5)
    return tuple(map(min, map(int, counts), problem.grid.shape))


def require_count(name: str, value: object, least: int = 1) -> None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least
    ):
        raise ValueError(
            f"{name}={value!r} is not allowed: give a whole number of at least {least}"
        )


def checked_tolerance(tol: object, dtype: torch.dtype) -> float:
    tol = tol.item() if hasattr(tol, "item") and getattr(tol, "ndim", 1) == 0 else tol
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise ValueError(f"tol={tol!r} is not allowed: give a number between 0 and 1, such as 1e-3")
    if float(tol) < _TIGHTEST[dtype]:
        reason = "is below the rounding of a float32 result: pass u0 as float64, or"
        reason = reason if dtype == torch.float32 else "is beyond the solver's reach in float64:"
        raise ValueError(f"tol={tol!r} {reason} give at least {_TIGHTEST[dtype]:g}")
    return float(tol)


def checked_times(name: str, given: object, horizon: float) -> list[float]:
    """Times in [0, horizon]. One that passes the horizon only by rounding is the horizon."""
    values = as_tensor(name, given).flatten().tolist()
    if not all(0 <= t <= horizon * (1 + 1e-6) for t in values):
        raise ValueError(f"{name}={given!r} is not allowed: give times in [0, {horizon}]")
    return [min(t, horizon) for t in values]


def snapshot_times(snapshots: Snapshots, horizon: float) -> list[float]:
    if snapshots is None:
        return [horizon]
    if isinstance(snapshots, Integral):
        require_count("snapshots", snapshots)
        return [horizon * ((i + 1) / int(snapshots)) for i in range(int(snapshots))]
    if not (times := checked_times("snapshots", snapshots, horizon)):
        raise ValueError(f"snapshots={snapshots!r} is not allowed: give times in [0, {horizon}]")
    return times


def at_times(
    problem: Problem, time: Array | None, snapshots: Snapshots, latest: float
) -> tuple[list[Problem], bool]:
    """The problem at each time that a model is asked for, and whether they form an axis."""
    if time is not None and snapshots is not None:
        raise ValueError("time and snapshots were both given: leave one out")
    if time is not None:
        values = as_tensor("time", time, problem.u0)
        if values.ndim != 1 or len(values) in (1, len(problem)):
            return [replace(problem, time=per_sample("time", time, problem.u0, latest))], False
        checked_times("time", values, latest)
    elif snapshots is None:
        return [problem], False
    else:
        end = problem.equation.horizon if isinstance(snapshots, Integral) else latest
        values = as_tensor("snapshots", snapshot_times(snapshots, end), problem.u0)
    if not (len(values) and bool(values.isfinite().all())):
        raise ValueError(f"the times {values.tolist()} are not allowed: give finite ones")
    return [replace(problem, time=t.expand(len(problem))) for t in values], True


def on_steps(times: Sequence[float], horizon: float, steps: int | None) -> list[Fraction]:
    """The times as fractions of the horizon, for uniform steps."""
    wanted = [t / horizon for t in times]
    for count in [steps] if steps else range(1, max(1000, len(wanted)) + 1):
        nearest = [round(t * count) for t in wanted]
        if all(abs(t - n / count) <= 1e-6 * (n > 0) for t, n in zip(wanted, nearest, strict=True)):
            return [Fraction(n, count) for n in nearest]
    parts = f"steps={steps}" if steps else "one whole number up to 1000"
    raise ValueError(
        f"snapshots={list(times)!r} do not fall on time steps: each time must be a multiple of "
        f"the horizon {horizon} divided by {parts}. Without steps and scheme, any times will do"
    )
