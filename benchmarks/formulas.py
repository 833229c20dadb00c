"""Built-in equations against the same ones as text: python benchmarks/formulas.py"""

import argparse
from functools import partial
from pathlib import Path

import torch
from run import publish

import frfno
from frfno.cli.compose import fresh
from frfno.data.plan import plan
from frfno.evaluation.tables import Table
from frfno.studies.harness.timing import interleaved

TEXTS = {
    "burgers": "-beta*u*dx(u)",
    "allen_cahn": "rho*u*(1 - u**2)",
    "gray_scott": {"u": "feed*(1 - u) - u*v**2", "v": "u*v**2 - (feed + kill)*v"},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=5)
parser.add_argument("--out", type=Path, default=Path("outputs/formulas"))
options, rows = parser.parse_args(namespace=argparse.Namespace(parts=[])), []
for name, terms in TEXTS.items():
    config = fresh([f"equation={name}", "labels=accurate"])
    source = plan(config, torch.device("cpu")).distribution
    own = source.equation
    box = {"walls": own.walls, "horizon": own.horizon, "lengths": own.lengths}
    text = frfno.equation("formula", terms=terms, parameters=own.fittable(), **box)
    for count, nodes in (1, 33), (8, 65):
        draws = source.published_test(count, config["data"]["alpha"], config["data"]["s"])
        problem = source.render(draws, own.grid(nodes))
        given = problem.u0, problem.nu, problem.alpha, problem.s
        solves = {e.name: partial(frfno.solve, e, *given) for e in (own, text)}
        a, b = (solve() for solve in solves.values())
        first, second = interleaved(solves, options.rounds).values()
        ratio, apart = second.median / first.median, (a - b).norm() / a.norm()
        rows.append(
            [name, f"{count} at {nodes}²", str(first), str(second), f"{ratio:.2f}×", f"{apart:.0e}"]
        )
header = ["", "fields", "built in", "as text", "ratio", "difference"]
table = Table("Formulas against built-in equations", header, rows, "The test fields, in float64.")
publish(table, "formulas", options, torch.device("cpu"))
