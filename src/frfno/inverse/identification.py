"""Recovering α and s from an observed final field."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.arguments import (
    Array,
    as_coefficient,
    as_fields,
    as_tensor,
    make_problem,
    require,
)
from frfno.equations.problem import Problem
from frfno.surrogate.loading import load
from frfno.surrogate.ranges import ExtrapolationWarning, warn_outside
from frfno.surrogate.surrogate import Surrogate

_SCAN = 4  # starting points per order
_DIFFERENCE = 5e-3  # the step in α and s of the Jacobian behind the standard errors
_EDGE = 2e-3

Residual = Callable[[Float[Tensor, "2"]], Float[Tensor, "observation"]]


@dataclass(frozen=True)
class Fit:
    """Least-squares orders: numbers, or arrays for a batch whose samples were fitted apart.

    Attributes:
        alpha_error, s_error: Standard errors, if the misfit is independent noise. They leave
            out the surrogate's own bias.
        correlation: That of the two estimates; near ±1 when only a combination is determined.
        misfit: ‖prediction - observed‖ / ‖observed‖ over the observed nodes.
        at_edge: Whether the optimum lies at the edge of the trained range.
    """

    alpha: Any
    s: Any
    alpha_error: Any
    s_error: Any
    correlation: Any
    misfit: Any
    at_edge: Any


def identify(
    model: Surrogate | str,
    u0: Array,
    nu: Array,
    observed: Array,
    *,
    mask: Array | None = None,
    shared: bool = False,
) -> Fit:
    """Fit α and s to an observed u(T), by L-BFGS on gradients through the surrogate.

    The search stays in the trained range, and warns if it ends at the edge.

    Args:
        observed: In the shape of `u0`. Its walls, and what the mask leaves out, are ignored.
        mask: True or 1 at the nodes that have a sensor; all nodes by default.
        shared: Fit one pair of orders to all samples of a batch, not a pair to each.
    """
    surrogate = model if isinstance(model, Surrogate) else load(model)
    equation = surrogate.equation
    problem = surrogate.admit(make_problem(equation, u0, nu, 1.0, 1.0)[0])
    problem = replace(problem, u0=problem.u0.detach(), nu=problem.nu.detach())
    given = as_tensor("observed", observed, problem.u0).detach()
    data = as_fields(equation, "observed", given)
    if data.shape != problem.u0.shape:
        raise ValueError(
            f"observed has shape {tuple(given.shape)}, but u0 has {tuple(np.shape(u0))}: give both "
            "on the same nodes, and mark sparse sensors with mask"
        )
    sensors = as_tensor("mask", 1 if mask is None else mask, data)
    require("mask", sensors, (sensors == 0) | (sensors == 1), "true or false, or 1 or 0")
    sensors = as_coefficient(equation, "mask", sensors, data).expand_as(data)
    used = problem.grid.embed(problem.grid.interior(sensors)).bool()
    require("observed", data, data.isfinite() | ~used, "finite, or left out by mask")
    warn_outside({k: v for k, v in surrogate.ranges.items() if k not in ("alpha", "s")}, problem)

    groups = [slice(None)] if shared else [slice(i, i + 1) for i in range(len(problem))]
    fits = [_fit(surrogate, problem[rows], data[rows], used[rows]) for rows in groups]
    if shared or given.ndim == equation.ndim + (equation.components > 1):
        return fits[0]
    return Fit(
        *(np.array(column) for column in zip(*(vars(f).values() for f in fits), strict=True))
    )


def _fit(surrogate: Surrogate, problem: Problem, data: Tensor, used: Tensor) -> Fit:
    from scipy.optimize import minimize  # slow to import, and only needed here

    values = data[used].double()
    if len(values) < 3 or not values.any() or not problem.u0.any():
        raise ValueError(
            f"the mask leaves {len(values)} interior observation(s), or they or u0 are all zero: "
            "at least 3 of a non-zero field are needed to fit two orders"
        )
    residual = _residual(surrogate, problem, values, used)
    bounds = np.array([surrogate.ranges.get(key, [0.05, 1.0]) for key in ("alpha", "s")])

    def objective(orders: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            point = torch.tensor(orders, requires_grad=True)
            # The logarithm makes the tolerances independent of the noise level.
            loss = (residual(point).square().sum() + 1e-10).log()
            return loss.item(), torch.autograd.grad(loss, point)[0].numpy()

    with torch.no_grad():
        axes = torch.from_numpy(np.linspace(bounds[:, 0], bounds[:, 1], 2 * _SCAN + 1)[1::2].T)
        start = min(torch.cartesian_prod(*axes), key=lambda point: float(residual(point).norm()))
    settings = {"maxiter": 60, "ftol": 1e-6, "gtol": 1e-4}
    best = minimize(objective, start.numpy(), jac=True, bounds=bounds, options=settings).x

    with torch.no_grad():
        point, columns = torch.tensor(best), []
        misfit = float(residual(point).norm())
        for shift in _DIFFERENCE * torch.eye(2):
            above, below = (point + shift).clamp_max(1), (point - shift).clamp_min(1e-3)
            columns.append((residual(above) - residual(below)) / float((above - below).sum()))
    jacobian = torch.stack(columns, 1).cpu().numpy()
    if not np.isfinite(misfit) or np.linalg.matrix_rank(jacobian) < 2:
        raise ValueError("these observations do not determine both orders: add sensors elsewhere")
    inverse = np.linalg.inv(jacobian.T @ jacobian)
    spread = np.sqrt(np.diag(inverse))
    errors = spread * misfit / np.sqrt(len(values) - 2)
    near = np.abs(bounds - best[:, None]).min(1) < _EDGE
    for name, value, (low, high), is_near in zip(("alpha", "s"), best, bounds, near, strict=True):
        if is_near:
            warnings.warn(
                f"the best {name}, {value:.4f}, is at the edge of the trained range [{low:g}, "
                f"{high:g}]: the true order may lie outside, and the standard errors do not hold",
                ExtrapolationWarning,
                stacklevel=4,
            )
    correlation = float(inverse[0, 1] / spread.prod())
    return Fit(*best.tolist(), *errors.tolist(), correlation, misfit, bool(near.any()))  # type: ignore[call-arg]


def _residual(surrogate: Surrogate, problem: Problem, values: Tensor, used: Tensor) -> Residual:
    """The relative residual at the sensors, as a function of (α, s).

    The network runs on a grid as fine as the finest that it was trained on, if the observed
    one is coarser, because that is where its bias is smallest.
    """
    trained = surrogate.provenance.get("budget", {}).get("batches", [])
    finest = max((int(key.partition("x")[0]) for key, _ in trained), default=0)
    grid = problem.grid
    fine = problem.resampled(
        grid.refined(max(1, (finest - grid.axes[0].ends) // max(grid.intervals)))
    )

    def residual(orders: Float[Tensor, "2"]) -> Tensor:
        alpha, s = (order.to(fine.u0).expand(len(fine)) for order in orders)
        u = fine.grid.resample(surrogate.answer(replace(fine, alpha=alpha, s=s)), grid)
        return (u[used] - values) / values.norm()

    return residual
