"""The same as `hebtorch evaluate`."""

import sys

from hebtorch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
