import pytest
import torch
from torch import nn

from hebtorch import collate
from hebtorch.data.synthetic_case import make_case
from hebtorch.filters import Head, score_batch
from hebtorch.training.heads import choose_head


class ByRatio(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, matches, mask, size1, size2):
        return -matches[..., 8]


@pytest.fixture(scope="module")
def batch():
    """The ratio is an oracle, but only the best few matches pass a threshold of −0.1."""
    batch = collate([make_case(seed, matches=160, inliers=40) for seed in range(8)])
    noise = torch.rand(batch["mask"].shape, generator=torch.Generator().manual_seed(0))
    batch["matches"][..., 8] = 0.08 + 0.4 * noise + 0.5 * ~batch["inliers"]
    return batch


def test_a_head_that_cuts_the_inliers_is_replaced(batch):
    network = ByRatio(Head(score_threshold=-0.1))
    choice = choose_head(network, [batch])
    assert choice.accuracy > 0.8 > 0.3 > choice.former_accuracy
    assert choice.head.keep(score_batch(network, batch), batch["mask"])[batch["inliers"]].all()


def test_a_good_head_is_not_replaced_for_noise(batch):
    head = Head(score_threshold=-0.5, half_weight_rank=77)
    choice = choose_head(ByRatio(head), [batch])
    assert (choice.head, choice.accuracy) == (head, choice.former_accuracy)
