"""The time and memory of a solve with its gradient: python benchmarks/gradients.py"""

import argparse
import resource
from functools import partial
from pathlib import Path

import torch
from run import publish

import frfno
from frfno.evaluation.tables import Table
from frfno.studies.harness.timing import interleaved

CASES = {
    "Burgers": frfno.equation("burgers"),
    "Allen-Cahn, ρ = 300": frfno.equation("allen_cahn", rho=300.0, horizon=0.05),
    "the coupled system": frfno.equation("coupled"),
}


def solve(equation, tol, tracked):
    x, y = (torch.pi * axis for axis in equation.grid(129).coordinates())
    u0 = torch.stack([x.sin() * (2 * y).sin(), (3 * x).sin() * y.sin()])[: equation.components] / 2
    given = u0, (0.4 * x.cos() * (2 * y).cos()).exp(), torch.tensor(0.7), torch.tensor(0.6)
    u = frfno.solve(equation, *(value.requires_grad_(tracked) for value in given), tol=tol)
    if tracked:
        u.square().sum().backward()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--out", type=Path, default=Path("outputs/gradients"))
options, rows = parser.parse_args(namespace=argparse.Namespace(parts=[])), []
for name, equation in CASES.items():
    for tol in 1e-3, 1e-6:
        times = interleaved(
            {str(t): partial(solve, equation, tol, t) for t in (False, True)}, options.rounds
        )
        plain, both = times.values()
        rows.append([name, f"{tol:g}", str(plain), str(both), f"{both.median / plain.median:.1f}×"])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
note = f"Gradients in u0, ν, α and s. The whole process never took more than {peak:.1f} GB."
table = Table(
    "At 129², in float64", ["", "tol", "a solve", "with its gradient", "ratio"], rows, note
)
publish(table, "gradients", options, torch.device("cpu"))
