"""The solver against its peers, and against the first release, at equal error in one run.

    python benchmarks/race.py [PART ...] [--rounds N] [--out FOLDER]

It needs the extra `peers`, a git checkout and an idle machine. The parts are flows, reaction and
release; all by default.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import peers
import torch
from run import process, publish, test_problems

import frfno
from frfno.data.plan import plan
from frfno.evaluation import figures
from frfno.evaluation.tables import Table
from frfno.studies.harness.timing import interleaved
from frfno.studies.harness.work_precision import Point, front, seconds_at

RELEASE, ROOT = "e4bcd4d", Path(__file__).resolve().parents[1]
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
    errors = {key: error(function(), truth) for key, function in work.items()}  # and compiles
    times = interleaved({key: f for key, f in work.items() if errors[key] < 10}, rounds)
    points = [Point(*key, errors[key], t.per(len(truth)), t) for key, t in times.items()]
    CURVES[title], default = points, next(p for p in points if p.setting == "tol=0.001")
    equal = seconds_at(points, name, default.error, "single")
    cells = f"{1e3 * equal:.3g} ms", "the same", f"{equal / default.single.median:.2g}×"
    return [title, str(default.single), f"{default.error:.2g}", name, *cells]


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
    truth = frfno.solve(*given, tol=1e-8)[None]
    return [
        race(
            "Allen-Cahn in 1-D, α = 0.7",
            partial(frfno.solve, *given),
            "pycaputo",
            theirs,
            truth,
            rounds,
        )
    ]


SERVER = """
import pickle, sys, frfno
while True:
    calls = pickle.load(sys.stdin.buffer)
    pickle.dump([frfno.solve("burgers", *call) for call in calls], sys.stdout.buffer)
    sys.stdout.flush()
"""


@contextmanager
def released():
    """The first release's source, and its `solve` in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        environment = os.environ | {"PYTHONPATH": f"{folder}/src"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", SERVER], env=environment, **pipes) as server:

            def solve(calls):
                pickle.dump(calls, server.stdin)
                server.stdin.flush()
                return pickle.load(server.stdout)

            yield f"{folder}/src", solve
            server.kill()


def release(rounds):
    def solve(calls):
        return [frfno.solve("burgers", *call) for call in calls]

    rows = []
    with released() as (path, theirs):
        for nodes, batched in (129, True), (33, False):
            p = test_problems(nodes, 48, torch.device("cpu"))
            given = [array.numpy() for array in (p.u0, p.nu, p.alpha, p.s)]
            calls = [given] if batched else list(zip(*given, strict=True))
            truth = frfno.solve("burgers", *given, tol=1e-5)
            work = {"ours": partial(solve, calls), "theirs": partial(theirs, calls)}
            errors = [f"{error(np.concatenate(f()), truth):.2g}" for f in work.values()]
            ours, old = (t.per(48) for t in interleaved(work, rounds, warm_up=False).values())
            title = (
                f"48 Burgers test cases at {nodes}², {'in a batch' if batched else 'one at a time'}"
            )
            rows.append(
                [
                    title,
                    str(ours),
                    errors[0],
                    RELEASE,
                    str(old),
                    errors[1],
                    f"{old.median / ours.median:.1f}×",
                ]
            )

        first = "import numpy as np, frfno; u = np.pad(np.ones((31, 31)), 1); "
        first += "frfno.solve('burgers', u, 1, .8, .6)"
        work = {"ours": first, "theirs": f"import sys; sys.path.insert(0, {path!r}); {first}"}
        ours, old = interleaved(
            {key: partial(process, code) for key, code in work.items()}, rounds
        ).values()
        rows.append(
            [
                "a new process and its first solve",
                str(ours),
                "",
                RELEASE,
                str(old),
                "",
                f"{ours.median - old.median:+.2f} s",
            ]
        )
    with tempfile.TemporaryDirectory() as empty:
        cold = process(f"import os; os.environ['NUMBA_CACHE_DIR'] = {empty!r}; {first}")[1]
    return [*rows, ["the same, with no kernel compiled yet", f"{cold:.1f} s", *[""] * 5]]


def diagrams(path):
    with figures.canvas(path, 1, len(CURVES), (4.2, 3.6)) as (panels,):
        for axes, (title, points) in zip(panels, CURVES.items(), strict=True):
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
    parts = {part.__name__: part for part in (flows, reaction, release)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("outputs/race"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(parts)}")
    rows = [row for name in options.parts or parts for row in parts[name](options.rounds)]
    if CURVES:
        diagrams(options.out / "work_precision.png")
    note = "Time per field, and error in time. A peer's is interpolated between its best settings."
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
