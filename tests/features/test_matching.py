import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hebtorch.features import match_photos
from hebtorch.features.mutual import mutual_matches
from hebtorch.geometry import transfer_error


def descriptors(count, seed):
    return torch.rand(count, 16, generator=torch.Generator().manual_seed(seed))


@given(st.integers(1, 300), st.integers(2, 300), st.integers(1, 20_000), st.integers(0, 99))
def test_equals_the_full_distance_matrix_at_any_block_size(count1, count2, block, seed):
    first, second = descriptors(count1, seed).double(), descriptors(count2, seed + 100).double()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hebtorch.features.mutual._CPU_BLOCK", block)
        indices, ratios = mutual_matches(first, second)
    distances = torch.cdist(first, second)
    two, nearest = distances.topk(2, largest=False)
    mutual = distances.argmin(0)[nearest[:, 0]] == torch.arange(count1)
    assert indices.tolist() == [[i, int(nearest[i, 0])] for i in range(count1) if mutual[i]]
    assert torch.allclose(ratios, two[mutual, 0] / two[mutual, 1])


def test_copies_match_once_and_are_ambiguous():
    copies = descriptors(1, 0).expand(50, -1)
    indices, ratios = mutual_matches(copies, copies)
    assert (len(indices), ratios.tolist()) == (1, [1.0])


@pytest.mark.parametrize(("count1", "count2", "ratios"), [(0, 5, []), (5, 0, []), (5, 1, [1.0])])
def test_too_few_descriptors(count1, count2, ratios):
    indices, found = mutual_matches(descriptors(count1, 0), descriptors(count2, 1))
    assert (indices.shape, found.tolist()) == ((len(ratios), 2), ratios)


def test_autocast_changes_nothing():
    pair = descriptors(300, 0), descriptors(300, 1)
    with torch.autocast("cpu"):
        cast = mutual_matches(*pair)
    assert all(map(torch.equal, cast, mutual_matches(*pair)))


@pytest.mark.cuda
def test_a_gpu_finds_the_same_matches():
    first, second = descriptors(900, 0).double(), descriptors(700, 1).double()
    on_gpu = mutual_matches(first.cuda(), second.cuda())[0]
    assert torch.equal(on_gpu.cpu(), mutual_matches(first, second)[0])


def test_matches_of_real_photos_follow_their_homography(shared_data):
    folder = next((shared_data / "classic" / "hpatches").rglob("H_1_3")).parent
    matches = match_photos(folder / "1.ppm", folder / "3.ppm", max_keypoints=2000)
    assert (matches.shape[1], matches.dtype) == (9, torch.float32)
    sure = matches[matches[:, 8] < 0.7]
    errors = transfer_error(torch.tensor(np.loadtxt(folder / "H_1_3")), sure[:, :2], sure[:, 2:4])
    assert len(sure) > 200
    assert errors.median() < 1
