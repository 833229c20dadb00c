"""`frfno COMMAND key=value ...`"""

import sys
from collections.abc import Sequence

from frfno.cli.errors import friendly_errors
from frfno.cli.imports import import_quickly
from frfno.version import __version__

# Each command's module is imported only when it runs, so `predict` starts without Lightning.
COMMANDS = {
    "train": "train a model, or a sweep of them with -m",
    "evaluate": "score a checkpoint",
    "labels": "fill the label cache, or export training pairs",
    "solve": "solve an equation for fields in files",
    "steady": "solve for a steady state",
    "predict": "predict with a trained model for fields in files",
    "identify": "fit the orders, nu or parameters to measurements",
    "study": "run a study of the paper; alone, list them",
    "report": "summarise a folder of runs",
}


def main(arguments: Sequence[str] | None = None) -> None:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with friendly_errors():
        if command in ("-h", "--help"):
            print("usage: frfno COMMAND [key=value ...]    (COMMAND --help lists its keys)\n")
            print("\n".join(f"  {name:10}{summary}" for name, summary in COMMANDS.items()))
        elif command == "--version":
            print(__version__)
        elif command in COMMANDS:
            import_quickly(f"frfno.cli.{command}").run(rest)
        else:
            raise ValueError(f"{command!r} is not a command: choose from {', '.join(COMMANDS)}")
