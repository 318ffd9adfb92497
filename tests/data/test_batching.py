import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hebtorch import InputError, collate
from hebtorch.data import LengthBatchSampler
from hebtorch.data.synthetic_case import make_case


def test_collate_pads_and_masks(items):
    scored = [item | {"scores": item["matches"][:, 8], "index": 3} for item in items]
    batch = collate(scored)
    for row, item in enumerate(scored):
        for key in ("matches", "inliers", "scores"):
            assert torch.equal(batch[key][row][batch["mask"][row]], item[key])
            assert not batch[key][row][~batch["mask"][row]].any()
    assert batch["name"] == [item["name"] for item in items]
    assert (batch["pose"].shape, batch["scale"].shape, batch["index"].sum()) == (
        (5, 3, 4),
        (5,),
        15,
    )


def test_collate_takes_cases_without_matches():
    empty, three = make_case(0, "flat", 0, 0), make_case(0, "flat", 3, 3)
    assert collate([empty])["matches"].shape == (1, 0, 9)
    assert collate([empty, three])["mask"].tolist() == [[False] * 3, [True] * 3]


@given(st.integers(0, 300), st.integers(1, 9), st.integers(1, 4), st.booleans(), st.booleans())
def test_ranks_get_equal_counts_and_cover_the_cases(count, size, world_size, shuffle, drop_last):
    lengths = np.random.default_rng(count).integers(0, 50, count)
    samplers = [
        LengthBatchSampler(lengths, size, shuffle, 1, drop_last, rank, world_size)
        for rank in range(world_size)
    ]
    assert {len(list(sampler)) for sampler in samplers} == {len(samplers[0])}
    seen = [index for sampler in samplers for batch in sampler for index in batch]
    if drop_last:
        assert len(seen) == len(set(seen)) == count - count % (size * world_size)
    else:
        assert set(seen) == set(range(count))
        assert len(seen) <= count + (world_size - 1) * size


def test_epochs_differ_seeds_repeat_and_padding_is_small():
    lengths = np.random.default_rng(0).integers(100, 4000, 2000)
    sampler = LengthBatchSampler(lengths, 16, shuffle=True)
    first = list(sampler)
    assert first == list(LengthBatchSampler(lengths, 16, shuffle=True))
    sampler.sampler.set_epoch(1)
    assert not set(map(frozenset, first)) & set(map(frozenset, sampler))
    assert sum(lengths[batch].max() * len(batch) for batch in first) < 1.05 * lengths.sum()


@pytest.mark.parametrize("options", [{"batch_size": 0}, {"rank": 0}, {"rank": 2, "world_size": 2}])
def test_bad_sampler_options(options):
    with pytest.raises(InputError):
        LengthBatchSampler([1], **{"batch_size": 1} | options)
