"""Checks the bundled filter against its targets, and exits with 1 if one is missed.

    python benchmarks/hebnet.py speed --data ../shared/data
    python benchmarks/hebnet.py accuracy --data ../shared/data

Each filter uses its own head, and `hebtorch.estimate` its defaults. mAA is a mean over seeds. An
interval is a 95% bootstrap over the cases of each scene. Times are medians on one thread.
"""

import argparse
import math
import sys
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

import hebtorch
from hebtorch.data.opening import open_dataset
from hebtorch.filters import head_of, load_filter, score_batch
from hebtorch.metrics import pair_errors
from hebtorch.metrics.summary import accuracies
from hebtorch.support.progress import progress

NG_WEIGHTS = Path("weights", "weights_e2e_F_rs_r1.00_.net")
MEASURES = ("pose", "reprojection")


def scored_batches(network, data):
    """Collated batches with the network's scores. No network means the SNN ratio."""
    with progress(type(network).__name__ if network else "SNN", len(data)) as advance:
        for start in range(0, len(data), 64):
            items = [data[index] for index in range(start, min(start + 64, len(data)))]
            for item in items if network else []:
                item["scores"] = score_batch(network, hebtorch.collate([item]))[0]
            yield hebtorch.collate(items)
            advance(len(items))


def hit_rates(batches, seeds, **options):
    """(cases, 2): pose and reprojection accuracy."""
    rates = []
    for batch in batches:
        inputs = batch["matches"], batch["mask"], batch.get("scores")
        runs = [hebtorch.estimate(*inputs, seed=seed, **options) for seed in range(seeds)]
        hits = [accuracies(pair_errors(run.H, run.success, batch)) for run in runs]
        rates.append(np.mean([[each[f"{name}_maa"] for name in MEASURES] for each in hits], 0).T)
    return np.concatenate(rates)


def by_scene(rates, data):
    scenes = np.array([scene for scene, _ in data.ids])
    return [rates[scenes == scene] for scene in np.unique(scenes)]


def maa(rates, data):
    return np.mean([part.mean(0) for part in by_scene(rates, data)], 0)


def intervals(gains, data):
    rng = np.random.default_rng(0)
    draws = [rng.choice(part, (2000, len(part))).mean(1) for part in by_scene(gains, data)]
    return [f"{a:+.3f} to {b:+.3f}" for a, b in np.quantile(np.mean(draws, 0), [0.025, 0.975], 0).T]


def check_accuracy(networks, args):
    data, networks = hebtorch.HEB(args.data / "facades", args.split), {"snn": None, **networks}
    batches = {name: list(scored_batches(network, data)) for name, network in networks.items()}
    heads = {"snn": {}, **{name: asdict(head_of(networks[name])) for name in ("ng", "hebnet")}}
    heads["ng, weighted by rank"] = {"half_weight_rank": heads["hebnet"]["half_weight_rank"]}
    print("| Filter | Estimator | Pose mAA | Reprojection mAA | Pose gain | Reprojection gain |")
    print("|---|---|---|---|---|---|")
    plain, epipolar = {}, {}
    for figures, estimator in ((plain, "hebtorch"), (epipolar, "hebtorch_epipolar")):
        rates = {}
        for name, head in heads.items():
            scored = batches[name.partition(",")[0]]
            rates[name] = hit_rates(scored, args.seeds, epipolar=figures is epipolar, **head)
            figures[name] = maa(rates[name], data)
            gains = intervals(rates[name] - rates["snn"], data) if head else ["", ""]
            cells = [name, estimator, *(f"{value:.3f}" for value in figures[name]), *gains]
            print(f"| {' | '.join(cells)} |", flush=True)
    over_snn = plain["hebnet"] - plain["snn"]
    over_ng = plain["hebnet"] - np.maximum(plain["ng"], plain["ng, weighted by rank"])
    for index, (measure, least) in enumerate(zip(MEASURES, (0.84, 0.55), strict=True)):
        yield f"{measure} gain over snn", over_snn[index], 0.03, math.inf
        yield f"{measure} gain over the better ng", over_ng[index], 1e-3, math.inf
        yield f"{measure} mAA in epipolar mode", epipolar["hebnet"][index], least, math.inf

    sequence = open_dataset(args.data / "classic" / "hpatches")
    ours, ratio = (
        hit_rates(scored_batches(networks[name], sequence), args.seeds, **heads[name])[:, 1].mean()
        for name in ("hebnet", "snn")
    )
    print(f"HPatches reprojection mAA: hebnet {ours:.3f}, snn {ratio:.3f}")
    yield "HPatches gain over snn", ours - ratio, -0.04, math.inf


def check_speed(networks, args):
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
    yield "time over ng's", small / ng, 0, 0.2
    allowed = 4 * math.log(64_000) / math.log(16_000)
    yield "growth from 16,000 to 64,000 over N log N", largest / large / allowed, 0, 1


def main():
    checks = {"accuracy": check_accuracy, "speed": check_speed}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("check", choices=checks)
    parser.add_argument("--data", type=Path, required=True, help="has facades, classic and weights")
    parser.add_argument("--split", default="test", choices=("train", "test"))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    networks = {"ng": load_filter("ng", args.data / NG_WEIGHTS), "hebnet": load_filter("hebnet")}
    missed = False
    for name, value, least, most in list(checks[args.check](networks, args)):
        met = least <= value <= most
        target = f"at least {least}" if most == math.inf else f"at most {most}"
        print(f"{'met' if met else 'MISSED'}: {name} is {value:.3f}; the target is {target}")
        missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
