"""Checks the bundled filter against its targets, and exits with 1 if one is missed.

    python benchmarks/hebnet.py speed --data ../shared/data
    python benchmarks/hebnet.py accuracy --data ../shared/data

Each filter uses its own head, and `hebtorch.estimate` its defaults. mAA is a mean over seeds. An
interval is a 95% bootstrap over the image pairs of each scene. Times are medians on one thread.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch
from comparison import Scores, intervals, measure, ours, print_markdown, spaced_batches
from targets import run_checks

import hebtorch
from hebtorch.data.opening import open_dataset
from hebtorch.filters import load_filter, score_batch
from hebtorch.support.formatting import number

NG_WEIGHTS = Path("weights", "weights_e2e_F_rs_r1.00_.net")
PLAIN, EPIPOLAR, WEIGHTED_NG = "hebtorch", "hebtorch_epipolar", "ng, weighted by rank"


def check_accuracy(networks, args, targets):
    batches = spaced_batches(hebtorch.HEB(args.data / "facades", args.split), batch_size=8)
    ng, hebnet = (Scores(networks[name], batches) for name in ("ng", "hebnet"))
    filters = {
        "snn": {},
        "ng": {"scores": ng},
        "hebnet": {"scores": hebnet},
        WEIGHTED_NG: {"scores": ng, "half_weight_rank": hebnet.head["half_weight_rank"]},
    }
    contenders = {
        (name, mode): ours(seeds=args.seeds, epipolar=mode == EPIPOLAR, **options)
        for mode in (PLAIN, EPIPOLAR)
        for name, options in filters.items()
    }
    found, rows = measure(contenders, batches), []
    for (name, mode), figures in found.items():
        gains = intervals(figures.hits - found["snn", mode].hits, batches)
        maas = map(number, (figures.pose, figures.reprojection))
        rows.append([name, mode, *maas, *(["", ""] if name == "snn" else gains)])
    header = "Filter", "Estimator", "Pose mAA", "Reprojection mAA", "Pose gain", "Reprojection gain"
    print_markdown(header, rows)
    for metric, least in (("pose", 0.84), ("reprojection", 0.55)):
        maa = {name: getattr(found[name, PLAIN], metric) for name in filters}
        better_ng = max(maa["ng"], maa[WEIGHTED_NG])
        targets.at_least(f"{metric} gain over snn", maa["hebnet"] - maa["snn"], 0.03)
        targets.at_least(f"{metric} gain over the better ng", maa["hebnet"] - better_ng, 1e-3)
        with_epipolar = getattr(found["hebnet", EPIPOLAR], metric)
        targets.at_least(f"{metric} mAA in epipolar mode", with_epipolar, least)

    batches = spaced_batches(open_dataset(args.data / "classic" / "hpatches"))
    sources = {"hebnet": Scores(networks["hebnet"], batches), "snn": None}
    contenders = {name: ours(seeds=args.seeds, scores=scores) for name, scores in sources.items()}
    learned, ratio = (figures.reprojection for figures in measure(contenders, batches).values())
    print(f"HPatches reprojection mAA: hebnet {learned:.3f}, snn {ratio:.3f}")
    targets.at_least("HPatches gain over snn", learned - ratio, -0.04)


def check_speed(networks, args, targets):
    torch.set_num_threads(1)
    data = hebtorch.HEB(args.data / "facades", "train", "Kyiv")
    matches = torch.cat([data[index]["matches"] for index in range(40)])
    jobs = [("ng", 2000), ("hebnet", 2000), ("hebnet", 16_000), ("hebnet", 64_000)]
    seconds = {job: [] for job in jobs}
    # In turns, so that a busy moment slows all alike.
    for name, count in jobs * 12:
        batch = hebtorch.collate([data[0]])
        batch.update(matches=matches[None, :count], mask=torch.ones(1, count, dtype=torch.bool))
        for _ in range(3):
            start = time.perf_counter()
            score_batch(networks[name], batch)
            seconds[name, count].append(time.perf_counter() - start)
    medians = [np.median(seconds[job]) for job in jobs]
    for (name, count), median in zip(jobs, medians, strict=True):
        print(f"{name}, {count:,} matches: {1e3 * median:.1f} ms")
    ng, small, large, largest = medians
    targets.at_most("time over ng's", small / ng, 0.2)
    allowed = 4 * math.log(64_000) / math.log(16_000)
    targets.at_most("growth from 16,000 to 64,000 over N log N", largest / large / allowed, 1)


def main(targets):
    checks = {"accuracy": check_accuracy, "speed": check_speed}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("check", choices=checks)
    parser.add_argument("--data", type=Path, required=True, help="has facades, classic and weights")
    parser.add_argument("--split", default="test", choices=("train", "test"))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    networks = {"ng": load_filter("ng", args.data / NG_WEIGHTS), "hebnet": load_filter("hebnet")}
    checks[args.check](networks, args, targets)


if __name__ == "__main__":
    run_checks(main)
