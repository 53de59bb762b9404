"""The same as ``unfolded-jpnce evaluate``."""

import sys

from unfolded_jpnce.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
