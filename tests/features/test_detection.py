import cv2
import numpy as np
import pytest
import torch

from hebtorch import InputError
from hebtorch.features import detection
from hebtorch.features.detection import Detector
from hebtorch.features.matching import match_table
from hebtorch.features.mutual import mutual_matches

KORNIA = "kornia.feature.SIFTFeatureScaleSpace"


def blob():
    y, x = np.indices((96, 128))
    return (30 + 200 * np.exp(-((x - 70) ** 2 + (y - 41) ** 2) / 50)).round().astype(np.uint8)


@pytest.mark.parametrize("name", ["RootSIFT", KORNIA])
def test_position_and_size_follow_opencv(name):
    x, y, _, size = Detector(name, 5)(blob()).keypoints[0].tolist()
    assert (x, y) == pytest.approx((70, 41), abs=0.1)
    assert size == pytest.approx(2 * 5, rel=0.15)


@pytest.mark.parametrize("name", ["rootsift", KORNIA])
def test_a_clockwise_quarter_turn_adds_90_degrees(name):
    noise = np.random.default_rng(0).integers(256, size=(24, 24), dtype=np.uint8)
    photo = cv2.resize(noise, (129, 129), interpolation=cv2.INTER_CUBIC)
    first, second = map(Detector(name, 100), [photo, np.rot90(photo, -1).copy()])
    found = mutual_matches(first.descriptors, second.descriptors)
    table = match_table(first.keypoints, second.keypoints, *found)
    assert len(first.keypoints) == 100
    assert ((table[:, 5] - table[:, 4]) % 360).median() == pytest.approx(90, abs=2)
    assert (table[:, 3] - table[:, 0]).abs().median() < 0.1
    assert first.descriptors.norm(dim=1) == pytest.approx(1, abs=1e-3)


def test_keypoints_of_a_large_photo_are_in_its_own_pixels(monkeypatch):
    whole = Detector()(blob()).keypoints[0]
    monkeypatch.setattr(detection, "_MAX_PIXELS", 3000)
    shrunk = Detector()(blob()).keypoints[0]
    assert not torch.equal(shrunk, whole)
    assert torch.allclose(shrunk[[0, 1, 3]], whole[[0, 1, 3]], atol=0.25)


@pytest.mark.parametrize("shape", [(1, 1), (2, 500), (64, 64)])
def test_a_blank_photo_has_no_features(shape):
    keypoints, descriptors = Detector()(np.full(shape, 77, np.uint8))
    assert (keypoints.shape, descriptors.shape) == ((0, 4), (0, 128))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("rotsift", "Did you mean 'rootsift'"),
        ("kornia.feature.SIFTFeatur", "Did you mean 'SIFTFeature'"),
        ("torch.nn.Linear", "Cannot create"),
        ("torch.nn.Identity", "returned something else"),
        ("torch.nn.MSELoss", "Cannot run"),
    ],
)
def test_a_wrong_detector_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        Detector(name)(blob())
