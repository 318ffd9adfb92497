"""Putting each pair's matches in order, best first."""

import math

import torch
from torch import Tensor

from hebtorch.ransac.constants import MOST_VOTES, VOTE_CELL, VOTE_GRIDS, Recipe
from hebtorch.ransac.torch_backend.points import Frame
from hebtorch.support import columns


def _votes(points: Tensor, turns: Tensor, kept: Tensor) -> Tensor:
    """How many other matches share a match's cell in position and rotation, over shifted grids."""
    position = torch.cat([turns[:, None] * 8, points / VOTE_CELL], 1)
    digits = 8 ** torch.arange(5, device=points.device, dtype=torch.int32)[:, None]
    ballots = kept.int()
    votes = torch.zeros_like(ballots)
    for grid in range(VOTE_GRIDS):
        steps = (position + (grid + 0.5) / VOTE_GRIDS).floor_().int() & 7
        cells = (steps * digits).sum(1, dtype=torch.int32).long()
        counts = ballots.new_zeros(len(kept), 8**5).scatter_add_(1, cells, ballots)
        votes += counts.gather(1, cells) - ballots
    return votes.clamp(max=MOST_VOTES)


def rank(
    table: Tensor, kept: Tensor, scores: Tensor | None, frame: Frame, recipe: Recipe
) -> Tensor:
    """(B, N) rows, the ``kept`` first: by ``scores``, or without them by SNN ratio and votes."""
    points = frame.place(table).float()
    if scores is None:
        turns = (table[..., columns.ANGLE2] - table[..., columns.ANGLE1]) / 360
        votes = _votes(points, turns.nan_to_num(0, 0, 0).float() * recipe.shapes, kept)
        ratio = table[..., columns.SNN].nan_to_num(1).clamp(max=1)
        costs = (ratio - recipe.vote_weight * (votes.double() / VOTE_GRIDS).log1p()).float()
    else:
        costs = -scores.float()
    # Ties go by a hash of the coordinates, so that row order does not matter.
    x, y, u, v = points.view(torch.int32).long().unbind(1)
    ties = (x * 40503 + y * 9973 + u * 31337 + v * 7919) % 1_000_003
    bits = torch.where(kept, costs.nan_to_num(), math.inf).view(torch.int32).long()
    return (torch.where(bits < 0, -(bits & 0x7FFFFFFF), bits) * 2**20 + ties).argsort(stable=True)
