"""Check that a whole evaluation is linear in pairs and bounded in memory.

    python benchmarks/scaling.py [--folder DIR]

Runs evaluate.py with its defaults and --out on scenes of 3,000 and 30,000 real-size pairs, with an
empty index cache. The scenes take 4.8 GB; they are kept in --folder, if one is given.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

from reading import large_scene
from targets import run_checks

SIZES = 30, 3_000, 30_000
HEB_TEST_PAIRS = 170_000


def evaluate(root, scratch):
    """Seconds and peak gigabytes of one whole process."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        command = [sys.executable, "-m", "hebtorch", "evaluate", "--path", root, "--split", "test"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [*command, "--out", folder],
            stdout=subprocess.DEVNULL,
            env={"NUMBA_CACHE_DIR": scratch, **os.environ, "HEBTORCH_CACHE": folder},
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"The evaluation of {root} failed.")
        return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def main(targets):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", help="where the large scenes are kept (default: nowhere)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        roots = [large_scene(args.folder or scratch, pairs) for pairs in SIZES]
        evaluate(roots[0], scratch)  # Compiles the kernels.
        runs = [evaluate(root, scratch) for root in roots]
    for pairs, (seconds, peak) in zip(SIZES, runs, strict=True):
        print(f"{pairs:>6,} pairs: {seconds:5.1f} s, {peak:.2f} GB")
    # The smallest run stands for start-up, which would otherwise hide growth beyond linear.
    start_up, peak = runs[0][0], runs[-1][1]
    few, many = ((runs[n][0] - start_up) / (SIZES[n] - SIZES[0]) for n in (1, 2))
    whole = start_up + many * HEB_TEST_PAIRS
    print(f"ms a pair: {1e3 * few:.2f} of 3,000, {1e3 * many:.2f} of 30,000")
    targets.at_most("time a pair of 30,000 over that of 3,000", many / few, 1.25)
    targets.at_most("peak memory in GB", peak, 1.5)
    targets.at_most(f"seconds for {HEB_TEST_PAIRS:,} pairs, extrapolated", whole, 240)


if __name__ == "__main__":
    run_checks(main)
