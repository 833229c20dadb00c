"""An approximate inverse for the implicit step, for any contrast of ν.

Divided by ν, the step's Jacobian is L + Λ. Λ = D (-Δ)^s is diagonal in the spectrum, and L is
local: the weight of the time derivative, the reaction, and upwind advection. Peaceman and
Rachford's splitting inverts each on its own side,

    (L + Λ)⁻¹ ≈ (p + q) (p + Λ)⁻¹ (q + L)⁻¹,

which leaves the error times (p - L)/(q + L) · (q - Λ)/(p + Λ). That is below one whatever the
contrast, and zero if either L or Λ is a multiple of the identity.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.numerics import tridiagonal
from frfno.numerics.compiled import compiled, vectorised
from frfno.numerics.devices import download, upload
from frfno.numerics.filters import filter_for
from frfno.numerics.grids import Grid
from frfno.solver import fused
from frfno.solver.linearisation import Jacobian
from frfno.solver.sweeps import spread

# A reaction may cancel this share of the time derivative's weight, so that L stays positive.
_MOST_GROWTH = 0.8


class Diffusion:
    """Λ and its resolvent, for the samples of a problem."""

    def __init__(self, problem: Problem) -> None:
        self.grid, equation = problem.grid, problem.equation
        self.rate = self.grid.symbol_power(problem.s)
        self.matrix = (
            None if equation.diffusion is None else self.rate.new_tensor(equation.diffusion)
        )
        self.lift = self.grid.lift(self.grid.interior(problem.u0)) if self.grid.holds else None
        self.filter = filter_for(self.grid, self.grid.interior(problem.u0))
        self.arranged = self.filter.arranged(self.rate)
        strength = np.ones(equation.components)
        if equation.diffusion is not None:
            strength = np.abs(np.linalg.eigvals(equation.diffusion)).max() * strength
            if not (np.array(equation.diffusion) * (1 - np.eye(len(strength)))).any():
                strength = np.abs(np.diagonal(equation.diffusion))
        rates = self.rate.flatten(0, -3)
        self.lowest, self.highest = download(rates.amin(0), rates.amax(0)) * strength

    def __call__(self, u: State) -> State:
        u = u if self.lift is None else u - self.lift
        if self.matrix is None:
            return self.filter(u, self.arranged)
        return self.grid.inverse(self.grid.transform(u).mul_(self.rate) @ self.matrix.T)

    def shift(self, p: Float[Tensor, "batch component"]) -> None:
        """Prepare `smooth` for this p."""
        if self.matrix is None:
            p = self.filter.per_sample(p)
            self.multiplier = p / (p + self.arranged)
        else:
            eye = torch.eye(len(self.matrix), dtype=p.dtype, device=p.device)
            operator = eye + (self.rate / p)[..., None] * self.matrix
            self.multiplier = torch.linalg.inv_ex(operator).inverse

    def smooth(self, y: State) -> State:
        """(p + Λ)⁻¹ p y. Λ of the result is then p (y - result), with no further transform."""
        if self.matrix is None:
            return self.filter(y, self.multiplier)
        return self.grid.inverse((self.multiplier * self.grid.transform(y)[..., None, :]).sum(-1))


@compiled
def shifts(low: float, high: float, lowest: float, highest: float) -> tuple[float, float]:
    """The best p and q for L in [low, high] and Λ in [lowest, highest], after Zolotarev."""
    a, b = math.sqrt(low + lowest), math.sqrt(low + highest)
    c, d = math.sqrt(high + lowest), math.sqrt(high + highest)
    p = (low * c * d + high * a * b) / (a * b + c * d)
    return p, (lowest * b * d + highest * a * c) / (a * c + b * d)


def rates(reaction: Jacobian) -> tuple[Tensor, Tensor]:
    """At each node, the largest real part of the reaction's eigenvalues; and the largest decay.

    Rotation counts as decay in the second.
    """
    if reaction.shape[1] == 1:
        return reaction[:, 0], -reaction[:, 0]
    if reaction.shape[1] > 2:
        values = torch.linalg.eigvals(reaction.movedim((1, 2), (-2, -1))).movedim(-1, 1)
        return values.real.amax(1, True), (values.imag.abs() - values.real).amax(1, True)
    a, b, c, d = reaction.flatten(1, 2).double().split(1, 1)
    mean, square = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    return (mean + square.clamp_min(0).sqrt()).to(reaction), (square.abs().sqrt() - mean).to(
        reaction
    )


class Local:
    """(q + L)⁻¹, as `inverse` and then `lines`, for the p and q that suit it. Shifts `diffusion`.

    Args:
        weights: Those of the time derivative.
    """

    def __init__(
        self,
        diffusion: Diffusion,
        nu: Tensor,
        weights: np.ndarray,
        reaction: Jacobian | None,
        velocities: dict[int, State],
    ) -> None:
        grid = diffusion.grid
        diagonal = top = weight = spread(weights, nu)
        growth = nu.new_zeros(1, 1, 1)
        if reaction is not None:
            growth, decay = rates(reaction)
            diagonal = torch.maximum(weight - growth, (1 - _MOST_GROWTH) * weight)
            weight = diagonal + growth
            top = torch.maximum(weight + decay, diagonal)
        for axis, velocity in velocities.items():
            top = torch.add(top, velocity.abs(), alpha=2 / grid.spacing[axis])
        low, high, fastest, ratio = download(
            (diagonal / nu).flatten(2).amin(2),
            *(field.flatten(2).amax(2) for field in (top / nu, growth, top / diagonal)),
        )
        self.growth, self.courant = fastest.max(1), float(np.nan_to_num(ratio).max() - 1) / 2
        p, q = np.vectorize(shifts)(low, high, diffusion.lowest, diffusion.highest)
        self.p, (p, q, gain) = p, upload(np.array([p, q, 1 + q / p]), nu.device, nu.dtype)
        diffusion.shift(p)
        spatial = (..., *[None] * grid.ndim)
        diagonal = torch.addcmul(diagonal, q[spatial], nu)
        if reaction is not None and reaction.shape[1] > 1:
            matrices = torch.diag_embed(torch.addcmul(weight, q[spatial], nu).movedim(1, -1))
            inverse = torch.linalg.inv_ex(matrices - reaction.movedim((1, 2), (-2, -1))).inverse
            self.inverse = (
                inverse.movedim((-2, -1), (1, 2)) * gain[spatial].unsqueeze(2)
            ).contiguous()
        else:
            self.inverse = (gain[spatial] / diagonal).unsqueeze(2)
        self._along_lines(grid, diagonal, velocities)

    def _along_lines(self, grid: Grid, diagonal: Tensor, velocities: dict[int, State]) -> None:
        self.inverse = grid.free(self.inverse)
        line: Any = (
            fused.Upwind if grid.fused else partial(tridiagonal.Upwind, courant=self.courant)
        )
        self.lines = [
            line(velocity, grid.spacing[axis], diagonal, grid.dims[axis], not grid.axes[axis].ends)
            for axis, velocity in velocities.items()
        ]


class FusedLocal(Local):
    """The same in one compiled pass, where the reaction does not mix components."""

    def __init__(
        self,
        diffusion: Diffusion,
        nu: Tensor,
        weights: np.ndarray,
        reaction: Jacobian | None,
        velocities: dict[int, State],
    ) -> None:
        grid, medium, counts = diffusion.grid, fused.flat(nu), diffusion.lowest.shape
        diagonal, inverse = np.empty((2, *counts, medium.shape[2]), medium.dtype)
        speed = np.zeros_like(diagonal)
        for axis, velocity in velocities.items():
            speed += np.abs(fused.flat(velocity)) * (2 / grid.spacing[axis])
        rate = (
            diagonal[:0]
            if reaction is None
            else fused.flat(reaction.expand(counts[0], 1, 1, *nu.shape[2:]))
        )
        self.p, self.growth = np.empty(counts), np.zeros(counts[0])
        bits = np.empty(medium.shape[2], f"i{medium.itemsize}")
        _split(
            medium,
            weights,
            rate,
            speed,
            diffusion.lowest,
            diffusion.highest,
            bits,
            self.p,
            self.growth,
            diagonal,
            inverse,
        )
        diffusion.shift(torch.from_numpy(self.p.astype(medium.dtype)))
        self.inverse = torch.from_numpy(inverse.reshape(*counts, 1, *nu.shape[2:]))
        self._along_lines(
            grid, torch.from_numpy(diagonal.reshape(*counts, *nu.shape[2:])), velocities
        )


@vectorised
def _split(
    nu: np.ndarray,
    weights: np.ndarray,
    rate: np.ndarray,
    speed: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    bits: np.ndarray,
    p: np.ndarray,
    growth: np.ndarray,
    diagonal: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """`bits` holds ratios: positive floats sort as their bits do, whose extremes vectorise."""
    real, whole, ratios = nu.dtype.type, bits.dtype.type, bits.view(nu.dtype)
    for b in range(p.shape[0]):
        for c in range(p.shape[1]):
            medium, d, extra, out = (
                nu[b, c % nu.shape[1]],
                diagonal[b, c],
                speed[b, c],
                inverse[b, c],
            )
            w, floor, fastest = real(weights[b]), real((1 - _MOST_GROWTH) * weights[b]), -math.inf
            for i in range(len(d)):
                d[i] = max(w - rate[b, 0, i], floor) if len(rate) else w
            if len(rate):
                for i in range(len(d)):
                    fastest = max(fastest, rate[b, 0, i])
                growth[b] = fastest
            for i in range(len(d)):
                ratios[i] = d[i] / medium[i]
            low = high = bits[0]
            for i in range(len(d)):
                low = min(low, bits[i])
            for i in range(len(d)):
                ratios[i] = (d[i] + extra[i]) / medium[i]
            for i in range(len(d)):
                high = max(high, bits[i])
            bits[0], bits[1] = whole(low), whole(high)
            p[b, c], q = shifts(float(ratios[0]), float(ratios[1]), lowest[b, c], highest[b, c])
            shift, gain = real(q), real(1 + q / p[b, c])
            for i in range(len(d)):
                d[i] += shift * medium[i]
                out[i] = gain / d[i]
