"""How well scores rank the true inliers.

torchmetrics' own average precision takes one pair a call and passes scores through a sigmoid,
which ties large ones.
"""

import math

import torch
from torch import Tensor


def average_precision(scores: Tensor, inliers: Tensor, mask: Tensor) -> Tensor:
    """(B, N) to (B,) float64; NaN without inliers. Equal scores share the precision of the last."""
    costs, order = (-scores.double()).masked_fill(~mask, math.inf).sort(-1)
    hits, real = (inliers & mask).gather(-1, order), mask.gather(-1, order)
    last_tied = torch.searchsorted(costs, costs, right=True) - 1
    precision = hits.cumsum(-1).double() / real.cumsum(-1).clamp(min=1)
    return (precision.gather(-1, last_tied) * hits).sum(-1) / hits.sum(-1)
