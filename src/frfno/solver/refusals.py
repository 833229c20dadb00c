"""Problems that a model may be asked, but that cannot be solved."""

import numpy as np
import torch

from frfno.equations.problem import Problem
from frfno.memory.propagator import linear_operator, require_dissipative
from frfno.solver.slope import source


def require_well_given(problem: Problem) -> None:
    """A model may be asked on any grid, but a solve takes fields and wall values as they are."""
    grid, equation = problem.grid, problem.equation
    for name, value in equation.formula_constants.items():
        shape = tuple(getattr(value, "shape", ()))
        if any(n not in (1, own) for n, own in zip(shape, grid.shape, strict=False)):
            raise ValueError(
                f"{name} has shape {shape}, and u0 {grid.shape} nodes: give a field on those, "
                "or a number"
            )
    if grid.data is None and not equation.component_names:
        return
    with torch.no_grad():
        start = problem[:1].started().at(np.array([equation.horizon * 1e-9]))
        u0, inflow = (u0 := grid.interior(start.u0)), start.grid.inflow(u0)
        for name, value in (
            ("the walls' g", u0),
            ("the walls' g", inflow),
            ("terms", source(start, u0)),
        ):
            if value is not None and not bool(
                grid.free(value).isfinite().all() if name == "terms" else value.isfinite().all()
            ):
                raise ValueError(
                    f"{name} is not finite at the start: look for a division by zero, or a "
                    "root or logarithm of a negative number"
                )


def require_damped(problem: Problem) -> None:
    equation = problem.equation
    if equation.diffusion is None and equation.coupling is None:
        return
    # The lowest and highest modes, and a ladder between them.
    symbol = problem.grid.eigenvalues(problem.s).flatten().sort().values
    rungs = torch.logspace(0, 1, 24, base=len(symbol)).long().clamp_max(len(symbol)) - 1
    rate = symbol[rungs, None, None] ** problem.s[:, None] * problem.mean_nu()
    operator = linear_operator(rate.detach().double(), equation.diffusion, equation.coupling)
    require_dissipative(torch.linalg.eigvals(operator.cpu()))
