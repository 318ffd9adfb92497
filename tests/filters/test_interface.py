import math
import pickle

import h5py
import numpy as np
import pytest
import torch
from torch import nn

from hebtorch import InputError, collate
from hebtorch.data.synthetic_case import make_case
from hebtorch.filters import Head, PrecomputedScores, head_of, load_filter, score_batch
from hebtorch.filters.scores import score_writer
from hebtorch.metrics.precision_recall import average_precision, ranking_quality


@pytest.fixture(scope="module")
def batch():
    item = make_case(0, matches=500, inliers=100)
    items = [item | {key: item[key][:n] for key in ("matches", "inliers")} for n in (300, 400)]
    return collate(items) | {"scene": ["Alamo", "Alamo"], "name": ["a_b_0", "a_b_1"]}


def test_a_head_applies_both_cuts_and_skips_padding():
    scores = torch.tensor([[5, 4, 4, 9, 4, 4, 1, math.nan]])
    mask = torch.arange(8)[None] != 3
    assert Head(top_k=4).keep(scores, mask).nonzero()[:, 1].tolist() == [0, 1, 2, 4]
    assert Head(4, 100).keep(scores, mask).nonzero()[:, 1].tolist() == [0, 1, 2, 4, 5]
    assert Head().keep(scores, mask).sum() == 6
    with pytest.raises(InputError, match="at least 4"):
        Head(top_k=3)


def test_a_filter_gets_intrinsics_only_if_it_asks(batch):
    class Plain(nn.Module):
        def forward(self, matches, mask, size1, size2, **others):
            return matches[..., 0] * 0 + len(others)

    class Calibrated(nn.Module):
        def forward(self, matches, mask, size1, size2, K1, K2):
            return K2[:, :1, 0].expand_as(mask)

    assert score_batch(Plain(), batch)[0, [0, -1]].tolist() == [0, -math.inf]
    assert torch.equal(score_batch(Calibrated(), batch)[:, 0], batch["K2"][:, 0, 0].float())


def test_scores_of_the_wrong_shape_are_named(batch):
    class Wrong(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = nn.Linear(9, 1)

        def forward(self, matches, *_):
            return self.head(matches)

    assert head_of(Wrong()) == Head()
    with pytest.raises(InputError, match=r"Wrong returned .*400, 1"):
        score_batch(Wrong(), batch)


def test_a_forward_without_the_sizes_is_named(batch):
    class Short(nn.Module):
        def forward(self, matches, mask):
            return matches[..., 0]

    with pytest.raises(InputError, match=r"Short.forward.*must take matches, mask, size1, size2"):
        score_batch(Short(), batch)


def test_snn_ranks_by_the_ratio(batch):
    scores = score_batch(load_filter("snn"), batch)
    torch.testing.assert_close(scores[1], 1 - batch["matches"][1, :, 8])


def test_adalam_keeps_the_plane_and_drops_shuffled_matches():
    adalam, item = load_filter("adalam"), make_case(0, "flat", matches=600, inliers=300)
    whole = collate([item, item | {key: item[key][:3] for key in ("matches", "inliers")}])
    kept = head_of(adalam).keep(score_batch(adalam, whole), whole["mask"])
    assert kept[0][item["inliers"]].float().mean() > 0.7
    assert not kept[1].any()
    whole["matches"][0, :, 2:4] = item["matches"][:, 2:4].roll(7, 0)
    assert head_of(adalam).keep(score_batch(adalam, whole), whole["mask"]).sum() < 30


def test_exported_scores_are_official_and_read_back(batch, tmp_path):
    scores = score_batch(load_filter("snn"), batch)
    with score_writer(tmp_path, "Alamo") as write:
        for name, row, mask in zip(batch["name"], scores, batch["mask"], strict=True):
            write(name, row[mask])
    with h5py.File(tmp_path / "Alamo.h5") as file:
        assert {name: file[name].shape for name in file} == {"a_b_0": (300,), "a_b_1": (400,)}
    (tmp_path / "Alamo.h5").rename(tmp_path / "oanet_ALAMO_scores.h5")
    stored = PrecomputedScores(tmp_path)
    assert torch.equal(score_batch(stored, batch), scores)
    assert torch.equal(score_batch(pickle.loads(pickle.dumps(stored)), batch), scores)


@pytest.mark.parametrize(
    ("scene", "lengths", "message"),
    [
        ("Alamo", [300], "missing"),
        ("Alamo", [300, 7], "400 matches"),
        ("Other", [], "0 score files"),
    ],
)
def test_scores_of_other_data_are_refused(batch, tmp_path, scene, lengths, message):
    with score_writer(tmp_path, scene) as write:
        for name, length in zip(batch["name"], lengths, strict=False):
            write(name, np.zeros(length))
    with pytest.raises(InputError, match=message):
        score_batch(PrecomputedScores(tmp_path), batch)


def test_an_export_stays_in_its_folder_and_appears_only_whole(tmp_path):
    with pytest.raises(KeyError), score_writer(tmp_path, "Alamo"):
        raise KeyError
    with score_writer(tmp_path, "../out") as write:
        write("a", [1.0])
    assert PrecomputedScores(tmp_path).file_of("../out") == next(tmp_path.iterdir())
    assert len(list(tmp_path.iterdir())) == 1


def test_average_precision():
    scores = torch.tensor([[9, 8, 7, 7, 99], [1, 1, 1, 1, 1], [1, 2, 3, 4, 5]])
    inliers = torch.tensor([[1, 0, 1, 0, 1], [1, 0, 0, 0, 0], [0, 0, 0, 0, 0]]).bool()
    found = average_precision(scores, inliers, (torch.arange(5) < 4).expand(3, 5))
    assert found.tolist() == pytest.approx([(1 + 2 / 4) / 2, 1 / 4, math.nan], nan_ok=True)


def test_a_compiled_hebnet_scores_as_the_plain_one():
    batch, network = collate([make_case(0, matches=100, inliers=40)]), load_filter("hebnet")
    compiled = score_batch(torch.compile(network, backend="aot_eager"), batch)
    torch.testing.assert_close(compiled, score_batch(network, batch), rtol=0.05, atol=0.05)


def test_the_precision_is_read_where_each_recall_is_first_reached():
    scores = torch.tensor([[5.0, 4, 3, 2, 1, 9]] * 2)
    inliers = torch.tensor([[0, 1, 0, 0, 1, 1], [0] * 6]).bool()
    found = ranking_quality(scores, inliers, (torch.arange(6) < 5).expand(2, 6))
    assert found[0].tolist() == pytest.approx([0.45] + [1 / 2] * 10 + [2 / 5] * 10)
    assert found[1].isnan().all()
