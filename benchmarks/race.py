"""The solver against its peers, at equal error in one run.

    python benchmarks/race.py [PART ...] [--rounds N] [--out FOLDER]

It needs the extra `peers` and an idle machine. The parts are flows, reaction, stiff, system, linear
and classical; all by default.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import peers
import torch
from run import publish

import frfno
from frfno.data.plan import plan
from frfno.evaluation import figures
from frfno.evaluation.tables import Table
from frfno.studies.harness.timing import interleaved
from frfno.studies.harness.work_precision import Point, front, seconds_at

HEADER = ["work", "ours, at tol=1e-3", "error, %", "against", "its time", "its error, %", "ratio"]
TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5
CURVES = {}


def error(u, truth):
    """The mean over samples, in per cent."""
    u, truth = (np.asarray(f, float).reshape(len(truth), -1) for f in (u, truth))
    return float(
        np.nan_to_num(
            100 * np.mean(np.linalg.norm(u - truth, axis=1) / np.linalg.norm(truth, axis=1)),
            nan=np.inf,
        )
    )


def race(title, ours, name, theirs, truth, rounds):
    """Our default call against the peer's time for the same error, between its best settings."""
    work = {("frfno", f"tol={tol:g}"): partial(ours, tol=tol) for tol in TOLERANCES}
    work |= {(name, setting): function for setting, function in theirs.items()}
    found = {key: function() for key, function in work.items()}  # and compiles
    errors = {k: error(u, truth(u) if callable(truth) else truth) for k, u in found.items()}
    times = interleaved(
        {key: f for key, f in work.items() if errors[key] < 10}, rounds, warm_up=False
    )
    count = 1 if callable(truth) else len(truth)
    points = [Point(*key, errors[key], t.per(count), t) for key, t in times.items()]
    CURVES[title], default = points, next(p for p in points if p.setting == "tol=0.001")
    best = min((p for p in points if p.family == name), key=lambda p: p.error)
    equal = seconds_at(points, name, max(default.error, best.error), "single")
    theirs = "the same" if best.error <= default.error else f"{best.error:.2g}"
    cells = f"{1e3 * equal:.3g} ms", theirs, f"{equal / default.single.median:.2g}×"
    print(title, *cells, flush=True)
    return [title, str(default.single), f"{default.error:.2g}", name, *cells]


def against(title, given, name, theirs, rounds):
    truth = frfno.solve(*given, tol=1e-9, check_grid=False)[None]
    return race(title, partial(frfno.solve, *given), name, theirs, truth, rounds)


def flows(rounds):
    source = plan(frfno.configure("equation=navier_stokes_2d"), torch.device("cpu")).distribution
    draws = source.published_test(16, (1, 1), (1, 1))
    u0, rows = source.render(draws, source.equation.grid(64)).u0.numpy(), []
    single = u0.astype(np.float32)
    for nu, horizon, counts in (0.15, 0.15, (1, 2, 3, 4, 8)), (1e-3, 2.0, (8, 12, 16, 24, 32, 64)):
        equation = frfno.equation("navier_stokes_2d", horizon=horizon)
        truth = frfno.solve(equation, u0, nu, 1, 1, tol=1e-8)
        theirs = {
            f"{steps} ETDRK{order} steps": partial(
                peers.exponax_flow(64, nu, horizon, steps, order), single
            )
            for order in (2, 4)
            for steps in counts
        }
        title = f"Navier-Stokes at 64², ν = {nu:g}, T = {horizon:g}"
        rows.append(
            race(
                title,
                partial(frfno.solve, equation, single, nu, 1, 1),
                "exponax",
                theirs,
                truth,
                3 * rounds,
            )
        )
    return rows


def reaction(rounds):
    given = peers.allen_cahn()
    theirs = {
        f"{steps} steps, grading {grading}": peers.pycaputo_reaction(steps, grading)
        for grading in (1.5, 2.0)
        for steps in (16, 32, 64, 128, 256)
    }
    return [against("Allen-Cahn in 1-D, α = 0.7", given, "pycaputo", theirs, rounds)]


def stiff(rounds):
    given, classical = peers.stiff_allen_cahn(), peers.diffusing_brusselator()
    theirs = {
        f"{steps} steps, grading {grading}": peers.pycaputo_reaction(steps, grading, given)
        for grading in (1.5, 2.0)
        for steps in (32, 128, 512)
    }
    bdf = {f"rtol={tol:g}": peers.scipy_bdf(tol) for tol in (1e-3, 1e-5, 1e-7, 1e-9)}
    return [
        against("stiff Allen-Cahn in 1-D, α = 0.7", given, "pycaputo", theirs, rounds),
        against(
            "a Brusselator with diffusion in 1-D, α = 1", classical, "SciPy's BDF", bdf, rounds
        ),
    ]


def system(rounds):
    theirs = {f"{steps} steps": peers.pycaputo_system(steps) for steps in (320, 1280, 5120)}
    return [against("a Brusselator ODE, α = 0.8", peers.brusselator(), "pycaputo", theirs, rounds)]


def linear(rounds):
    theirs = {f"{size} vectors": peers.dfsc_medium(size) for size in (4, 8, 12, 16, 24)}
    return [against("a varying ν at 33², α = 0.7", peers.medium(), "dfsc", theirs, rounds)]


def classical(rounds):
    """Here the error is the whole one, as the grids differ."""
    rows = []
    for title, ((terms, _), (walls, _), ndim, u0, nu) in peers.CLASSICAL.items():
        box = {"ndim": ndim, "walls": walls, "horizon": peers.HORIZON}
        ours = partial(frfno.solve, frfno.equation("formula", terms=terms, **box), u0, nu, 1, 1)
        fine, grids = (2048, (64, 128, 256)) if ndim == 1 else (256, (32, 64, 128))
        exact = ours(nodes=fine + 1, tol=1e-7)

        def truth(u, exact=exact, fine=fine):
            """At our nodes, or at the centres of their cells."""
            stride = fine // (u.shape[0] - u.shape[0] % 2)
            return exact[(slice(0 if len(u) % 2 else stride // 2, None, stride),) * u.ndim][None]

        theirs = {k: f for cells in grids for k, f in peers.py_pde(title, cells).items()}
        rows.append(
            race(
                title,
                partial(ours, nodes=129 if ndim == 1 else 33),
                "py-pde",
                theirs,
                truth,
                rounds,
            )
        )
    return rows


def diagrams(path):
    with figures.canvas(path, -(-len(CURVES) // 3), 3, (4.2, 3.4)) as panels:
        for axes, (title, points) in zip(np.ravel(panels), CURVES.items(), strict=False):
            for family in dict.fromkeys(point.family for point in points):
                best = front(points, family, "single")
                axes.loglog(
                    *zip(*best, strict=True), "o-" if family == "frfno" else "s--", label=family
                )
            axes.set(xlabel="time per field (ms)", ylabel="error (%)")
            axes.set_title(title, fontsize=10)
            axes.grid(alpha=0.3)
            axes.legend()


def main():
    parts = {part.__name__: part for part in (flows, reaction, stiff, system, linear, classical)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("outputs/race"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", frfno.ResolutionWarning)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(parts)}")
    rows = [row for name in options.parts or parts for row in parts[name](options.rounds)]
    if CURVES:
        diagrams(options.out / "work_precision.png")
    note = "Time per field, and error in time; against py-pde, in space too."
    note += " Where a peer does not reach our error, its time is that of its least."
    points = {
        title: [(p.family, p.setting, p.error, p.single.median) for p in found]
        for title, found in CURVES.items()
    }
    publish(
        Table("The solver at equal error", HEADER, rows, note),
        "race",
        options,
        torch.device("cpu"),
        points=points,
    )


if __name__ == "__main__":
    main()
