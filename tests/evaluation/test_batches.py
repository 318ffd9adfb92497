import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from hebtorch.evaluation.batches import Batches


def items(lengths):
    return [
        {"matches": torch.full((n, 1), case), "name": str(case)} for case, n in enumerate(lengths)
    ]


@pytest.mark.parametrize("workers", [0, 2])
def test_every_case_comes_once_under_its_own_number(workers):
    data, cases = items(np.random.default_rng(0).integers(0, 9, 3000)), np.arange(0, 3000, 2)
    seen = []
    for numbers, batch in DataLoader(Batches(data, [cases], 100), None, num_workers=workers):
        assert batch["name"] == list(map(str, numbers))
        seen += numbers
    assert sorted(seen) == cases.tolist()


def test_a_huge_pair_is_not_padded_into_a_whole_batch():
    batches = Batches(items([10, 200_000, 10, 12]), [np.arange(4)], 4)
    assert [tuple(batch["mask"].shape) for _, batch in batches] == [(1, 200_000), (3, 12)]
