"""The flux operator's time against the contrast of ν: python benchmarks/contrast.py"""

import argparse
from functools import partial
from pathlib import Path

import torch
from run import publish

import frfno
from frfno.evaluation.tables import Table
from frfno.studies.harness.timing import interleaved

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--out", type=Path, default=Path("outputs/contrast"))
options, rows = parser.parse_args(namespace=argparse.Namespace(parts=[])), []
for name in "diffusion", "fisher_kpp":
    equation = frfno.equation(name, operator="flux", walls="neumann", horizon=0.05)
    x, y = equation.grid(129).coordinates()
    u0, slow = (-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.02).exp(), (9 * x).sin() * (11 * y).sin() > 0
    for s in 1.0, 0.6:
        solves = {
            str(contrast): partial(
                frfno.solve, equation, u0, torch.where(slow, 1 / contrast, 1), 0.8, s
            )
            for contrast in (3, 1e6)
        }
        mild, high = interleaved(solves, options.rounds).values()
        rows.append([name, f"{s:g}", str(mild), str(high), f"{high.median / mild.median:.1f}×"])
header = ["", "s", "a contrast of 3", "of 1e6", "ratio"]
table = Table("Fick's law on a chequered medium at 129²", header, rows, "α = 0.8, in float64.")
publish(table, "contrast", options, torch.device("cpu"))
