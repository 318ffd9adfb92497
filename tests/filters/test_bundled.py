"""The six networks' weights that ship with the package."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from hebtorch import HEB, collate
from hebtorch.filters import head_of, load_filter, score_batch
from hebtorch.filters.registry import build_filter, checkpoint_file
from hebtorch.filters.weights.checkpoints import read_weights
from hebtorch.metrics.precision_recall import average_precision
from hebtorch.support.recipes import find_recipe
from hebtorch.support.yaml_files import read_yaml

NAMES = ["cne", "acne", "oanet", "clnet", "ng", "dfe"]


def test_together_they_are_small_and_in_half_precision():
    files = [Path(checkpoint_file(name, "bundled")) for name in NAMES]
    assert sum(file.stat().st_size for file in files) <= 15e6
    assert {x.dtype for file in files for x in load_file(file).values()} == {torch.float16}


@pytest.mark.parametrize("name", NAMES)
def test_each_is_the_network_of_its_recipe(name):
    options = read_yaml(find_recipe(name))["model"]["options"]
    stored = read_weights(checkpoint_file(name, "bundled"))
    assert stored.options == options
    network, _ = build_filter(name, "bundled", options)
    assert head_of(network) == stored.head
    assert {x.dtype for x in network.parameters()} == {torch.float32}


@pytest.mark.parametrize("name", NAMES)
def test_each_ranks_an_unseen_site_better_than_the_ratio_and_keeps_its_inliers(facades, name):
    data = HEB(facades, "train", "Kyiv")
    batch = collate([data[index] for index in range(0, len(data), 10)])
    inliers, mask, network = batch["inliers"], batch["mask"], load_filter(name)
    scores, ratios = score_batch(network, batch), score_batch(load_filter("snn"), batch)
    found, baseline = (average_precision(x, inliers, mask).mean() for x in (scores, ratios))
    assert found > 1.3 * baseline
    kept = head_of(network).keep(scores, mask)
    assert (kept & inliers).sum() > 0.7 * inliers.sum()
    assert kept.sum() < 0.6 * mask.sum()
