"""The same as `frfno evaluate`."""

import sys

from frfno.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
