"""Average precision and mAA of trained filters on a held-out train scene, beside the SNN ratio.

    python benchmarks/filters_accuracy.py --path ROOT --scene Sacre_Coeur cne=runs/cne/last.ckpt ...

Each filter uses its own head, and `hebtorch.estimate` its defaults. mAA is a mean over seeds. The
interval is a 95% bootstrap over image pairs, of the gain in average precision over the first row.
Exits with 1 if a filter's gain is not positive.
"""

import argparse

import numpy as np
from comparison import Scores, intervals, measure, ours, print_markdown, spaced_batches
from targets import run_checks

import hebtorch
from hebtorch.filters import load_filter
from hebtorch.support.formatting import number


def main(targets):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("filters", nargs="+", metavar="NAME=CHECKPOINT")
    parser.add_argument("--path", required=True)
    parser.add_argument("--scene", required=True)
    parser.add_argument("--baseline", default="snn", metavar="NAME[=CHECKPOINT]")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()

    batches = spaced_batches(hebtorch.HEB(args.path, "train", args.scene), batch_size=2)
    contenders, precisions = {}, {}
    for label in [args.baseline, *args.filters]:
        name, _, checkpoint = label.partition("=")
        scores = Scores(load_filter(name, checkpoint or None), batches)
        precisions[label] = scores.average_precisions()
        # The estimator has its own, tuned use of the SNN ratio.
        contenders[label] = ours(seeds=args.seeds, scores=None if name == "snn" else scores)
    gains = {label: precisions[label] - precisions[args.baseline] for label in args.filters}
    rows = [
        [
            label,
            number(np.nanmean(precisions[label])),
            *(intervals(gains[label][:, None], batches) if label in gains else [""]),
            *map(number, (found.pose, found.reprojection)),
        ]
        for label, found in measure(contenders, batches).items()
    ]
    print_markdown(
        ["Filter", "Average precision", "Gain, 95%", "Pose mAA", "Reprojection mAA"], rows
    )
    for label, gain in gains.items():
        targets.judge(f"{label} ranks better than {args.baseline}", np.nanmean(gain) > 0)


if __name__ == "__main__":
    run_checks(main)
