"""From the arrays and numbers that users pass to a checked `Problem`, and back."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.equations.base import Equation
from frfno.equations.fields import FieldFormula, grid_of, is_formula
from frfno.equations.problem import Fields, Problem
from frfno.numerics.grids import Grid
from frfno.runtime.devices import CPU

Array = Any  # a tensor, or anything that NumPy turns into a real array

# Walls this small beside the field are rounding, as from sin(π) in float32.
_WALL_TOLERANCE = 1e-4
_TAIL = 2e-3  # up to this they are the tail of a bump, and are zeroed with a warning


def as_tensor(name: str, value: Array, like: Tensor | None = None) -> Tensor:
    """A real float32 or float64 tensor; integers become float64 and half precision float32."""
    if not isinstance(value, Tensor):
        try:
            array = np.ma.filled(value, np.nan) if np.ma.is_masked(value) else np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(f"{name} is not an array of numbers: {error}") from error
        if array.dtype.kind not in "fiub":
            shown = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
            raise ValueError(f"{name} must hold real numbers, but is {shown}")
        single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        array = np.require(array, np.float32 if single else np.float64, ["C", "W"])
        value = torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    if value.is_complex():
        raise ValueError(f"{name} must hold real numbers, but is {value.dtype}")
    if like is not None:
        return value.to(like.device, like.dtype)
    if value.dtype in (torch.float32, torch.float64):
        return value
    return value.float() if value.is_floating_point() else value.double()


def require(name: str, values: Tensor, good: Tensor, allowed: str) -> None:
    """Raise, naming the first value that is not `good` and where it is."""
    if not bool(good.all()):
        index = tuple((~good).nonzero()[0].tolist())
        where = f"[{', '.join(map(str, index))}]" if values.numel() > 1 else ""
        value = float(values.detach()[index])
        raise ValueError(f"{name}{where}={value:.8g} is not allowed: {name} must be {allowed}")


def per_sample(name: str, value: Array, u0: Fields, largest: float = 1.0) -> Tensor:
    """One number in (0, largest] for each sample."""
    values = as_tensor(name, value, u0)
    if values.numel() != 1 and values.squeeze().shape != (len(u0),):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but u0 holds {len(u0)} sample(s): "
            "give one number, or one per sample"
        )
    require(
        name, values, (values > 0) & (values <= largest) & values.isfinite(), f"in (0, {largest:g}]"
    )
    return values.reshape(-1).expand(len(u0))


def as_fields(equation: Equation, name: str, u: Tensor) -> Fields:
    """Add the batch and component axes that were left out."""
    u = (
        u[..., 0] if not equation.ndim and u.ndim == 3 and u.shape[2] == 1 else u
    )  # the package's own
    lead, n = tuple(u.shape[: max(u.ndim - equation.ndim, 0)]), equation.components
    fits = len(lead) <= 1 or lead[1:] == (1,) if n == 1 else len(lead) <= 2 and lead[-1:] == (n,)
    if u.ndim < equation.ndim or not fits or u.numel() == 0:
        axes = ", ".join("xyz"[: equation.ndim])
        forms = f"({axes}), (batch, {axes})" if n == 1 else f"({n}, {axes})"
        raise ValueError(
            f"{name} has shape {tuple(u.shape)}, but {equation.name or 'the equation'} takes "
            f"{forms} or (batch, {n}, {axes}), with no empty axis".replace(", )", ")")
        )
    return u.reshape(-1, n, *(u.shape[len(lead) :] or (1,)))


def as_coefficient(equation: Equation, name: str, value: Tensor, u0: Fields) -> Tensor:
    """Broadcast a number, numbers or fields to (batch, 1 or component, *nodes)."""
    batch, components, *nodes = u0.shape
    is_field = list(value.shape[-len(nodes) :]) == nodes and (equation.ndim > 0 or value.ndim > 2)
    if is_field and value.shape == (batch,):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} could be a field or one number per sample: "
            f"give it shape (1, {batch}) for a field, or ({batch}, 1) for numbers"
        )
    lead = tuple(value.shape[: -len(nodes)] if is_field else value.shape)
    if not is_field and set(lead[2:]) == {1}:
        lead = lead[:2]
    if len(lead) == 1:
        by_component = lead[0] == components and (equation.coefficients > 1 or batch != components)
        lead = (1, lead[0]) if by_component else (lead[0], 1)
    lead = lead or (1, 1)
    if len(lead) != 2 or lead[0] not in (1, batch) or lead[1] not in (1, components):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but u0 holds {batch} sample(s) of "
            f"{components} component(s) on {tuple(nodes)} nodes: give a number, one per sample, "
            "or a field on the same nodes"
        )
    shaped = value.reshape(*lead, *(nodes if is_field else [1] * len(nodes)))
    return shaped.expand(batch, -1, *nodes)


def require_zero_walls(name: str, u: Fields, grid: Grid, first: int = 0) -> None:
    """Refuse a Dirichlet field whose walls are not zero. Samples are counted from `first`."""
    if not (dims := [dim for dim, axis in zip(grid.dims, grid.axes, strict=True) if axis.trimmed]):
        return
    u = u.detach()
    edges = [u.narrow(dim, end, 1).flatten(1) for dim in dims for end in (0, -1)]
    walls = torch.cat(edges, 1).abs().amax(1)
    size = torch.maximum(u.flatten(1).amax(1), -u.flatten(1).amin(1))
    if bool((bad := walls > _TAIL * size).any()):
        i = int(bad.nonzero()[0])
        raise ValueError(
            f"{name} reaches {float(walls[i]):.3g} on the walls of sample {first + i}, where it "
            "must be 0. Choose walls=fixed to hold the walls at these values, or walls=neumann to "
            "insulate them (equation.walls=… on the command line). If the array leaves out the "
            "walls, pad it with zeros, or pass interior=true"
        )
    if bool((walls > _WALL_TOLERANCE * size).any()):
        warnings.warn(
            f"{name} is not quite zero on the walls, where it reaches "
            f"{float((walls / size).nan_to_num(0).max()):.2g} of its peak: they were set to zero",
            stacklevel=4,
        )


def _in_space(equation: Equation, name: str, value: Array) -> Array:
    """ν or s. An ODE has neither, and inside the package both are 1."""
    if equation.ndim and value is None:
        raise ValueError(f"{name} is missing: give it, as in {name}=1")
    if not equation.ndim and value is not None and not bool((as_tensor(name, value) == 1).all()):
        raise ValueError(f"{name} has no effect with ndim=0: leave it out, and give alpha by name")
    return value if equation.ndim else 1.0


def _initial(equation: Equation, u0: Array, nodes: Any) -> Tensor:
    """In the shape that the result will have."""
    if not is_formula(u0):
        given = as_tensor("u0", u0)
        if nodes is None:
            return given
        if given.ndim < equation.ndim or (given.ndim == 1 and len(given) == equation.components):
            fields = given.reshape(-1, *[1] * equation.ndim)  # a number, or one for each component
            return (
                fields.expand(equation.components, *grid_of(equation, nodes).shape)
                .squeeze(0)
                .contiguous()
            )
        if grid_of(equation, nodes).shape != tuple(given.shape[-equation.ndim :]):
            raise ValueError(
                f"nodes={nodes!r}, but u0 has shape {tuple(given.shape)}: leave nodes out"
            )
        return given
    formula, grid = FieldFormula.of("u0", u0, equation), grid_of(equation, nodes)
    fields = formula(grid, CPU)[0].expand(equation.components, *grid.shape).squeeze(0).contiguous()
    return fields if equation.ndim else fields[..., 0]


def _with_order(equation: Equation, alpha: Array) -> tuple[Equation, Array]:
    """A formula for α becomes the equation's. Where that does not use `alpha`, it is 1."""
    if callable(alpha):
        raise ValueError("alpha is a function: give it as text, as in alpha='0.5 + 0.3*t'")
    if is_formula(alpha):
        if equation.time_order is not None:
            raise ValueError("alpha is a formula, and the equation has a time_order: leave one out")
        equation.trees("alpha", alpha, ["t"])
        return equation.with_values({"time_order": alpha}), 1.0
    if equation.time_order is not None and "alpha" not in equation.order_names:
        if alpha is not None and not bool((as_tensor("alpha", alpha) == 1).all()):
            raise ValueError("alpha has no effect, as time_order does not use it: leave it out")
        return equation, 1.0
    if alpha is None:
        raise ValueError("alpha is missing: give the order in time, as in alpha=0.8")
    return equation, alpha


def _orders(equation: Equation, alpha: Array, u0: Fields) -> tuple[Tensor, Tensor | None]:
    """α for each sample; and for each component or node, if it was given so."""
    values, count = as_tensor("alpha", alpha, u0), equation.components
    by_component = count > 1 and values.shape[:2] == (1, count)
    if values.numel() == 1 or (
        values.squeeze().shape == (len(u0),) and (equation.ndim or not by_component)
    ):
        if by_component:
            warnings.warn(
                f"alpha of shape {tuple(values.shape)} is taken as one order for each sample: for "
                f"one for each component, repeat it to the shape {tuple(u0.shape[:2])}",
                stacklevel=4,
            )
        return per_sample("alpha", values, u0, 2), None
    if equation.time_order is not None:
        raise ValueError(
            "alpha must be one number for each sample, as the equation has a time_order"
        )
    require("alpha", values, (values > 0) & (values <= 2), "in (0, 2]")
    orders = as_coefficient(equation, "alpha", values, u0)
    if not any(orders.stride()[2:]):
        orders = orders.as_strided((*orders.shape[:2], *[1] * (u0.ndim - 2)), orders.stride())
    return orders.flatten(1).mean(1), orders


def _rate(equation: Equation, rate0: Array, grid: Grid, u0: Fields) -> Fields:
    if is_formula(rate0):
        rate0 = FieldFormula.of("rate0", rate0, equation)(grid, u0.device)
    values = as_tensor("rate0", rate0, u0)
    require("rate0", values, values.isfinite(), "finite")
    whole = values.squeeze().shape == u0.squeeze().shape
    rate = values.reshape(u0.shape) if whole else as_coefficient(equation, "rate0", values, u0)
    return grid.embed(grid.free(grid.interior(rate.expand_as(u0))))


def _require_orders(problem: Problem) -> None:
    if (memory := problem.memory()).local is not None:
        low, high = memory.extremes
        most = 1 if (low != high).any() else 2
        if not (low.min() > 0 and high.max() <= most):
            raise ValueError(
                f"alpha runs from {low.min():.4g} to {high.max():.4g}, which is not allowed: keep "
                f"it in (0, {most}]{' where it varies in space or time' * (most == 1)}"
            )
    if problem.rate0 is not None and memory.order.max() <= 1 and bool(problem.rate0.any()):
        raise ValueError("rate0 has no effect, as no order is above 1: leave it out")


def make_problem(
    equation: Equation,
    u0: Array,
    nu: Array,
    alpha: Array,
    s: Array,
    time: Array | None = None,
    nodes: Any = None,
    rate0: Array | None = None,
) -> tuple[Problem, Callable[[Tensor], Array]]:
    """Check users' arguments. Also return the function that gives a result the form of `u0`."""
    nu, s = _in_space(equation, "nu", nu), _in_space(equation, "s", s)
    equation, alpha = _with_order(equation, alpha)
    given = _initial(equation, u0, nodes)
    fields = as_fields(equation, "u0", given)
    try:
        grid = equation.grid(tuple(fields.shape[2:]))
    except ValueError as error:
        raise ValueError(f"u0: {error}") from None
    if not bool(given.detach().sum().isfinite()):  # one pass, unless there is a fault to find
        require("u0", given, given.isfinite(), "finite")
    if grid.region is not None:  # the box's walls lie outside it
        fields = grid.embed(grid.confined(grid.interior(fields)))
    require_zero_walls("u0", fields, grid)
    if is_formula(nu):
        nu = FieldFormula.of("nu", nu, equation)(grid, fields.device)
    coefficient = as_tensor("nu", nu, fields)
    if coefficient.numel() and not bool(
        (coefficient.amin() >= 0) & (coefficient.amax() < torch.inf)
    ):
        require(
            "nu",
            coefficient,
            (coefficient >= 0) & coefficient.isfinite(),
            "zero or positive and finite",
        )
    problem = Problem(
        equation,
        grid,
        fields,
        as_coefficient(equation, "nu", coefficient, fields),
        (orders := _orders(equation, alpha, fields))[0],
        per_sample("s", s, fields),
        per_sample("time", equation.horizon if time is None else time, fields, equation.horizon),
        rate0=None if rate0 is None else _rate(equation, rate0, grid, fields),
        orders=orders[1],
        waves=bool((orders[0] > 1).any()),
    )
    _require_orders(problem)

    if equation.operator != "spectral":
        problem.operator().require_orders()

    def restore(result: Tensor) -> Array:
        shape = tuple(given.shape)
        if (outputs := equation.outputs) != equation.components:
            batched = given.ndim > equation.ndim + (equation.components > 1)
            shape = (*fields.shape[:batched], *[outputs] * (outputs > 1), *grid.shape)
        result = result.reshape((*result.shape[: -fields.ndim], *shape)).to(given)
        # NumPy in gives NumPy out, unless that would cut a gradient that the caller asked for.
        return result if isinstance(u0, Tensor) or result.requires_grad else result.numpy()

    return problem, restore
