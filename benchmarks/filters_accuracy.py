"""Average precision and mAA of trained filters on a held-out train scene, beside the SNN ratio.

    python benchmarks/filters_accuracy.py --path ROOT --scene Sacre_Coeur cne=runs/cne/last.ckpt ...

Each filter uses its own head, and `hebtorch.estimate` its defaults. mAA is a mean over seeds. The
interval is a 95% bootstrap over cases, of the gain in average precision over the first row. Exits
with 1 if a filter's gain is not positive.
"""

import argparse
import dataclasses
import sys

import numpy as np
import torch
from torch.utils.data import DataLoader

import hebtorch
from hebtorch.data import LengthBatchSampler
from hebtorch.filters import head_of, load_filter, score_batch
from hebtorch.metrics.precision_recall import average_precision
from hebtorch.support.progress import progress


def measure(entry, batches, seeds):
    """Each case's average precision, and the mean pose and reprojection mAA."""
    name, _, checkpoint = entry.partition("=")
    network = load_filter(name, checkpoint or None)
    head = head_of(network)
    metrics, precisions = [hebtorch.HomographyMAA() for _ in range(seeds)], []
    with progress(entry, len(batches)) as advance:
        for batch in batches:
            scores = score_batch(network, batch)
            precisions.append(average_precision(scores, batch["inliers"], batch["mask"]))
            # The estimator has its own, tuned use of the SNN ratio.
            cuts = {} if name == "snn" else {"scores": scores, **dataclasses.asdict(head)}
            for seed, metric in enumerate(metrics):
                result = hebtorch.estimate(batch["matches"], batch["mask"], seed=seed, **cuts)
                metric.update(result.H, result.success, batch)
            advance(1)
    figures = [metric.compute() for metric in metrics]
    means = [np.mean([each[key] for each in figures]) for key in ("pose_maa", "reprojection_maa")]
    return torch.cat(precisions).numpy(), *means


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("filters", nargs="+", metavar="NAME=CHECKPOINT")
    parser.add_argument("--path", required=True)
    parser.add_argument("--scene", required=True)
    parser.add_argument("--baseline", default="snn", metavar="NAME[=CHECKPOINT]")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()

    data = hebtorch.HEB(args.path, "train", args.scene)
    sampler = LengthBatchSampler(data.lengths, 2)
    batches = list(DataLoader(data, batch_sampler=sampler, collate_fn=hebtorch.collate))
    resamples = np.random.default_rng(0).integers(len(data), size=(2000, len(data)))
    print("| Filter | Average precision | Gain, 95% | Pose mAA | Reprojection mAA |")
    print("|---|---|---|---|---|")
    baseline, behind = None, False
    for entry in [args.baseline, *args.filters]:
        precisions, pose, reprojection = measure(entry, batches, args.seeds)
        gain = ""
        if baseline is None:
            baseline = precisions
        else:
            gains = precisions - baseline
            low, high = np.quantile(np.nanmean(gains[resamples], 1), [0.025, 0.975])
            gain, behind = f"{low:+.3f} to {high:+.3f}", behind or np.nanmean(gains) <= 0
        cells = [entry, f"{np.nanmean(precisions):.3f}", gain, f"{pose:.3f}", f"{reprojection:.3f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
    return int(behind)


if __name__ == "__main__":
    sys.exit(main())
