"""The same as ``unfolded-jpnce train``."""

import sys

from unfolded_jpnce.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
