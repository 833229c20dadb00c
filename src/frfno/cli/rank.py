"""One rank of a distributed job: python -m frfno.cli.rank FOLDER_OF_ITS_CONFIG RUN_FOLDER"""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from frfno.cli.errors import describe, friendly_errors
from frfno.cli.imports import import_quickly
from frfno.cli.plugins import load_plugin
from frfno.evaluation.run_folder import FAILURE, read_config
from frfno.files.storage import write_bytes


def _exit_with(launcher: int) -> None:
    """A launcher that is killed cannot stop its ranks."""
    while os.getppid() == launcher:
        time.sleep(0.5)
    os._exit(1)


def main() -> None:
    threading.Thread(target=_exit_with, args=[os.getppid()], daemon=True).start()
    config, folder = read_config(Path(sys.argv[1])), Path(sys.argv[2])
    launch = import_quickly("frfno.training.launch")
    if number := import_quickly("frfno.training.preemption").requeue_signal():
        signal.signal(number, signal.SIG_IGN)  # the launcher gets it too, and has the ranks save
    with friendly_errors():
        load_plugin(config["plugin"])  # the launcher wrote this config, from the user's command
        try:
            launch.fit(config, folder, int(os.environ["WORLD_SIZE"]))
        except (ValueError, OSError) as error:
            with suppress(OSError):  # the launcher reports it, once for all ranks
                write_bytes(folder / FAILURE, f"{describe(error)}\n".encode())
                raise SystemExit(
                    launch.DIVERGED if isinstance(error, launch.DivergedError) else 1
                ) from None
            raise


if __name__ == "__main__":
    main()
