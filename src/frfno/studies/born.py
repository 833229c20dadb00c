"""Theory test 4: the residual is mostly the first Born term."""

from functools import partial

import torch

from frfno import equations
from frfno.evaluation import figures
from frfno.evaluation.tables import Table
from frfno.solver.api import solve
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.perturbed import ALPHA, HORIZON, Perturbed, S, norm

COST = "10 minutes, or 1 minute at 65²"


def first_term(case: Perturbed) -> torch.Tensor:
    """u₁ with D^α u₁ = -Λu₁ - wΛu_base and u₁(0) = 0."""
    linear = equations.equation("burgers", beta=0.0)
    grid = linear.grid(case.w.shape, accurate=False)
    frozen = partial(solve, linear, nu=1.0, alpha=ALPHA, s=S, scheme="paper", steps=case.steps)
    terms = []
    for u0 in case.u0:
        # Λ commutes with the frozen equation, so Λu_base is the base field of Λu₀.
        start = grid.embed(grid.inverse(grid.transform(grid.interior(u0)) * grid.symbol(u0) ** S))
        source = -case.w * frozen(start, snapshots=case.steps)

        def forcing(t: float, source: torch.Tensor = source) -> torch.Tensor:
            return source[max(0, round(t / HORIZON * case.steps) - 1)]

        terms.append(frozen(0 * u0, forcing=forcing))
    return torch.stack(terms)


def run(bench: Bench) -> Outcome:
    case = Perturbed.on(bench)
    term, rows, explained = first_term(case), [], {}
    for eta in (0.05, 0.1, 0.4, 0.2):
        residual = case.split(eta, 0.0)[1]
        share = 100 * (1 - norm(residual - eta * term) / norm(residual))
        explained[str(eta)] = float(share.mean())
        paper = "92.5 to 96.2" if eta == 0.2 else ""
        rows.append(
            [str(eta), f"{share.mean():.1f}", f"{share.min():.1f} to {share.max():.1f}", paper]
        )
    shown = {
        "residual, η = 0.2": residual,
        "first Born term": 0.2 * term,
        "difference": residual - 0.2 * term,
    }
    grid = equations.equation("burgers").grid(case.w.shape)
    figures.fields(bench.out / "born.png", {name: field[:1] for name, field in shown.items()}, grid)
    header = ["η", "explained, %", "range over fields", "the paper's"]
    note = f"Explained is 1 - ‖r - ηu₁‖ / ‖r‖, with β = 0. {case.describe()}"
    table = Table("The first Born term", header, sorted(rows), note)
    return Outcome([table], {"explained_percent": explained})
