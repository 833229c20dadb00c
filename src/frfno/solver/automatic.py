"""`nodes="auto"`: finer and finer grids, until two of them show that the tolerance is met."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import torch

from frfno.equations import Equation
from frfno.equations.arguments import as_tensor
from frfno.equations.fields import FieldFormula, is_formula
from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.runtime.devices import CPU
from frfno.solver.forcing import is_spatial
from frfno.solver.report import UnstableError
from frfno.solver.resolution import Snapshots, distance

T = TypeVar("T")
# By dimension, the intervals along the longest side of the first grid and of the last.
INTERVALS = {1: (32, 8192), 2: (16, 512), 3: (8, 64)}
_SEEN = 0.3  # an input is seen once its mean square is within this share of that on the last grid


def is_asked(nodes: Any, **options: Any) -> bool:
    """Whether `nodes` asks for it, with none of these options that rule it out."""
    if not isinstance(nodes, str):
        return False
    if nodes != "auto":
        raise ValueError(f"nodes={nodes!r} is not allowed: give a whole number, or 'auto'")
    for key in (k for k, value in options.items() if value not in (None, True, "accurate")):
        raise ValueError(f"{key}={options[key]!r} does not go with nodes='auto': leave one out")
    return True


def grids(equation: Equation, given: Mapping[str, Any]) -> list[Grid]:
    """From the first that sees all the inputs. Their cells are about square."""
    if not equation.ndim:
        raise ValueError("nodes has no effect with ndim=0, which has no grid: leave it out")
    formulas = []
    for key, value in {**equation.formula_constants, **given}.items():
        if is_spatial(value) if key == "forcing" else is_formula(value):
            formulas += [FieldFormula.of(key, value, equation, timed=key == "forcing")] * (
                key != "alpha"
            )
        elif callable(value) or (
            value is not None
            and key not in ("alpha", "s")
            and min(as_tensor(key, value).shape[-equation.ndim :], default=0) > 3
            and as_tensor(key, value).ndim >= equation.ndim
        ):
            raise ValueError(
                f"nodes='auto' needs {key} as a number, a formula or a function of the "
                "coordinates, and not on a grid of its own"
            )
    (first, last), sides = (
        INTERVALS[equation.ndim],
        np.array(equation.lengths or [1.0] * equation.ndim),
    )
    counts = (first * 2 ** np.round(np.log2(sides / sides.max()))).clip(8).astype(int).tolist()
    coarsest = equation.grid(
        tuple(n + axis.ends for n, axis in zip(counts, equation.grid(8).axes, strict=True))
    )
    every = [coarsest.refined(2**k) for k in range((last // first).bit_length())]

    def sizes(grid: Grid) -> np.ndarray:
        fields = [formula(grid, CPU, equation.horizon / 3).detach() for formula in formulas]
        return np.array([float(torch.var(f)) + 1e-300 for f in fields])

    finest = sizes(every[-1])
    return next(
        (
            every[k:]
            for k in range(len(every) - 1)
            if (np.abs(sizes(every[k]) - finest) <= _SEEN * finest + 1e-25).all()
        ),
        every[-2:],
    )


def refined(
    candidates: list[Grid],
    solve: Callable[[tuple[int, ...]], tuple[Problem, Snapshots, T]],
    tol: float,
) -> tuple[T, np.ndarray, str | None]:
    """The last result of `solve`, its error in space, and what to say if that is above `tol`."""
    before, gap = None, None
    for grid in candidates:
        try:
            problem, u, result = solve(grid.shape)
        except UnstableError:
            if grid in candidates[2:] or grid is candidates[-1]:  # else the grid may be the cause
                raise
            before = None
            continue
        error = np.ones(len(problem))
        if before is not None:
            apart = distance(before[1], grid.by_cubics(u.detach(), before[0].grid), before[0])
            # Of first order until a third grid shows more, and never of more than second.
            error, gap = (
                apart / (1 if gap is None else (gap / (apart + 1e-300) - 1).clip(1, 3)),
                apart,
            )
            if error.max() <= tol:
                return result, error, None
        before = problem, u.detach()
    return (
        result,
        error,
        (
            f"nodes='auto' stops at {grid.shape} nodes, where the error in space is still about "
            f"{error.max():.2g}, above tol={tol:g}: raise tol, smooth the inputs, or give more "
            "nodes"
        ),
    )
