"""The fractional integral of a piecewise polynomial, for collocation at Radau's nodes.

A segment of time has the coordinate σ = ((t - origin) / length)^α, in which a solution starts
smoothly. A panel is a stretch of σ, on which a function is known at the nodes.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gamma, roots_jacobi

_SPACING, _REACH = 0.125, 3.0  # of the tanh-sinh rule, which bears a singularity at either end


class Panel(NamedTuple):
    origin: float
    length: float
    start: float
    stop: float


@dataclass(frozen=True)
class Rule:
    """On [0, 1].

    Attributes:
        series: From values at 0 and at the nodes to Chebyshev's coefficients.
        rest: 1 less each point of the quadrature.
        whole: The weights times the nodes' Lagrange polynomials, as (point, node).
        partial: The same on the stretch up to each node, as (node, point, node).
    """

    nodes: np.ndarray
    series: np.ndarray
    rest: np.ndarray
    whole: np.ndarray
    partial: np.ndarray


@cache
def radau(degree: int) -> Rule:
    def basis(x: np.ndarray, degree: int) -> np.ndarray:
        return chebyshev.chebvander(2 * x - 1, degree)

    nodes = np.r_[(roots_jacobi(degree - 1, 1, 0)[0] + 1) / 2, 1.0]
    k = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
    points, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(k))) for sign in (-1, 1))
    weights = (_SPACING * np.pi * np.cosh(k) * points * rest)[:, None]
    lagrange = np.linalg.inv(basis(nodes, degree - 1))
    whole, partial = (
        weights * basis(x, degree - 1) @ lagrange for x in (points, nodes[:, None] * points)
    )
    return Rule(nodes, np.linalg.inv(basis(np.r_[0, nodes], degree)), rest, whole, partial)


class Derivative(NamedTuple):
    """The inverse of the integral from a panel's start to its nodes, for each of a batch.

    On real values, `matrix` is the real part of  back·diag(shifts)·there,  which has one shift for
    each conjugate pair.
    """

    matrix: np.ndarray
    shifts: np.ndarray
    there: np.ndarray
    back: np.ndarray


def derivative(degree: int, orders: np.ndarray, panel: Panel) -> Derivative:
    each = [_derivative(degree, alpha, panel.start / panel.stop) for alpha in orders.tolist()]
    matrix, shifts, there, back = map(np.array, zip(*each, strict=True))
    kept, unit = (shifts.imag >= 0).sum(1).max(), panel.stop * panel.length ** orders[:, None]
    return Derivative(
        matrix / unit[..., None], shifts[:, :kept] / unit, there[:, :kept], back[..., :kept]
    )


@lru_cache(maxsize=1024)
def _derivative(degree: int, alpha: float, start: float) -> Derivative:
    """For a panel that stops at t = 1."""
    rule = radau(degree)
    sigma = start + (1 - start) * rule.nodes
    kernel, covered = _kernel(rule, np.array(alpha), 0.0, 1.0, (1 - start / sigma)[:, None])
    weights = (kernel[:, None] @ rule.partial)[:, 0]
    # The kernel's singular part meets a constant, on which the integral is known.
    weights += np.diag(covered[:, 0] ** alpha / gamma(1 + alpha) - weights.sum(1))
    shifts, vectors = np.linalg.eig(matrix := np.linalg.inv(weights * sigma[:, None]))
    order, vectors = np.argsort(-shifts.imag), vectors + 0j
    back = vectors * (1 + np.sign(shifts.imag))
    return Derivative(matrix, shifts[order] + 0j, np.linalg.inv(vectors)[order], back[:, order])


def past_weights(rule: Rule, orders: np.ndarray, past: list[Panel], panel: Panel) -> np.ndarray:
    """The integral over the earlier panels, at this one's nodes, as (order, node, earlier node)."""
    alpha, (origin, length, start, stop) = orders[:, None, None, None], np.array(past).T[..., None]
    sigma = (panel.start + (panel.stop - panel.start) * rule.nodes)[:, None, None]
    span = length * stop ** (1 / alpha)
    between = np.where(origin < panel.origin, (panel.origin - origin - span).clip(0), -span)
    since = between + panel.length * sigma ** (1 / alpha)
    kernel, covered = _kernel(rule, alpha, since, span, 1 - start / stop)
    weights = kernel @ rule.whole
    exact = since**alpha * np.expm1(alpha * np.log1p(covered / since)) / gamma(1 + alpha)
    weights[..., -1] += exact[..., 0] - weights.sum(3)
    return weights.reshape(len(orders), len(sigma), -1)


def _kernel(
    rule: Rule,
    alpha: np.ndarray,
    since: np.ndarray | float,
    span: np.ndarray | float,
    share: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel times dt at the rule's points, and the time that they cover.

    They lie on the last `share` of σ before a time that is `span` after its origin, and `since`
    before the time at which the integral is taken.
    """
    logs = np.log1p(-share * rule.rest)
    age = since - span * np.expm1(logs / alpha)
    kernel = age ** (alpha - 1) * np.exp(logs * (1 / alpha - 1)) * (span * share / gamma(1 + alpha))
    return kernel, span * (1 - (1 - share) ** (1 / alpha))
