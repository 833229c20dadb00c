"""Theory test 3: the base field's error is first order in η, T^α and β."""

import numpy as np
from scipy.stats import linregress

from frfno.evaluation import figures
from frfno.evaluation.tables import Table
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.perturbed import ALPHA, Perturbed, norm

COST = "30 minutes, or 1 minute at 65²"


def run(bench: Bench) -> Outcome:
    case = Perturbed.on(bench)
    # Each sweep: its values, the solve for one of them, the theory's slope and the paper's.
    sweeps = {
        "η": ([0.02, 0.05, 0.1, 0.2, 0.4], lambda eta: case.split(eta, 0.0), 1, 1.016),
        "T": (
            [1e-4, 2e-4, 4e-4, 7e-4, 1e-3],
            lambda t: case.split(0.15, 0.0, t, round(case.steps * t / 1e-3)),
            ALPHA,
            0.828,
        ),
        "β": ([0.5, 1.0, 2.0, 3.0, 5.0], lambda beta: case.split(0.0, beta), 1, 0.931),
    }
    rows, found = [], {}
    with figures.canvas(bench.out / "slopes.png", 1, 3, (3.8, 3.2)) as (panels,):
        for axes, (name, (values, split, theory, paper)) in zip(
            panels, sweeps.items(), strict=True
        ):
            errors = [float((norm(r) / norm(u)).mean()) for u, r in map(split, values)]
            line = linregress(np.log(values), np.log(errors))
            found[name] = {"values": values, "errors": errors, "slope": float(line.slope)}
            rows.append(
                [name, f"{line.slope:.3f}", f"{line.rvalue**2:.4f}", str(theory), str(paper)]
            )
            axes.loglog(values, errors, "o-")
            axes.set(xlabel=name, ylabel="‖u - base‖ / ‖u‖", title=f"slope {line.slope:.3f}")
    header = ["against", "slope", "R²", "theory", "the paper's"]
    return Outcome([Table("The error of the base field", header, rows, case.describe())], found)
