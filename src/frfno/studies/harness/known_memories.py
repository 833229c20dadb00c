"""Seeded problems with other memories than one order up to 1, and their solutions on the grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from pymittagleffler import mittag_leffler
from scipy.special import gamma, hyp1f1

from frfno.studies.harness.cases import (
    Case,
    any_medium,
    any_orders,
    any_times,
    dense_laplacian,
    log_uniform,
    own_equation,
    smooth_field,
    walled,
)

_TALBOT = 24  # points on the contour, for about ten digits


def _linear(
    random: Generator,
    alpha: float,
    horizon: float,
    response: Callable[..., np.ndarray],
    **memory: Any,
) -> Case:
    """`response` takes the rates, a time, and the modes of u0 and of its rate of change."""
    shape, s = (int(random.integers(17, 66)),), any_orders(random)[1]
    nu = any_medium(random, shape, 30) * log_uniform(random, 1e-3, 0.3) / horizon**alpha
    root, times = np.sqrt(nu), any_times(random, horizon)
    rates, vectors = np.linalg.eigh(root[:, None] * dense_laplacian(shape, s) * root)
    u0, rate0 = smooth_field(random, shape), smooth_field(random, shape) / horizon * (alpha > 1)
    modes = np.stack(
        [response(rates, t, *((g / root) @ vectors for g in (u0, rate0))) for t in times]
    )
    hidden = (lambda u, _: 0 * u) if random.random() < 0.7 else None
    own = own_equation(hidden, horizon=horizon, **memory)
    options = {"rate0": walled(rate0, 1)} if alpha > 1 else {}
    truth = walled(modes @ vectors.T * root, 1)[:, None]
    return Case(own, walled(u0, 1), walled(nu, 1, "edge"), alpha, s, times, truth, options)


def waves(random: Generator) -> Case:
    """α from 1 to 2, by Mittag-Leffler functions."""
    alpha = min(random.uniform(1.02, 2.1), 2.0)

    def response(rates: np.ndarray, t: float, u0: np.ndarray, rate0: np.ndarray) -> np.ndarray:
        first, second = (
            mittag_leffler(-(rates + 0j) * t**alpha, alpha, b).real for b in (1.0, 2.0)
        )
        return first * u0 + t * second * rate0

    return _linear(random, alpha, log_uniform(random, 1e-4, 1e3), response)


def several_orders(random: Generator) -> Case:
    """Up to five terms, perhaps tempered, by Talbot's inversion of the Laplace transform."""
    alpha, horizon = max(any_orders(random)[0], 0.3), log_uniform(random, 1e-4, 1e3)
    orders = random.uniform(0.05, alpha, random.integers(5)).tolist()
    terms = [[log_uniform(random, 0.1, 10) * horizon ** (a - alpha), a] for a in orders]
    tempering = log_uniform(random, 0.1, 30) / horizon * (not terms or random.random() < 0.3)

    def response(rates: np.ndarray, t: float, u0: np.ndarray, rate0: np.ndarray) -> np.ndarray:
        angle = (np.arange(_TALBOT)[:, None] + 1e-9) * np.pi / _TALBOT
        cot, radius = 1 / np.tan(angle), 0.4 * _TALBOT / t
        p, turn = radius * angle * (cot + 1j), 1 + 1j * (angle + (angle * cot - 1) * cot)
        symbol = sum(c * p * (p + tempering) ** (a - 1) for c, a in [[1.0, alpha], *terms])
        values = (np.exp(p * t) * turn * symbol / (p * (symbol + rates))).real
        return u0 * radius / _TALBOT * (values.sum(0) - values[0] / 2)

    return _linear(
        random, alpha, horizon, response, memory=terms or None, tempering=tempering or None
    )


def manufactured_memory(random: Generator) -> Case:
    """Two species with a cubic reaction, forced so that u = a + b t^2.5 + c t³.

    They have damped waves, tempering, an order each, or one that varies in x and t.
    """
    shape, (first, s), kind = (
        (int(random.integers(17, 50)),),
        any_orders(random),
        int(random.integers(4)),
    )
    x, horizon = np.linspace(0, 1, *shape)[1:-1], log_uniform(random, 0.1, 3)
    alpha: Any = (1 + first, first, np.array([[first, random.uniform(0.2, 1)]]), None)[kind]
    terms = [[log_uniform(random, 0.1, 3), random.uniform(0.2, 1)]] * (kind == 0)
    tempering = log_uniform(random, 0.1, 30) / horizon * (kind == 1)
    varying = f"0.5 + 0.3*x*t/{horizon} - 0.2*x" if kind == 3 else None
    memory: dict[str, Any] = {
        "memory": terms or None,
        "tempering": tempering or None,
        "time_order": varying,
    }
    own = own_equation(lambda u, _: -(u**3) - u.flip(1) / 2, 1, 2, horizon=horizon, **memory)
    a, b, c = np.array([[smooth_field(random, shape) for _ in range(2)] for _ in "abc"])
    nu, laplacian = any_medium(random, shape, 100) * 0.03, dense_laplacian(shape, s)

    def solution(t: float) -> np.ndarray:
        return a + b * (t / horizon) ** 2.5 + c * (t / horizon) ** 3

    def forcing(t: float) -> np.ndarray:
        order = 0.5 + 0.3 * x * t / horizon - 0.2 * x if varying else np.reshape(alpha, (-1, 1))
        left = sum(
            weight
            * part
            / horizon**k
            * t ** (k - o)
            * gamma(k + 1)
            / gamma(k + 1 - o)
            * hyp1f1(1 - o, k + 1 - o, -tempering * t)
            for weight, o in [(1.0, order), *terms]
            for part, k in ((b, 2.5), (c, 3))
        )
        u = solution(t)
        return walled(left + nu * (u @ laplacian) + u**3 + u[::-1] / 2, 1)

    times = any_times(random, horizon)
    truth, medium = walled(np.stack([solution(t) for t in times]), 1), walled(nu, 1, "edge")
    return Case(own, walled(a, 1), medium[None, None], alpha, s, times, truth, {"forcing": forcing})


FAMILIES = (waves, several_orders, manufactured_memory)
