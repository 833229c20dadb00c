"""Run the `bash` and `python` blocks of the manual, in an empty folder: `make docs-check`.

The Python blocks of a page share their variables. A block with no language is too long to run,
or holds a placeholder.
"""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(bash|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
pages = [Path(page).resolve() for page in sys.argv[1:]]
with tempfile.TemporaryDirectory() as folder, chdir(folder):
    for name in ("train.py", "evaluate.py", "examples"):
        Path(name).symlink_to(ROOT / name)
    for page in pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        variables = {}
        for language, code in BLOCK.findall(page.read_text()):
            print(f"== {page.name}\n{code}", flush=True)
            if language == "bash":
                subprocess.run(["bash", "-ec", code], check=True)
            else:
                exec(code, variables)
