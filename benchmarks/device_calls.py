"""Calls and waits of a run's training labels, counted on the stand-in device.

python benchmarks/device_calls.py experiment=accurate data.samples=64
"""

import sys
import tempfile
from importlib import import_module
from pathlib import Path

from frfno.cli import compose
from frfno.data.plan import plan

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "devices"))
    standin = import_module("standin")
    with tempfile.TemporaryDirectory() as cache, standin.counting() as count:
        config = compose.fresh([*sys.argv[1:], f"paths.data={cache}"])
        samples = len(plan(config, standin.DEVICE).train())
    waits = count.syncs.total() + count.uploads.total()
    print(f"{samples} labels: {count.launches.total():,} calls and {waits:,} waits")
