"""The integral operator on a disc, and the cost of other operators, memories and checks.

python benchmarks/operators.py [--rounds N] [--out FOLDER]
"""

import argparse
import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from run import process, publish
from scipy.linalg import solve
from workloads import published

import frfno
from frfno.evaluation.tables import Table
from frfno.runtime.precision import clear_constants
from frfno.studies.harness.timing import interleaved

DISC = {"operator": "integral", "region": "x**2 + y**2 < 1", "lengths": [2, 2], "origin": [-1, -1]}
S = 0.5


def exact(nodes):
    """The solution of (-Δ)^s u = 1 on the unit disc."""
    x = np.linspace(-1, 1, nodes)
    return (1 - x**2 - x[:, None] ** 2).clip(0) ** S / (4**S * math.gamma(1 + S) ** 2)


def error(u):
    return f"{100 * np.linalg.norm(u - exact(len(u))) / np.linalg.norm(exact(len(u))):.2g} %"


def ours(nodes):
    clear_constants()  # so that the set-up is on the clock
    return frfno.steady(frfno.equation("diffusion", **DISC), 1.0, S, forcing=1.0, nodes=nodes)


def plain(nodes):
    """The fractional centred difference with no correction, by Cholesky's method."""
    wave = 4 * np.sin(np.pi * np.arange(1024) / 1024) ** 2
    kernel = np.fft.ifft2((wave + wave[:, None]) ** S).real * ((nodes - 1) / 2) ** (2 * S)
    (i, j), u = exact(nodes).nonzero(), np.zeros((nodes, nodes))
    u[i, j] = solve(kernel[i[:, None] - i, j[:, None] - j], np.ones(len(i)), assume_a="pos")
    return u


def row(title, work, rounds, errors=False):
    (name, ours), (other, theirs) = interleaved(work, rounds).items()
    notes = [f", {error(f())} off" if errors else "" for f in work.values()]
    cells = f"{name}: {ours}{notes[0]}", f"{other}: {theirs}{notes[1]}"
    return [title, *cells, f"{ours.median / theirs.median:.2g}×"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("outputs/operators"))
    options = parser.parse_args(namespace=argparse.Namespace(parts=[]))
    warnings.simplefilter("ignore", frfno.ResolutionWarning)
    timed = partial(row, rounds=options.rounds)
    title, dense = (
        f"(-Δ)^s u = 1 on a disc, s = {S}",
        {"the plain scheme, dense, 97²": partial(plain, 97)},
    )
    rows = [timed(title, {f"{n}²": partial(ours, n)} | dense, errors=True) for n in (17, 129)]
    call = f"frfno.steady(frfno.equation('diffusion', **{DISC}), 1.0, {S}, forcing=1.0, nodes=1025)"
    peak, seconds = process(f"import frfno; {call}")
    rows.append(["the same at 1025², whole process", f"{seconds:.0f} s, {peak:.2f} GB", "", ""])

    equation, *given = published("allen_cahn", 129, 2)

    def evolved(check_grid=False, **parameters):
        return partial(
            frfno.solve, frfno.equation(equation, **parameters), *given, check_grid=check_grid
        )

    for kind in "flux", "integral", "stable":
        rows.append(
            timed("Allen-Cahn at 129²", {kind: evolved(operator=kind), "spectral": evolved()})
        )
    terms = [[0.1, order] for order in np.linspace(0.05, 0.65, 15).tolist()]
    rows.append(timed("the same", {"sixteen orders": evolved(memory=terms), "one": evolved()}))
    burgers = partial(frfno.solve, *published("burgers", 129, 16))
    work = {"with the check of the grid": burgers, "without": partial(burgers, check_grid=False)}
    rows.append(timed("16 Burgers test cases at 129²", work))
    table = Table("Operators, memories and checks", ["work", "time", "beside", "ratio"], rows, "")
    publish(table, "operators", options, torch.device("cpu"))


if __name__ == "__main__":
    main()
