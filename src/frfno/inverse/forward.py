"""From unknowns to solutions at the observed times, through the solver or through a model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno import equations
from frfno.equations.arguments import Array
from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.solver.api import solve
from frfno.solver.forcing import Forcing
from frfno.surrogate.surrogate import Surrogate

# From problems, and whether a rough answer will do, to their solutions.
Forward = Callable[[Problem, bool], Float[Tensor, "time batch component *nodes"]]


def through_solver(
    experiments: Problem, rows: slice, times: np.ndarray, forcing: Array | None, tol: float
) -> Forward:
    """The problems are trials of the `rows` of the experiments, to which the forcing belongs."""
    source = None if forcing is None else Forcing(experiments, forcing)

    def forward(problem: Problem, rough: bool) -> Tensor:
        def repeated(t: float) -> Tensor:
            assert source is not None
            values = source(t)[rows]
            return values.repeat(len(problem) // len(values), *[1] * (values.ndim - 1))

        return solve(
            equations.equation(problem.equation, horizon=float(times[-1])),
            *(problem.u0, problem.nu, problem.alpha, problem.s),
            tol=max(tol, 1e-2 * rough),
            snapshots=times.tolist(),
            forcing=source and (repeated if source.function else repeated(0)),
        )

    return forward


def model_grid(surrogate: Surrogate, grid: Grid) -> Grid:
    """As fine as the finest that it was trained on, because that is where its bias is smallest."""
    trained = surrogate.provenance.get("budget", {}).get("batches", [])
    finest = max((int(key.partition("x")[0]) for key, _ in trained), default=0)
    return grid.refined(max(1, (finest - grid.axes[0].ends) // max(grid.intervals)))


def through_model(surrogate: Surrogate, times: np.ndarray) -> Forward:
    horizon = surrogate.equation.horizon
    if surrogate.operator.trunk is None and times[-1] > horizon * (1 + 1e-6):
        raise ValueError(
            f"the time {times[-1]:g} lies beyond this model's horizon {horizon}: fit an Equation"
        )

    def forward(problem: Problem, rough: bool) -> Tensor:
        model = surrogate.for_equation(problem.equation)
        fine = problem.resampled(model_grid(model, problem.grid))
        posed = (replace(fine, time=torch.full_like(fine.time, t)) for t in times.tolist())
        u = torch.stack([model.answer(model.admit(p)) if p.time.any() else p.u0 for p in posed])
        return fine.grid.resample(u, problem.grid)

    return forward
