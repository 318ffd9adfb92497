"""The torch back end against the Numba one and kornia's RANSAC. --device cuda measures a GPU."""

import math

import torch
from comparison import compare, dataset_parser, load_batches, ours, peer
from targets import run_checks

from hebtorch.ransac.torch_backend.scoring import scorer_for
from hebtorch.support.devices import open_device

OUR_BUDGETS, KORNIAS_BUDGETS = (30, 60, 100), (100, 1000, 10_000)


def main(targets):
    parser = dataset_parser(__doc__, "test")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    device = open_device(args.device)
    on_cpu = device.type == "cpu"
    if not on_cpu:
        torch.cuda.set_device(device.index or 0)
        print(f"{torch.cuda.get_device_name()}, scoring by {scorer_for(device).__name__}")
    contenders = {}
    for mode in ("plain", "epipolar"):
        contenders[f"Numba, {mode}"] = ours(epipolar=mode == "epipolar")
        contenders[f"torch, {mode}"] = ours(
            device=device, backend="torch", epipolar=mode == "epipolar"
        )
    for budget in OUR_BUDGETS:
        contenders[f"torch, {budget}"] = ours(device=device, backend="torch", max_iterations=budget)
    for budget in KORNIAS_BUDGETS if on_cpu else ():
        contenders[f"kornia, {budget}"] = peer(
            "kornia", threshold=12, snn_threshold=0.82, max_iterations=budget
        )
    found = compare(contenders, load_batches(args, batch_size=72 if on_cpu else 512))

    for mode in ("plain", "epipolar"):
        numba, reference = found[f"Numba, {mode}"], found[f"torch, {mode}"]
        gap = max(
            abs(numba.pose - reference.pose), abs(numba.reprojection - reference.reprojection)
        )
        targets.at_most(f"largest mAA gap between the back ends, {mode}", gap, 0.015)
    candidates = [found[f"torch, {budget}"] for budget in (*OUR_BUDGETS, "plain")]
    for budget in KORNIAS_BUDGETS if on_cpu else ():
        theirs = found[f"kornia, {budget}"]
        as_good = [
            c.ms
            for c in candidates
            if c.pose >= theirs.pose and c.reprojection >= theirs.reprojection
        ]
        speed = theirs.ms / min(as_good, default=math.inf)
        targets.at_least(f"speed over kornia at {budget}, with both mAAs as high", speed, 3)


if __name__ == "__main__":
    run_checks(main)
