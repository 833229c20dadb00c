"""Manufactured-solution errors and orders of both schemes."""

import math
from collections.abc import Callable
from functools import partial

import torch

from frfno import equations
from frfno.evaluation import figures
from frfno.evaluation.tables import Table
from frfno.memory.weights import caputo_weights, l1_scale
from frfno.solver.api import solve
from frfno.studies.harness.bench import Bench, Outcome

COST = "1 minute"
_S = 0.75


def manufactured_error(
    scheme: str, alpha: float, beta: float, intervals: int, steps: int, *, in_time: bool
) -> float:
    """The relative L2 error for u = sin(πx) sin(πy) (1/2 + t²), with ν = 1 and s = 3/4.

    For the order in time (T = 0.2) the forcing takes the scheme's own eigenvalue, and for the
    order in space (T = 0.02) the paper's takes its own L1 sum, so the other error drops out.
    """
    horizon = 0.2 if in_time else 0.02
    burgers = equations.equation("burgers", beta=beta, horizon=horizon)
    grid = burgers.grid(intervals + 1, accurate=scheme == "accurate" or not in_time)
    x, y = (math.pi * axis for axis in grid.coordinates())
    mode, slope = x.sin() * y.sin(), math.pi * x.cos() * y.sin()
    eigenvalue = float(grid.symbol(mode)[0, 0]) ** _S
    order, tau = torch.tensor([alpha], dtype=torch.float64), horizon / steps
    weights = caputo_weights(order, steps)[0] / l1_scale(order, tau)
    increments = (torch.arange(steps + 1, dtype=torch.float64) * tau).square().diff()

    def forcing(t: float) -> torch.Tensor:
        size, n = 0.5 + t * t, round(t / tau)
        caputo = 2 * t ** (2 - alpha) / math.gamma(3 - alpha)
        if scheme == "paper" and not in_time:
            caputo = float(weights[:n] @ increments[:n].flip(0))
        return (caputo + eigenvalue * size) * mode + beta * size**2 * mode * slope

    u = solve(burgers, mode / 2, 1.0, alpha, _S, scheme=scheme, steps=steps, forcing=forcing)
    exact = (0.5 + horizon**2) * mode
    return float((u - exact).norm() / exact.norm())


def run(bench: Bench) -> Outcome:
    counts = bench.pick([64, 128, 256, 512], [64, 128, 256, 512], [16, 32])
    sizes = bench.pick([16, 32, 64, 128, 256], [16, 32, 64, 128, 256], [8, 16])
    cases: dict[str, tuple[list[int], Callable[[int], float], str]] = {}
    for scheme, orders in ("paper", ["1.397", "1.249", "0.999"]), ("accurate", [""] * 3):
        for alpha, paper in zip((0.6, 0.75, 1.0), orders, strict=True):
            error = partial(manufactured_error, scheme, alpha, 0.0, 32, in_time=True)
            cases[f"{scheme}, time, α = {alpha:g}"] = counts, error, paper
    for beta, paper in (3.0, "0.992"), (0.0, "2.000"):
        error = partial(manufactured_error, "paper", 0.75, beta, steps=200, in_time=False)
        cases[f"paper, space, β = {beta:g}"] = sizes, error, paper
    error = partial(
        manufactured_error, "accurate", 0.75, 3.0, steps=bench.pick(2048, 2048, 64), in_time=False
    )
    cases["accurate, space, β = 3"] = [8, 16, 32], error, ""

    rows, found = [], {}
    with figures.canvas(bench.out / "convergence.png", 1, 2, (5, 3.8)) as (panels,):
        for name, (levels, measure, paper) in cases.items():
            errors = [measure(level) for level in levels]
            order = math.log2(errors[-2] / errors[-1])
            found[name] = {"levels": levels, "errors": errors, "order": order}
            listed = ", ".join(f"{n}: {e:.3e}" for n, e in zip(levels, errors, strict=True))
            rows.append([name, listed, f"{order:.3f}", paper])
            panels[int("space" in name)].loglog(levels, errors, "o-", label=name)
        for axes, label in zip(panels, ("time steps", "intervals per axis"), strict=True):
            axes.set(xlabel=label, ylabel="relative L2 error")
            axes.legend(fontsize=7)
    header = ["", "steps or intervals: error as a fraction", "last order", "the paper's order"]
    return Outcome([Table("Manufactured solutions, in float64", header, rows)], found)
