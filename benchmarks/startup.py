"""How long the command and the import take to start, on an idle machine."""

import subprocess
import sys

from comparison import timed
from targets import run_checks

IMPORTS = """
import time
start = time.perf_counter()
import torch
middle = time.perf_counter()
from hebtorch import HEB
print(middle - start, time.perf_counter() - middle)
"""


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, check=True).stdout


def main(targets):
    helps = [timed(lambda: python("-m", "hebtorch", "--help"))[1] for _ in range(5)]
    targets.at_most("seconds for hebtorch --help", min(helps), 1)
    imports = [map(float, python("-c", IMPORTS).split()) for _ in range(5)]
    torch, ours = map(min, zip(*imports, strict=True))
    targets.at_most(f"seconds that HEB adds to torch's {torch:.2f}", ours, 0.3)


if __name__ == "__main__":
    run_checks(main)
