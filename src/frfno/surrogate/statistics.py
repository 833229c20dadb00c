"""The numbers that place a problem inside or outside what a model was trained on."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.equations.scaling import WAVENUMBER, scales
from frfno.numerics.levels import Levels, wall_nearness
from frfno.runtime.precision import full_precision

Statistics = dict[str, Float[Tensor, "batch"]]
_TINY = 1e-30

NAMES = {
    "amplitude": "the amplitude (RMS of u0)",
    "nu_contrast": "the nu contrast (max/min)",
    "nu_mean": "the mean of nu",
    "z": "the diffusion number z = t^α·mean(nu)·(10/length)^2s",
    "c": "the nonlinear number c at the amplitude (RMS of u0)",
    "c_peak": "the nonlinear number c at the largest |u0|",
    "growth": "t^α times the rate of the linear terms",
    "peak": "the amplitude (largest |u0|)",
    "dip": "the negative part of u0, over its largest size,",
    "nu_spread": "the nu contrast (RMS of log(nu/mean))",
    "nu_extreme": "the nu contrast (largest |log(nu/mean)|)",
    "nu_ratio": "the ratio of the components' mean nu",
    "rough": "the change of u0 over a cell of the trunk, over its RMS,",
    "nu_rough": "the change of log(nu) over a cell of the trunk",
    "unseen": "the share of u0 that is too fine for the trunk",
    "unseen_inside": "the share of u0 away from the walls that is too fine for the trunk",
    "nu_unseen": "the part of log(nu) that is too fine for the trunk",
}


def in_units(problem: Problem) -> Statistics:
    """For a model that knows one horizon and one scale."""
    cells = math.prod(problem.grid.intervals) * problem.equation.components
    nu = problem.nu.flatten(2)
    return {
        "alpha": problem.alpha,
        "s": problem.s,
        "time": problem.time,
        "amplitude": problem.u0.flatten(1).norm(dim=1) / math.sqrt(cells),
        "nu_contrast": _ratio(nu.amax(2), nu.amin(2)).amax(1),
        "nu_mean": nu.mean((1, 2)),
    }


def free_of_units(problem: Problem, trunk: int) -> Statistics:
    """The groups, and the shape of the fields as a trunk of so many intervals sees it."""
    grid, units, wide = problem.grid, scales(problem.equation), problem.per_sample
    levels, mean = Levels.of(grid, trunk), problem.mean_nu()
    lowest, highest = problem.u0.flatten(1).amin(1), problem.u0.flatten(1).amax(1)
    peak = torch.maximum(highest, -lowest) + _TINY
    shape = grid.interior(problem.u0) / wide(peak)
    contrast = problem.contrast()
    with full_precision(peak.device):
        seen, medium = (levels.down(u, state=False) for u in (shape, contrast))
        missed = levels.up(seen, state=False) - shape
        missed_medium = levels.up(medium, state=False) - contrast
    near = wall_nearness(grid, trunk, (0.5,), shape.dtype, shape.device)
    size, clock = _rms(shape) + _TINY, problem.time**problem.alpha
    z = clock * mean.mean(1) * (WAVENUMBER / units.length) ** (2 * problem.s)
    terms = [(abs(rate), power) for rate, power in zip(units.rates, units.powers, strict=True)]

    def c(amplitude: Tensor) -> Tensor:
        return clock * sum((rate * amplitude**p for rate, p in terms if p), 0 * z) / (1 + z)

    def rough(u: Tensor) -> Tensor:
        return torch.stack([_rms(u.diff(dim=dim)) for dim in grid.dims]).amax(0)

    found = {
        "alpha": problem.alpha,
        "s": problem.s,
        "z": z,
        "c": c(size * peak),
        "c_peak": c(peak),
        "growth": clock * sum(rate for rate, power in terms if not power),
        "dip": (highest if units.sign < 0 else -lowest).clamp_min(0) / peak,
        "nu_spread": _rms(contrast),
        "nu_extreme": contrast.flatten(1).abs().amax(1),
        "nu_ratio": _ratio(mean.amax(1), mean.amin(1)),
        "rough": rough(seen) / size,
        "nu_rough": rough(medium),
        "unseen": _rms(missed) / size,
        "unseen_inside": _rms(missed * (1 - near.amax(1, keepdim=True)) ** 4) / size,
        "nu_unseen": _rms(missed_medium),
    }
    # Terms of several degrees give u a unit of its own.
    own = len(set(units.powers[: len(terms) - (problem.equation.coupling is not None)])) > 1
    return found | ({"peak": peak} if own else {})


def _ratio(most: Tensor, least: Tensor) -> Tensor:
    """Finite where ν is zero, as a stored range must be."""
    return ((most + _TINY) / (least + _TINY)).clamp_max(1e30)


def _rms(u: Tensor) -> Float[Tensor, "batch"]:
    return torch.linalg.vector_norm(u.flatten(1), dim=1) / math.sqrt(math.prod(u.shape[1:]))
