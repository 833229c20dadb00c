"""Has anything become slower? The solver against that of another commit, taking turns.

    python benchmarks/release.py COMMIT [WORKLOAD ...] [--rounds N]

It needs a git checkout and an idle machine. The workloads are in `workloads.py`; all by default.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from workloads import WORKLOADS

ROOT = Path(__file__).resolve().parents[1]
# A workload that returns a number has timed itself.
SERVER = """
import functools, sys, time
from workloads import WORKLOADS
prepared = functools.cache(lambda name: WORKLOADS[name]())
for name in sys.stdin:
    work, start = prepared(name.strip()), time.perf_counter()
    own = work()
    print(own if isinstance(own, float) else time.perf_counter() - start, flush=True)
"""


def server(source):
    environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT / 'benchmarks'}"}
    command = [sys.executable, "-W", "ignore", "-c", SERVER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def seconds(process, name):
    """The median of as many calls as take a fifth of a second."""
    found = []
    while sum(found) < 0.2:
        print(name, file=process.stdin, flush=True)
        found.append(float(process.stdout.readline()))
    return statistics.median(found)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("commit")
    parser.add_argument("names", nargs="*", metavar="WORKLOAD")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}: choose from {', '.join(WORKLOADS)}")
    commit = subprocess.check_output(
        ["git", "rev-parse", "--verify", "--end-of-options", options.commit], cwd=ROOT, text=True
    ).strip()
    # The copy is kept, and with it the loops that it has compiled.
    if not (folder := ROOT / "build" / commit).exists():
        folder.parent.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(
            ["tar", "-x", "-C", part := tempfile.mkdtemp(dir=folder.parent)],
            input=archive,
            check=True,
        )
        Path(part).rename(folder)
    with server(ROOT / "src") as ours, server(folder / "src") as theirs:
        for name in options.names or WORKLOADS:
            rounds = [[seconds(p, name) for p in (ours, theirs)] for _ in range(options.rounds + 1)]
            new, old = map(statistics.median, zip(*rounds[1:], strict=True))
            print(
                f"{name:18} {1e3 * new:9.1f} ms, then {1e3 * old:9.1f} ms: {old / new:.2f}×",
                flush=True,
            )


if __name__ == "__main__":
    main()
