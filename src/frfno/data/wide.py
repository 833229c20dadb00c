"""The wide family: smooth fields, bumps and steps, in smooth or two-phase media, at many scales."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.data.designs import Distribution, Draws
from frfno.data.fields import Family, Noise, synthesise
from frfno.equations.problem import Fields, Problem
from frfno.equations.scaling import WAVENUMBER, scales, stated_terms
from frfno.numerics.grids import Grid

Field = Float[Tensor, "*nodes"]
_CHOICES = 48  # numbers of a draw that decide its kind and parameters; the last few, its scales
_MODES = 20
_AT_ONE = 0.12  # the share of draws whose α, and likewise s, is at the top of its range
_EARLY = 0.08  # the share of draws with a z up to ten times below its range


class _Choices:
    """Uniform numbers from normal noise, taken in turn."""

    def __init__(self, noise: Float[Tensor, "n"]) -> None:
        self.shares = iter(torch.special.ndtr(noise).clamp_max(1 - 1e-12).tolist())

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * next(self.shares)

    def spread(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def whole(self, low: int, high: int) -> int:
        return int(self.uniform(low, high + 1))


def _positions(grid: Grid) -> list[Tensor]:
    return [x / side for x, side in zip(grid.offsets(), grid.lengths, strict=True)]


def _series(noise: Tensor, grid: Grid, modes: int, decay: float, *, state: bool) -> Field:
    """So many waves on each axis: for u those that obey zero walls, for ν cosines."""
    weights = noise.view([_MODES] * grid.ndim)
    size, bases = torch.zeros(()), []
    for i, axis in enumerate(grid.axes):
        k = torch.arange(modes + (not axis.ends)).double() + (state and axis.trimmed)
        weights, size = weights.narrow(i, 0, len(k)), size[..., None] + k**2
        bases.append(axis.harmonics(k[:, None], axis.positions(), state))
    amplitude = torch.where(size > 0, size ** (-decay / 2), 0.5 * state)
    return synthesise((weights * amplitude)[None, None], bases)[0, 0]


def _standard(noise: Tensor, grid: Grid, reference: Grid, modes: int, decay: float) -> Field:
    sample, g = (_series(noise, on, modes, decay, state=False) for on in (reference, grid))
    return (g - sample.mean()) / sample.std()


@dataclass(frozen=True, kw_only=True)
class _Mixture(Family):
    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return (_CHOICES + _MODES**ndim,)

    def one(self, choose: _Choices, noise: Tensor, grid: Grid, reference: Grid) -> Field:
        raise NotImplementedError

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        rows = noise.flatten(0, 1)
        drawn = [self.one(_Choices(r[:_CHOICES]), r[_CHOICES:], grid, reference) for r in rows]
        return torch.stack(drawn).unflatten(0, noise.shape[:2])


@dataclass(frozen=True, kw_only=True)
class Shapes(_Mixture):
    """A series, one to four Gaussian bumps, or a smoothed step along a curve; of any size.

    Towards zero walls, bumps and steps fall over anything from a cell to a third of the box.
    """

    positive: bool = False

    def one(self, choose: _Choices, noise: Tensor, grid: Grid, reference: Grid) -> Field:
        kind, taper, sign = choose.uniform(), choose.spread(0.01, 0.4), choose.whole(0, 1)
        offset = choose.uniform(-1, 1) * (choose.uniform() < 0.15)
        if kind < 0.4:
            most = 12 if any(axis.ends for axis in grid.axes) else _MODES - 1
            modes, decay = choose.whole(2, most // (1 + (grid.ndim > 2))), choose.uniform(0.5, 2.5)
            sample, u = (_series(noise, on, modes, decay, state=True) for on in (reference, grid))
            u = u / sample.abs().max()
            if not (self.positive or offset):
                return grid.embed(grid.interior(u))
            u = (u * u if sign else (1 + u) / 2) if self.positive else u
        elif kind < 0.7:
            u = self._bumps(choose, grid)
        else:
            u = self._step(choose, noise, grid, reference)
        u = u + abs(offset) / 2 if self.positive else (u + offset) * (1 - 2 * sign)
        for x, axis in zip(_positions(grid), grid.axes, strict=True):
            if axis.trimmed:
                u = u * torch.tanh(x / taper) * torch.tanh((1 - x) / taper)
        return grid.embed(grid.interior(u))

    def _bumps(self, choose: _Choices, grid: Grid) -> Field:
        u, mixed = torch.zeros(grid.shape).double(), choose.whole(0, 1) and not self.positive
        for _ in range(choose.whole(1, 4)):
            width, height, flip = choose.uniform(0.04, 0.28), choose.uniform(0.3), choose.uniform()
            bump = torch.tensor(-height if mixed and flip < 0.5 else height)
            for x, axis in zip(_positions(grid), grid.axes, strict=True):
                apart = x - (choose.uniform(0.12, 0.88) if axis.ends else choose.uniform())
                apart = apart if axis.ends else torch.sin(math.pi * apart) / math.pi
                bump = bump * torch.exp(-((apart / width) ** 2))
            u = u + bump
        return u

    def _step(self, choose: _Choices, noise: Tensor, grid: Grid, reference: Grid) -> Field:
        modes, width, low = choose.whole(2, 4), choose.spread(0.015, 0.12), choose.uniform()
        level = _standard(noise, grid, reference, modes, 2.0) / 5  # of a slope near one
        if all(axis.ends for axis in grid.axes) and choose.uniform() < 0.6:
            normal = noise[-grid.ndim :] / noise[-grid.ndim :].norm()
            ramp = sum(n * (x - 0.5) for n, x in zip(normal, _positions(grid), strict=True))
            level = ramp + level * choose.uniform(0, 0.6)
        step = torch.tanh((level - choose.uniform(-0.15, 0.15)) / width)
        return (1 + step) / 2 if self.positive or low < 0.5 else step


@dataclass(frozen=True, kw_only=True)
class Media(_Mixture):
    """exp(a g), or the two phases exp(a tanh(b g)), for a standardised cosine series g."""

    def one(self, choose: _Choices, noise: Tensor, grid: Grid, reference: Grid) -> Field:
        kind, level = choose.uniform(), choose.spread(0.7, 1.4)
        modes, decay = choose.whole(2, 6), choose.uniform(0, 2.5)
        g = _standard(noise, grid, reference, modes, decay)
        if kind < 0.55:
            return level * torch.exp(g * max(0, choose.uniform(-0.12, 0.68)))
        return level * torch.exp(choose.uniform(0.1, 1.2) * torch.tanh(choose.uniform(2, 10) * g))


@dataclass(frozen=True)
class WideDistribution(Distribution):
    """Each draw gets the size of ν and of u₀, and the time, that give it random groups.

    Args:
        z: The range of t^α ν (10/length)^2s.
        c: That of the nonlinear term's group over 1 + z.
        growth: That of the group of a linear term in N or J.
        peak: That of the largest |u₀|, in place of `c`.
    """

    z: Sequence[float]
    c: Sequence[float]
    growth: Sequence[float]
    peak: Sequence[float] | None

    def independent(
        self, stream: str, count: int, alpha: Sequence[float], s: Sequence[float]
    ) -> Draws:
        spans = [[low, low + (high - low) / (1 - _AT_ONE)] for low, high in (alpha, s)]
        draws = super().independent(stream, count, *spans)
        return replace(draws, alpha=np.minimum(draws.alpha, alpha[1]), s=np.minimum(draws.s, s[1]))

    def render(self, draws: Draws, grid: Grid) -> Problem:
        problem = super().render(draws, grid)
        sample = super().render(draws, self.equation.grid(self.reference_nodes or grid.shape))
        factors = [
            self._factors(
                _Choices(torch.tensor(noise[0, _CHOICES - 4 : _CHOICES])), sample[i : i + 1]
            )
            for i, noise in enumerate(draws.initial)
        ]
        size, nu, time = torch.tensor(factors, dtype=torch.float64).T
        u0, nu = problem.u0 * problem.per_sample(size), problem.nu * problem.per_sample(nu)
        return replace(problem, u0=u0, nu=nu, time=time)

    def _factors(self, choose: _Choices, one: Problem) -> tuple[float, float, float]:
        """Those of u₀ and ν, and the time."""
        units, alpha, s = scales(self.equation), float(one.alpha), float(one.s)
        stated = stated_terms(self.equation) is not None
        terms = [(abs(r), p) for r, p in zip(units.rates, units.powers, strict=True) if r]
        linear, others = [r for r, p in terms if not p], [(r, p) for r, p in terms if p]
        early = choose.uniform() < _EARLY
        z = choose.spread(self.z[0] / 10, self.z[0]) if early else choose.spread(*self.z)
        growth, time = choose.spread(*self.growth), self.equation.horizon
        if linear and stated:
            time = (growth / max(linear)) ** (1 / alpha)
        nu = z / (time**alpha * (WAVENUMBER / units.length) ** (2 * s) * float(one.nu.mean()))
        if self.peak is not None:
            return choose.uniform(*self.peak) / float(one.u0.abs().max()), nu, time
        if not stated:
            raise ValueError(
                f"data.family=wide cannot size u0, as {self.equation.name} states no `scaling`: "
                "give the range of the largest |u0| as data.wide.peak=[low,high]"
            )
        group = choose.spread(*self.c) * (1 + z) / time**alpha
        size = min(((group / rate) ** (1 / power) for rate, power in others), default=1.0)
        return units.sign * size / float(one.u0.square().mean().sqrt()), nu, time
