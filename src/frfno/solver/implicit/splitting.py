"""An approximate inverse for the implicit step, for any contrast of ν.

Divided by ν, the step's Jacobian is L + Λ. Λ = D (-Δ)^s is diagonal in the spectrum, and L is
local: the weight of the time derivative, the reaction, and upwind advection. Peaceman and
Rachford's splitting inverts each on its own side,

    (L + Λ)⁻¹ ≈ (p + q) (p + Λ)⁻¹ (q + L)⁻¹,

which leaves the error times (p - L)/(q + L) · (q - Λ)/(p + Λ). That is below one whatever the
contrast, and zero if either L or Λ is a multiple of the identity.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from frfno.equations.base import State
from frfno.operators.base import Operator
from frfno.operators.base import transposed as flipped
from frfno.runtime.compiled import compiled, vectorised
from frfno.runtime.devices import download, upload
from frfno.solver.implicit import fused, sweeps
from frfno.solver.implicit.linearisation import Jacobian, Reaction, rates
from frfno.solver.implicit.preconditioner import MOST_GROWTH, Preconditioner, upwind_lines
from frfno.solver.implicit.sweeps import spread

_OUTRUNS = 0.5  # advection over damping, at the wavenumber where that is largest
_ON_FINE_GRIDS = 0.05  # times the root of the Courant number, as the splitting's iterations grow
_NO_DIFFUSION = 1e12  # L over Λ's largest eigenvalue, where ν is zero


class Splitting:
    """See `Preconditioner`: (q + L)⁻¹ comes on the left, and (p + Λ)⁻¹ p on the right.

    If `transposed`, it is for the operator's transpose, and they change sides.
    """

    inverse: Tensor
    shift: np.ndarray | None
    courant = math.inf  # the largest of the advection, where it is known
    drift: np.ndarray | float = 0.0

    def __init__(self, operator: Operator, transposed: bool, exact: bool) -> None:
        self.operator, self.grid, self.nu = operator, operator.grid, operator.coefficient
        self.transposed, self.exact = transposed, exact
        self.mixing = flipped(operator.mixing) if transposed else operator.mixing
        strength = np.ones(operator.u0.shape[1])
        if (mixing := operator.mixing) is not None:
            strength = np.abs(np.linalg.eigvals(mixing)).max() * strength
            if not (np.array(mixing) * (1 - np.eye(len(strength)))).any():
                strength = np.abs(np.diagonal(mixing))
        values = operator.eigenvalues.flatten(0, -3)
        self.lowest, self.highest = download(values.amin(0), values.amax(0)) * strength
        self.hardness = operator.hardness()

    def inherit(self, earlier: Preconditioner, kept: np.ndarray) -> None:
        """Nothing here is costly."""

    def prepare(self, weights: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        reaction, velocities = jacobian.reaction, jacobian.velocities
        grid, operator = self.grid, self.operator
        velocities = self._outrunning(weights, velocities)
        scalar = grid.fused and (reaction is None or reaction.shape[1] == 1)
        p, diagonal, growth = (self._fused if scalar else self._local)(
            weights, reaction, velocities
        )
        self.inverse = self.pointwise = grid.free(self.inverse)
        if self.transposed:
            self.inverse = torch.ones_like(self.inverse[:, :, :1])
        if self.transposed or not self.exact:
            self.shift = None
        if self.hardness is not None:  # such nodes are scaled down, on both sides
            usual = spread(self.highest / 2, self.nu)
            share = usual / (usual + p.view(usual.shape))
            self.scale = grid.confined((1 + share * self.hardness).rsqrt())
        self.lines = upwind_lines(grid, velocities, diagonal, self.courant)
        if operator.mixing is None:
            self.multiplier = operator.resolvent(p, self.transposed)
        else:
            scaled = (operator.eigenvalues / p)[..., None] * upload(
                np.array(self.mixing), p.device, p.dtype
            )
            scaled.diagonal(0, -2, -1).add_(1)
            self.multiplier = torch.linalg.inv_ex(scaled).inverse
        return growth

    def _outrunning(self, weights: np.ndarray, velocities: dict[int, State]) -> dict[int, State]:
        """The velocities, less those of the samples in which no wave much outruns its damping.

        There the iteration copes with them on any grid, while the splitting slows on a fine one.
        """
        if not velocities:
            return velocities
        shares, damping = self._waves
        weight = upload(weights[:, None], damping.device, damping.dtype)
        pace = sum(
            v.flatten(1).abs().amax(1, True) * (2 / self.grid.spacing[axis])
            for axis, v in velocities.items()
        )
        bearable = (pace / weight).sqrt().mul_(_ON_FINE_GRIDS).clamp_min_(_OUTRUNS)
        kept = (pace * shares > (weight + damping) * bearable).any(1)
        if self.grid.fused and int(kept.sum()) in (0, len(kept)):
            return velocities if kept[0] else {}
        return {axis: v * kept.view(-1, *[1] * (v.ndim - 1)) for axis, v in velocities.items()}

    @cached_property
    def _waves(self) -> tuple[Tensor, Tensor]:
        """Some wavenumbers, as shares of the highest; and the least rate at which each decays."""
        shares = np.geomspace(1 / max(self.grid.intervals), 1, 12)
        waves = upload(shares, self.nu.device, self.nu.dtype)
        least = self.nu.flatten(1).amin(1, True) * (self.operator.mixing is None)
        return waves, least * (waves * (2 / min(self.grid.spacing))) ** (
            2 * self.operator.s[:, None]
        )

    def left(self, residual: State) -> State:
        return self._smoothed(residual) if self.transposed else self._along_lines(residual)

    def right(self, y: State) -> State:
        if not self.transposed:
            return self._smoothed(y)
        local = self.pointwise
        scaled = y * local[:, :, 0] if local.shape[2] == 1 else (local * y[:, None]).sum(2)
        return self.grid.free(self._along_lines(scaled))

    def _along_lines(self, u: State) -> State:
        for line in self.lines:
            u = line.solve(u)
        return u

    def _smoothed(self, y: State) -> State:
        """Λ of the result is p (y - result), with no further transform."""
        if self.hardness is None:
            return self._filtered(y)
        return self._filtered(y * self.scale).mul_(self.scale)

    def _filtered(self, y: State) -> State:
        if self.operator.mixing is None:
            return self.operator.smoothed(y, self.multiplier)
        return self.grid.inverse((self.multiplier * self.grid.transform(y)[..., None, :]).sum(-1))

    def _local(
        self, weights: np.ndarray, reaction: Reaction | None, velocities: dict[int, State]
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Set `shift` and `inverse`. Returns p, the diagonal of ν (q + L), and the growth."""
        grid, nu = self.grid, self.nu
        diagonal = top = weight = spread(weights, nu)
        growth = nu.new_zeros(1, 1, 1)
        if reaction is not None:
            growth, decay = rates(reaction)
            diagonal = torch.maximum(weight - growth, (1 - MOST_GROWTH) * weight)
            weight = diagonal + growth
            top = torch.maximum(weight + decay, diagonal)
        for axis, velocity in velocities.items():
            top = torch.add(top, velocity.abs(), alpha=2 / grid.spacing[axis])
        low, high, fastest, ratio = download(
            (diagonal / nu).flatten(2).amin(2),
            *(field.flatten(2).amax(2) for field in (top / nu, growth, top / diagonal)),
        )
        self.courant = float(np.nan_to_num(ratio).max() - 1) / 2
        p, q = np.vectorize(shifts)(low, high, self.lowest, self.highest)
        self.shift, (p, q, gain) = p, upload(np.array([p, q, 1 + q / p]), nu.device, nu.dtype)
        spatial = (..., *[None] * grid.ndim)
        diagonal = torch.addcmul(diagonal, q[spatial], nu)
        if reaction is not None and reaction.shape[1] > 1:
            own = torch.addcmul(weight, q[spatial], nu)
            inverse = fused.inverses if grid.fused and reaction.shape[1] <= 3 else sweeps.inverses
            self.inverse = inverse(own, reaction).mul_(gain[spatial].unsqueeze(2))
        else:
            self.inverse = (gain[spatial] / diagonal).unsqueeze(2)
        return p, diagonal, fastest.max(1)

    def _fused(
        self, weights: np.ndarray, reaction: Reaction | None, velocities: dict[int, State]
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """The same in one compiled pass, where the reaction does not mix components."""
        nu, counts, nodes = fused.flat(self.nu), self.lowest.shape, self.nu.shape[2:]
        diagonal, inverse = fields = np.empty((2, *counts, nu.shape[2]), nu.dtype)
        speed, rate = np.zeros_like(diagonal), diagonal[:0]
        for axis, velocity in velocities.items():
            speed += np.abs(fused.flat(velocity)) * (2 / self.grid.spacing[axis])
        if reaction is not None:
            rate = fused.flat(reaction.expand(counts[0], 1, 1, *nodes))
        self.shift, growth, ends = (
            np.empty(counts),
            np.zeros(counts[0]),
            (self.lowest, self.highest),
        )
        bits = np.empty(nu.shape[2] + 1, f"i{nu.itemsize}")
        _split(nu, weights, rate, speed, *ends, bits, self.shift, growth, *fields)
        self.inverse = torch.from_numpy(inverse.reshape(*counts, 1, *nodes))
        p = torch.from_numpy(self.shift.astype(nu.dtype))
        return p, torch.from_numpy(diagonal.reshape(*counts, *nodes)), growth


@compiled
def shifts(low: float, high: float, lowest: float, highest: float) -> tuple[float, float]:
    """The best p and q for L in [low, high] and Λ in [lowest, highest], after Zolotarev."""
    if low == math.inf:
        low = _NO_DIFFUSION * (highest + 1)
    high = min(high, _NO_DIFFUSION * max(low, highest))
    a, b = math.sqrt(low + lowest), math.sqrt(low + highest)
    c, d = math.sqrt(high + lowest), math.sqrt(high + highest)
    p = (low * c * d + high * a * b) / (a * b + c * d)
    return p, (lowest * b * d + highest * a * c) / (a * c + b * d)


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
            w, floor, fastest = real(weights[b]), real((1 - MOST_GROWTH) * weights[b]), -math.inf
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
