import pytest
import torch

import hebtorch
from hebtorch.data.synthetic_case import make_case


def accuracy(batch, **options):
    result = hebtorch.estimate(batch["matches"], batch["mask"], **options)
    metric = hebtorch.HomographyMAA()
    metric.update(result.H, result.success, batch)
    return metric.compute()


def test_epipolar_mode_improves_the_pose_of_real_pairs(facades, backend):
    data = hebtorch.HEB(facades, split="train")
    batch = hebtorch.collate([data[index] for index in range(0, len(data), 9)])
    plain, epipolar = (
        accuracy(batch, epipolar=mode, backend=backend, max_iterations=300)
        for mode in (False, True)
    )
    assert epipolar["pose_maa"] > plain["pose_maa"] + 0.05


@pytest.mark.parametrize("kind", ["flat", "rotation"])
def test_without_parallax_the_plain_homography_stays(kind, backend):
    batch = hebtorch.collate([make_case(seed, kind, matches=600) for seed in range(12)])
    plain, epipolar = (
        hebtorch.estimate(batch["matches"], batch["mask"], epipolar=mode, backend=backend).H
        for mode in (False, True)
    )
    assert torch.equal(plain, epipolar)
