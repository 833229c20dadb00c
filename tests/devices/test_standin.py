"""The stand-in registers itself with torch for good, so its tests get a process of their own."""

import subprocess
import sys
from pathlib import Path


def test_all_that_runs_on_the_stand_in(tmp_path):
    here = Path(__file__).parent
    options = "-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'own'}"
    command = [sys.executable, "-m", "pytest", str(here / "on_standin.py"), *options]
    done = subprocess.run(command, capture_output=True, text=True, cwd=here.parents[1])
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-8000:] + done.stderr
