"""Inputs and small tools that many tests share."""

import json
import math
from pathlib import Path

import numpy as np
import torch

import frfno
from frfno.cli import compose
from frfno.data.plan import plan

ROOT = Path(__file__).parents[1]
EQUATIONS = sorted(
    p.stem
    for p in (ROOT / "conf" / "equation").glob("*.yaml")
    if p.stem not in ("generic", "formula")
)
SHIPPED = [name for name in EQUATIONS if name not in ("gray_scott", "advection_dispersion")]
CPU = torch.device("cpu")


def relative(a, b):
    a, b = (np.asarray(x.detach() if torch.is_tensor(x) else x, float) for x in (a, b))
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def smooth(shape, seed=0):
    """A smooth field with zero walls and RMS about 0.5, and a positive ν, in float64."""
    shape = (shape, shape) if isinstance(shape, int) else shape
    x, y = (np.linspace(0, math.pi, n) for n in shape)
    k, random = np.arange(1, 5), np.random.default_rng(seed)
    weights = random.standard_normal((4, 4)) / np.hypot(*np.meshgrid(k, k))
    u0 = np.sin(np.outer(x, k)) @ (weights / np.linalg.norm(weights)) @ np.sin(np.outer(k, y))
    u0[[0, -1]] = u0[:, [0, -1]] = 0
    return u0, np.exp(0.4 * np.cos(x + seed)[:, None] * np.cos(2 * y))


def published(name, nodes, count=2, *settings):
    """Test problems of an equation's published distribution, in float64."""
    config = compose.fresh([f"equation={name}", "labels=accurate", *settings])
    source = plan(config, CPU).distribution
    draws = source.published_test(count, config["data"]["alpha"], config["data"]["s"])
    return source.render(draws, source.equation.grid(nodes))


def arguments(problem):
    return problem.u0, problem.nu, problem.alpha, problem.s


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def weights(source):
    return torch.cat([p.flatten() for p in frfno.load(source).parameters()])
