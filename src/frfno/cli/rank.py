"""One rank of a distributed job, as `frfno.training.launch` starts it."""

import json
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

from frfno.cli.errors import describe, friendly_errors
from frfno.cli.imports import import_quickly
from frfno.cli.plugins import load_plugin
from frfno.data.storage import write_bytes
from frfno.evaluation.run_folder import FAILURE


def _exit_with_launcher() -> None:
    """Standard input closes when the launcher dies, even by SIGKILL."""
    while os.read(0, 1024):
        pass
    os._exit(1)


def main() -> None:
    job = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_exit_with_launcher, daemon=True).start()
    folder, fit = Path(job["folder"]), import_quickly("frfno.training.fit").fit
    with friendly_errors():
        load_plugin(job["config"]["plugin"])
        try:
            fit(job["config"], folder, int(os.environ["WORLD_SIZE"]))
        except (ValueError, OSError) as error:
            with suppress(OSError):  # the launcher reports it, once for all ranks
                write_bytes(folder / FAILURE, f"{describe(error)}\n".encode())
                raise SystemExit(1) from None
            raise


if __name__ == "__main__":
    main()
