"""The frozen linear response of a problem: FrFNO's base field."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.memory.propagator import linear_operator, propagator
from frfno.operators.base import Matrix
from frfno.runtime.devices import with_float64
from frfno.runtime.precision import full_precision
from frfno.solver.galerkin import modes


def base_fields(
    problem: Problem,
    variants: Sequence[Problem],
    *,
    steps: int | None = None,
    diagonal: bool = False,
    direct: bool = False,
) -> Float[Tensor, "variant batch component *interior"]:
    """The response to `problem.u0` at the orders, mean ν and time of each variant.

    Args:
        steps: Give the response of so many L1 steps instead of the exact one.
        diagonal: Leave out the off-diagonal entries of the equation's matrices.
        direct: See `propagator`.
    """
    equation, grid, device = problem.equation, problem.grid, problem.u0.device
    if (host := with_float64(device)) != device:  # the Mittag-Leffler function needs it
        moved = [variant.to(host) for variant in variants]
        options: Any = {"steps": steps, "diagonal": diagonal, "direct": direct}
        return base_fields(problem.to(host), moved, **options).to(device)
    if diagonal or problem.memory().local is not None:
        diffusion, coupling = _diagonal(equation.diffusion), _diagonal(equation.coupling)
        equation = replace(equation, diffusion=diffusion, coupling=coupling)
    with full_precision(problem.u0.device):
        u0 = grid.interior(problem.u0)
        if not problem.operator().has_modes():
            return _without_modes(replace(problem, equation=equation), variants, u0)
        # Walls that vary in time count as having had their last values throughout.
        lift = problem.at(problem.time).operator().lift if grid.lifted else None
        spectrum = grid.transform(u0 if lift is None else u0 - lift)
        fields = []
        for variant in variants:
            rest = None
            if (
                lift is not None and equation.coupling is not None
            ):  # where -J·lift would take u - lift
                rate = grid.symbol_power(variant.s) * variant.mean_nu()
                operator = linear_operator(rate, equation.diffusion, equation.coupling)
                pull = grid.transform(lift) @ spectrum.new_tensor(equation.coupling).T
                rest = -torch.linalg.solve(operator, pull[..., None])[..., 0]
            response = propagator(
                grid,
                spectrum if rest is None else spectrum - rest,
                variant.mean_nu(),
                variant.memory(),
                variant.s,
                variant.time,
                diffusion=equation.diffusion,
                coupling=equation.coupling,
                steps=steps,
                direct=direct,
                rate0=None
                if problem.rate0 is None
                else grid.transform(grid.interior(problem.rate0)),
            )
            fields.append(grid.inverse(response if rest is None else response + rest))
        stacked = torch.stack(fields) if len(fields) > 1 else fields[0][None]
        return stacked if lift is None else stacked + lift


def has_exact_response(problem: Problem) -> bool:
    """Whether `base_field` is that, with all its gradients, and no approximation to it."""
    tracked = {"memory", "tempering"} & set(problem.equation.tracked)
    return problem.operator().has_modes() and problem.memory().local is None and not tracked


def _without_modes(problem: Problem, variants: Sequence[Problem], u0: State) -> Tensor:
    """From `galerkin`'s few modes. Components are uncoupled, and s acts as a power."""
    found, equation, fields = modes(problem, u0), problem.equation, []
    strength, decay = (
        usual if m is None else found.rates.real.new_tensor(m).diagonal().clamp_min(0)
        for m, usual in ((equation.diffusion, 1.0), (equation.coupling, 0.0))
    )
    for variant in variants:
        rates = found.rates
        if variant.s is not problem.s:
            rates = rates * (rates.abs() + 1e-300) ** (variant.s / problem.s - 1)[:, None]
        rates = rates * (variant.mean_nu() * strength) + decay
        fields.append(found.field(variant.memory().response(rates, variant.time), u0))
    return torch.stack(fields)


def base_field(problem: Problem, *, steps: int | None = None) -> State:
    """The solution without N, and with ν frozen at its mean, on the interior nodes."""
    return base_fields(problem, [problem], steps=steps)[0]


def _diagonal(m: Matrix | None) -> Matrix | None:
    if m is None:
        return None
    return tuple(tuple(v * (i == j) for j, v in enumerate(row)) for i, row in enumerate(m))
