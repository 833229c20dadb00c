"""Solves that `release.py` times. Each function sets one up, by the public interface alone."""

import numpy as np
import torch

import frfno
from frfno.data.plan import plan
from frfno.studies import inverse

X = np.linspace(0, 1, 129)
LINE = frfno.equation("burgers", ndim=1)
ROD = frfno.equation("diffusion", ndim=1, horizon=1.0)


def published(name, nodes, count):
    """The arguments of `solve` for an equation's test cases."""
    config = frfno.configure(f"equation={name}")
    source = plan(config, torch.device("cpu")).distribution
    draws = source.published_test(count, config.data.alpha, config.data.s)
    p = source.render(draws, source.equation.grid(nodes)).to("cpu", torch.float32)
    return p.equation, p.u0, p.nu, p.alpha, p.s


def _solve(*given, **options):
    return lambda: frfno.solve(*given, **options)


def _medium(x):
    return np.exp(0.5 * np.cos(3 * x))


def _line(nodes, s=1.0):
    x = np.linspace(0, 1, nodes)
    return _solve(LINE, np.sin(np.pi * x), _medium(x), 0.7, s)


def _rough_line(s):
    k = np.arange(1, 9)
    u0 = np.random.default_rng(0).standard_normal(8) / k @ np.sin(np.pi * np.outer(k, X))
    return _solve(LINE, u0 / u0.std() / 2, _medium(X), 0.8, s)


def _forced():
    shape = np.sin(2 * np.pi * X)
    given = ROD, np.sin(np.pi * X), _medium(X) / 10, 0.7, 0.8
    return _solve(*given, forcing=lambda t: shape * np.sin(3 * t))


def _own_forcings(count):
    random = np.random.default_rng(0)
    shape, pace = (
        random.normal(size=(count, 1)) * np.sin(np.pi * X),
        random.uniform(1, 6, (count, 1)),
    )
    given = ROD, np.tile(np.sin(2 * np.pi * X), (count, 1)), 0.1, random.uniform(0.5, 1, count), 0.8
    return _solve(*given, forcing=lambda t: shape * np.cos(pace * t))


def _flow(nu, horizon):
    u0 = published("navier_stokes_2d", 64, 16)[1]
    return _solve(frfno.equation("navier_stokes_2d", horizon=horizon), u0, nu, 1, 1)


WORKLOADS = {
    "burgers": lambda: _solve(*published("burgers", 129, 16)),
    "one_burgers": lambda: _solve(*published("burgers", 129, 1)),
    "large_burgers": lambda: _solve(*published("burgers", 513, 1)),
    "burgers_vector": lambda: _solve(*published("burgers_vector", 129, 8)),
    "coupled": lambda: _solve(*published("coupled", 65, 8)),
    "line": lambda: _line(129, 0.8),
    "rough_line": lambda: _rough_line(0.6),
    "line_with_shocks": lambda: _rough_line(0.4),
    "forced": _forced,
    "fit": lambda: lambda: sum(inverse._sensors(seed, 65)[2] for seed in range(2)),
    "viscous_flow": lambda: _flow(0.15, 0.15),
    "flow": lambda: _flow(1e-3, 2.0),
    "line_10001": lambda: _line(10_001),
    "line_100001": lambda: _line(100_001),
    "forcings_64": lambda: _own_forcings(64),
    "forcings_256": lambda: _own_forcings(256),
}
