import sys

import cv2
import kornia.feature
import numpy as np
import pytest
import torch

import hebtorch
from hebtorch import InputError
from hebtorch.features import detection, match_photos, matching
from hebtorch.features.detection import Detector, frames_of
from hebtorch.features.matching import Matcher
from hebtorch.features.photos import read_photo
from hebtorch.geometry import transfer, transfer_error

H = np.array([[0.9, 0.1, 12], [-0.08, 1.0, 20], [2e-4, -1e-4, 1]])
PLUG_INS = "tests.features.plug_ins"


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    noise = np.random.default_rng(0).integers(256, size=(40, 50), dtype=np.uint8)
    first, folder = (
        cv2.resize(noise, (250, 200), interpolation=cv2.INTER_CUBIC),
        tmp_path_factory.mktemp("photos"),
    )
    cv2.imwrite(str(folder / "a.png"), first)
    cv2.imwrite(str(folder / "b.png"), cv2.warpPerspective(first, H, (243, 221)))
    return folder / "a.png", folder / "b.png"


@pytest.fixture
def downloads(monkeypatch):
    """Stands in for the network: what is put here is served, and anything else fails."""
    served = []

    def download(*_, **__):
        if not served:
            raise RuntimeError("Failed to load weights: no route to host")
        return served[0]

    for module in (kornia.feature.ALIKED, kornia.feature.LightGlue):
        monkeypatch.setattr(sys.modules[module.__module__], "load_state_dict_from_url", download)
    return served


def distance(matches):
    points = torch.cartesian_prod(*[torch.tensor([20.0, 180])] * 2)
    found = hebtorch.estimate(matches).H
    return transfer_error(found, points, transfer(torch.tensor(H), points)).max()


@pytest.mark.parametrize("model", ["t16", "n16"])
def test_aliked_from_a_file(photos, shared_data, downloads, model):
    weights = shared_data / "weights" / f"aliked-{model}.pth"
    matches = match_photos(*photos, detector="ALIKED", detector_weights=weights, max_keypoints=300)
    assert 100 < len(matches) <= 300
    assert matches[:, 4:8].isnan().all()
    assert distance(matches) < 1


def test_aliked_from_kornias_source_on_large_and_blank_photos(
    photos, shared_data, downloads, monkeypatch
):
    downloads.append(torch.load(shared_data / "weights" / "aliked-n16.pth", weights_only=True))
    monkeypatch.setattr(detection, "MAX_NETWORK_PIXELS", 25_000)
    assert distance(match_photos(*photos, detector="aliked")) < 1.5
    match = Matcher("mutual", Detector("aliked"))
    for shape in ((1, 1), (64, 64)):
        assert match(np.zeros(shape, np.uint8), read_photo(photos[0])).shape == (0, 9)


@pytest.mark.parametrize("options", [{"detector": "aliked"}, {"matcher": "lightglue"}])
def test_a_failed_download_names_the_remedy(photos, downloads, options):
    with pytest.raises(InputError, match=f"no route.*--{next(iter(options))}_weights"):
        match_photos(*photos, **options)


def test_lightglue_gets_what_kornias_own_wrapper_would_give_it(photos, downloads, tmp_path):
    """The weights are random, so this shows the plumbing and nothing about accuracy."""
    torch.manual_seed(0)
    network = kornia.feature.LightGlue(None, input_dim=128, add_scale_ori=True)
    for assignment in network.log_assignment:
        assignment.final_proj.weight.data *= 40
    downloads.append(network.state_dict())
    torch.save(network.state_dict(), tmp_path / "glue.pth")

    detector, pixels = Detector(max_keypoints=80), [read_photo(photo) for photo in photos]
    first, second = map(detector, pixels)
    with torch.no_grad():
        scores, indices = kornia.feature.LightGlueMatcher("sift")(
            first.descriptors,
            second.descriptors,
            *(frames_of(side.keypoints)[None] for side in (first, second)),
            *(photo.shape for photo in pixels),
        )
    assert len(indices) > 5
    expected = matching.match_table(first.keypoints, second.keypoints, indices, 1 - scores[:, 0])
    for weights in (None, tmp_path / "glue.pth"):
        found = match_photos(
            *photos, max_keypoints=80, matcher="lightglue", matcher_weights=weights
        )
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "name", [f"{PLUG_INS}.Nearest", f"{PLUG_INS}.Dense", "kornia.feature.DescriptorMatcher"]
)
def test_a_class_path_matches_and_lower_ratios_are_better(photos, monkeypatch, name):
    monkeypatch.setattr(matching, "MAX_NETWORK_PIXELS", 30_000)
    matches = match_photos(*photos, matcher=name)
    assert distance(matches) < 0.5
    right = transfer_error(torch.tensor(H), matches[:, :2], matches[:, 2:4]) < 1
    assert matches[right, 8].mean() < matches[~right, 8].mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matcher": "lightglu"}, "Did you mean 'lightglue'"),
        ({"matcher": f"{PLUG_INS}.OutOfRange"}, "returned something else"),
        ({"matcher": "torch.nn.Identity"}, "returned something else"),
        ({"matcher_weights": "glue.pth"}, "mutual matcher has no weights"),
        ({"detector_weights": "aliked.pth"}, "RootSIFT has no weights"),
        ({"detector": "aliked", "detector_weights": "none.pth"}, "No such file"),
        ({"detector": "aliked", "detector_weights": "other.pth"}, "does not hold the weights"),
        ({"detector": "aliked", "detector_weights": "code.pth"}, "holds a state_dict"),
    ],
)
def test_mistakes_are_explained(photos, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    torch.save(torch.nn.Linear(1, 1).state_dict(), "other.pth")
    torch.save(torch.nn.Linear(1, 1), "code.pth")
    with pytest.raises(InputError, match=message):
        match_photos(*photos, **options)
