"""The same as `frfno train`."""

import sys

from frfno.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
