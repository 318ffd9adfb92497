import numpy as np
import pytest

from hebtorch.estimators.peers.eas import distance, subspace_distance, without_repeats


def test_the_prefilter_separates_an_affine_map_from_outliers():
    random = np.random.default_rng(0)
    points = random.uniform(0, 1000, (300, 4))
    points[:120, 2:] = points[:120, :2] @ [[0.9, 0.2], [-0.1, 1.1]] + 20
    near = subspace_distance(points) <= 0.15
    assert near[:120].all()
    assert near[120:].mean() < 0.25


def test_under_the_identity_both_points_share_the_error():
    assert distance(np.eye(3), np.array([[10.0, 20, 13, 24]])) == pytest.approx(5 / np.sqrt(2))


def test_repeated_targets_go_first_and_then_repeated_sources():
    points = np.array([[0, 0, 5, 5], [1, 1, 5, 5], [2, 2, 7, 7], [2, 2, 6, 6]])
    assert without_repeats(points).tolist() == [[0, 0, 5, 5], [2, 2, 6, 6]]
