"""The response of one mode under any memory, by inverting its Laplace transform.

That is h(p) / (g(p) + rate), integrated along Talbot's contour as tuned by Trefethen, Weideman and
Schmelzer (2006). A mode that oscillates has poles that the contour may not enclose. They are found
by Newton's method, taken out of the integrand, and added exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from frfno.runtime.precision import constant

ERROR = 1e-9  # of the response, as a share of its start
_POINTS = 40
_ITERATIONS, _LONGEST_STEP = 40, 0.5  # of Newton's method, in log p
_NEAR_THE_CUT = 0.97 * math.pi  # a pole at a larger angle is enclosed, or has died away
_NEAR_ZERO = 0.05  # and so is one this small, in units of 1/time


@dataclass(frozen=True)
class _Symbol:
    """g in units of the time: each term's coefficient and order, and the tempering."""

    terms: Sequence[tuple[Tensor, Tensor]]
    tempering: Tensor
    to_rate: bool

    def __call__(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """g, p·g′ and h."""
        shifted = p + self.tempering
        logarithm, kernel, slope, waving = shifted.log(), 0 * p, 0 * p, 0 * p
        for c, order in self.terms:
            term = c * torch.exp((order - 1) * logarithm)
            kernel, slope = kernel + term, slope + (order - 1) * term
            waving = waving + term * (order > 1) if self.to_rate else waving
        return (
            p * kernel,
            p * (kernel + p * slope / shifted),
            waving / shifted if self.to_rate else kernel,
        )

    def pole(self, rate: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The root of g + rate above the real axis and its residue; or a residue of zero."""
        moving = rate != 0
        rate = torch.where(moving, rate, 1)
        with torch.no_grad():  # from the root of the term that would reach the rate first
            roots = [(rate.log() + 1j * math.pi - c.log()) / order for c, order in self.terms]
            y = roots[0]
            for root in roots[1:]:
                y = torch.where(root.real < y.real, root, y)
            y = torch.complex(
                y.real.clamp(-40, 40), y.imag.clamp_max(0.75 * math.pi if iterations else math.pi)
            )
            for _ in range(iterations):
                step = self._step(y, rate).nan_to_num(0, 0, 0)
                y = y - step * (_LONGEST_STEP / step.abs()).clamp_max(1)
                y = torch.complex(y.real, y.imag.clamp(0.1, 0.99 * math.pi))
            found = moving & (self._step(y, rate).abs() < 1e-7) & (y.imag < _NEAR_THE_CUT)
            found &= y.real > math.log(_NEAR_ZERO)
            y = torch.where(found, y, 2j)
        p = (
            y - self._step(y, torch.where(found, rate, -self(y.exp())[0].detach())) * found
        ).exp()  # with gradients
        _, slope, h = self(p)
        return p, h * p / slope * found

    def _step(self, y: Tensor, rate: Tensor) -> Tensor:
        g, slope, _ = self(y.exp())
        return (-g / rate).log() * g / slope


def response(
    terms: Sequence[tuple[float, Tensor]],
    tempering: float,
    rate: Tensor,
    time: Tensor,
    *,
    to_rate: bool,
) -> Tensor:
    """See `Memory.response`. Each term is its c and its order; all the tensors broadcast."""
    started, t = time > 0, torch.where(time > 0, time, 1).double()
    symbol = _Symbol([(c * t**-order, order) for c, order in terms if c], tempering * t, to_rate)
    mu, iterations = rate.to(torch.complex128), _ITERATIONS * (len(terms) > 1 or tempering > 0)
    p, residue = symbol.pole(mu, iterations)
    q, other = symbol.pole(mu.conj(), iterations) if rate.is_complex() else (p, residue)
    q, other = q.conj(), other.conj()
    total = residue * p.exp() + other * q.exp()
    for z, weight in zip(*_contour(rate.is_complex(), rate.device), strict=True):
        g, _, h = symbol(z)
        total = total + weight * (h / (g + mu) - residue / (z - p) - other / (z - q))
    total = torch.where(started, total * t if to_rate else total, float(not to_rate))
    return (total if rate.is_complex() else total.real).to(rate.dtype)


@constant
def _contour(whole: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """Its points and weights; for a real response, the upper half with twice the weights."""
    angle = math.pi * (2 * torch.arange(0.5, _POINTS, dtype=torch.float64) / _POINTS - 1)
    angle = angle if whole else angle[_POINTS // 2 :]
    cotangent = 1 / torch.tan(0.6407 * angle)
    z = _POINTS * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j
    return z.to(device), (z.exp() * slope * (-1j if whole else -2j)).to(device)
