import math

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hebtorch.geometry.decomposition import (
    decompose_homography,
    line_angle,
    plane_of,
    rotation_angle,
)

K = torch.tensor([[900.0, 0, 500], [0, 900, 400], [0, 0, 1]], dtype=torch.float64)
EYE = torch.eye(3, dtype=torch.float64)


def scene(seed):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=3)
    parts = (
        Rotation.random(rng=rng).as_matrix(),
        rng.uniform(-0.4, 0.4, 3),
        normal / np.linalg.norm(normal),
    )
    R, t, normal = map(torch.tensor, parts)
    return R, t, normal, K @ (R + t[:, None] * normal) @ K.inverse()


@given(st.integers(0, 10**6), st.sampled_from([1.0, -1.0, 1e-200, -1e200]))
def test_one_solution_is_the_truth_at_any_scale(seed, scale):
    R, t, normal, H = scene(seed)
    found = decompose_homography(scale * H, K, K)
    errors = (
        rotation_angle(found.R, R)
        + (found.t - t).norm(dim=-1)
        + (found.normal - normal).norm(dim=-1)
    )
    assert found.valid
    assert errors.min() < 1e-6
    torch.testing.assert_close(found.R @ found.R.mT, EYE.expand(4, 3, 3))
    torch.testing.assert_close(plane_of(H, torch.column_stack([R, t]), K, K), normal)


def test_all_four_solutions_are_opencvs():
    H = scene(0)[-1]
    found = decompose_homography(H, K, K)
    _, rotations, translations, _ = cv2.decomposeHomographyMat(H.numpy(), K.numpy())
    for R, t in zip(rotations, translations, strict=True):
        errors = rotation_angle(found.R, torch.tensor(R)) + (found.t - torch.tensor(t).T).norm(
            dim=-1
        )
        assert errors.min() < 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pure_rotation_of_either_sign(sign):
    R = scene(1)[0]
    found = decompose_homography(sign * R, EYE, EYE)
    torch.testing.assert_close(found.R, R.expand(4, 3, 3))
    assert not found.t.any()


def test_unusable_matrices_are_flagged_without_harming_others():
    H = torch.stack([scene(0)[-1], 0 * EYE, math.nan * EYE, torch.ones(3, 3)])
    found = decompose_homography(H, K, K)
    assert found.valid.tolist() == [True, False, False, False]
    assert found.R.isfinite().all()
    assert found.t.isfinite().all()


@pytest.mark.parametrize("angle", [1e-9, 1.0, math.pi - 1e-9])
def test_angles_are_precise_at_both_ends(angle):
    R = torch.tensor(Rotation.from_rotvec([0, 0, angle]).as_matrix())
    assert rotation_angle(R, EYE).item() == pytest.approx(angle, rel=1e-12)
    assert line_angle(R[0], -3 * EYE[0]).item() == pytest.approx(
        min(angle, math.pi - angle), rel=1e-6
    )
