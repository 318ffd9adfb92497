import pytest
import torch

from hebtorch import InputError
from hebtorch.filters import baselines, load_filter, score_batch


def pair_of(count):
    sizes = dict.fromkeys(("size1", "size2"), torch.ones(1, 2))
    matches = torch.rand(1, count, 9, generator=torch.Generator().manual_seed(0))
    return {"matches": matches, "mask": torch.ones(1, count).bool(), **sizes}


@pytest.mark.parametrize("name", ["snn", "adalam", "hebnet"])
def test_too_many_matches_are_refused_at_once(name):
    with pytest.raises(InputError, match="limit is 200,000"):
        score_batch(load_filter(name), pair_of(200_001))


def test_adalam_tries_only_the_best_of_very_many(monkeypatch):
    monkeypatch.setattr(baselines, "_accepted", lambda matches, *_: torch.arange(len(matches)))
    batch = pair_of(40_000)
    accepted, ratios = score_batch(load_filter("adalam"), batch) >= 1, batch["matches"][..., 8]
    assert accepted.sum() == 10_000
    assert ratios[accepted].max() <= ratios[~accepted].min()
