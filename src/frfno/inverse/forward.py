"""From unknowns to solutions at the observed times, through the solver or through a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno import equations
from frfno.equations.arguments import Array, make_problem
from frfno.equations.fields import is_formula
from frfno.equations.problem import Problem
from frfno.numerics.grids import Grid
from frfno.solver.api import solve
from frfno.solver.forcing import Forcing
from frfno.solver.steady.api import STEADY_TOL, states
from frfno.surrogate.surrogate import Surrogate

# From problems, and whether a rough answer will do, to their solutions.
Forward = Callable[[Problem, bool], Float[Tensor, "time batch component *nodes"]]
_ROUGH_STEPS = 600  # so that a scan does not dwell on a wild trial


@dataclass(frozen=True)
class Experiments:
    """As they were posed, with the `given` u0, nu, rate0 and forcing, which may be formulas."""

    problem: Problem
    given: Mapping[str, Array]
    steady: bool

    def through_solver(
        self, rows: slice, times: np.ndarray, grid: Grid, tol: float, floor: float
    ) -> Forward:
        """For trials of some `rows` of the experiments, on any grid; `floor` as in `solve`."""
        own, forcing = self.problem, self.given["forcing"]
        moved = own if grid == own.grid else own.regridded(grid)
        source = None if forcing is None else Forcing(own, forcing)
        source = source if source is None or moved is own else source.on(moved)
        detail = {} if moved is own else self._detail(moved)

        def forward(problem: Problem, rough: bool) -> Tensor:
            def repeated(values: Tensor) -> Tensor:
                values = values.expand(len(own), *values.shape[1:])[rows].to(problem.u0)
                return values.repeat(len(problem) // len(values), *[1] * (values.ndim - 1))

            if moved is not own:
                problem = problem.regridded(problem.equation.grid(grid.shape))
                exact = {
                    k: getattr(problem, k) * repeated(v)
                    if k == "nu"
                    else getattr(problem, k) + repeated(v)
                    for k, v in detail.items()
                }
                problem = replace(problem, **exact)
            load: Array = None
            if source is not None:
                load = (lambda t: repeated(source(t))) if source.function else repeated(source(0))
            if self.steady:
                posed = replace(problem, grid=problem.equation.grid(grid.shape))
                posed.operator().require_orders()
                return grid.embed(states(posed, load, min(tol, STEADY_TOL), doubting=False)[0].u)
            return solve(
                equations.equation(problem.equation, horizon=float(times[-1])),
                *(
                    problem.u0,
                    problem.nu,
                    problem.alpha if problem.orders is None else problem.orders,
                    problem.s,
                ),
                rate0=problem.rate0,
                tol=max(tol, 1e-2 * rough),
                max_steps=_ROUGH_STEPS if rough else None,
                snapshots=times.tolist(),
                forcing=load,
                check_grid=False,
                floor=floor,
            )

        return forward

    def _detail(self, moved: Problem) -> dict[str, Tensor]:
        """What formulas add on a grid to the interpolated u0 and rate0; for ν, a factor."""
        found = {}
        for key in (key for key in ("u0", "nu", "rate0") if is_formula(self.given[key])):
            plain = {"u0": 0.0, "nu": 1.0, "rate0": None, key: self.given[key]}
            alpha = (
                None
                if moved.equation.time_order is not None
                and "alpha" not in moved.equation.order_names
                else moved.alpha[0]
            )
            exact = make_problem(
                moved.equation, alpha=alpha, s=moved.s[0], nodes=moved.grid.shape, **plain
            )[0]
            new, old = getattr(exact, key).to(moved.u0), getattr(moved, key)
            found[key] = torch.where(old > 0, new / old, 1) if key == "nu" else new - old
        return found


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
        if not (model := surrogate.for_equation(problem.equation)).has_network:
            raise ValueError("the shipped weights cannot serve these parameters: fit an Equation")
        fine = problem.resampled(model_grid(model, problem.grid))
        posed = (replace(fine, time=torch.full_like(fine.time, t)) for t in times.tolist())
        u = torch.stack([model.answer(model.admit(p)) if p.time.any() else p.u0 for p in posed])
        return fine.grid.resample(u, problem.grid)

    return forward
