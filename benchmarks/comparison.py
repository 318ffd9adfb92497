"""What the estimator's benchmarks share: running contenders side by side, and judging targets."""

import argparse
import sys
import time
from collections import namedtuple

import cv2
import numpy as np
import torch

import hebtorch
from hebtorch.benchmark import build_estimator
from hebtorch.cli.columns import print_columns
from hebtorch.support.errors import InputError
from hebtorch.support.formatting import number
from hebtorch.support.progress import progress

SEEDS = 5
Figures = namedtuple("Figures", "pose reprojection ms")


def dataset_parser(description, split):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--path", required=True, help="a dataset in HEB's format")
    parser.add_argument("--split", default=split)
    parser.add_argument("--pairs", type=int, default=1000, help="at most this many, evenly spaced")
    return parser


def load_batches(args, batch_size=64):
    data = hebtorch.HEB(args.path, split=args.split)
    indices = np.linspace(0, len(data) - 1, min(len(data), args.pairs)).round().astype(int)
    return batched([data[index] for index in indices], batch_size)


def batched(items, batch_size=64):
    items = sorted(items, key=lambda item: len(item["matches"]))
    return [hebtorch.collate(items[i : i + batch_size]) for i in range(0, len(items), batch_size)]


def timed(function, device="cpu"):
    """A function's result and seconds; on a GPU, by CUDA events."""
    if torch.device(device).type == "cpu":
        start = time.perf_counter()
        return function(), time.perf_counter() - start
    start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
    start.record()
    result = function()
    end.record()
    end.synchronize()
    return result, start.elapsed_time(end) / 1000


def ours(estimate=hebtorch.estimate, device="cpu", columns=9, seeds=SEEDS, **options):
    """A contender: for each seed, a function from a batch to (result, seconds), cuts included."""

    def run(batch, seed):
        matches, mask = batch["matches"][..., :columns].to(device), batch["mask"].to(device)
        return timed(lambda: estimate(matches, mask, seed=seed, **options), device)

    return [lambda batch, seed=seed: run(batch, seed) for seed in range(seeds)]


def peer(name, **options):
    """A contender that is timed inside its library only, after cutting and sorting."""
    estimator = build_estimator(name, **options)

    def run(batch):
        result = estimator(batch["matches"], batch["mask"], None, batch["size1"], batch["size2"])
        return result, estimator.seconds.sum()

    return [run]


def compare(contenders, batches):
    """Print and return mean figures. They take turns batch by batch, so drift hits all alike."""
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    runs = [
        (name, run, hebtorch.HomographyMAA()) for name in contenders for run in contenders[name]
    ]
    seconds = dict.fromkeys(contenders, 0.0)
    for first, *_ in contenders.values():
        first({key: value[:2] for key, value in batches[0].items()})
    with progress("Batches", len(batches)) as advance:
        for batch in batches:
            for name, run, metric in runs:
                result, taken = run(batch)
                metric.update(result.H.cpu(), result.success.cpu(), batch)
                seconds[name] += taken / len(contenders[name])
            advance(1)
    pairs, figures = sum(len(batch["mask"]) for batch in batches), {}
    for name in contenders:
        found = [metric.compute() for owner, _, metric in runs if owner == name]
        means = (np.mean([each[key] for each in found]) for key in ("pose_maa", "reprojection_maa"))
        figures[name] = Figures(*means, 1000 * seconds[name] / pairs)
    rows = [(name, *(number(value, ".3f") for value in row)) for name, row in figures.items()]
    print_columns((f"{pairs} pairs", "pose mAA", "reprojection mAA", "ms a pair"), rows)
    return figures


class Targets:
    def __init__(self):
        self.missed = False

    def at_least(self, what, value, bound):
        self._judge(f"{what}: {value:.3f}, at least {bound:.3f}", value >= bound)

    def at_most(self, what, value, bound):
        self._judge(f"{what}: {value:.3f}, at most {bound:.3f}", value <= bound)

    def _judge(self, line, met):
        print("met   " if met else "MISSED", line)
        self.missed |= not met


def run_checks(main):
    """Call ``main(targets)``, and exit with 1 if a target is missed."""
    targets = Targets()
    try:
        main(targets)
    except InputError as error:
        sys.exit(f"error: {error}")
    sys.exit(int(targets.missed))
