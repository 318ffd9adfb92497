"""The search for the best-supported planes: explore, shortlist, resample.

Rounds read nothing back from the device. One flag between rounds says whether to go on.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hebtorch.ransac.constants import (
    ANCHOR_BIAS,
    ANCHOR_STEP,
    MOST_OVERLAP,
    RANKS_BELOW,
    REACHES,
    RESAMPLE_WIDTH,
    SAMPLES_PER_RESAMPLING,
    Plan,
    Recipe,
    Schedule,
)
from hebtorch.ransac.torch_backend.homography import Family, refine, solve_samples
from hebtorch.ransac.torch_backend.points import WEIGHT, Ranked, places
from hebtorch.ransac.torch_backend.sampling import Dice, draw, flag_neighbours, take
from hebtorch.ransac.torch_backend.scoring import Scorer, flag_inliers, margins, squared_errors

TURNS_PER_ROUND = 32


class Task(NamedTuple):
    """What to look for; with a ``family``, only among its planes."""

    threshold: Tensor  # (B) float32, normalised
    plan: Plan
    confidence: float
    family: Family | None
    scorer: Scorer
    recipe: Recipe


class Board(NamedTuple):
    """(B, K, 3, 3) finite models and their (B, K) support, which is zero for an unused place."""

    H: Tensor
    support: Tensor

    def at(self, index: Tensor) -> "Board":
        models = self.H.gather(1, index[..., None, None].expand(-1, -1, 3, 3))
        return Board(models, self.support.gather(1, index))

    def best(self, count: int) -> "Board":
        return self.at(self.support.argsort(descending=True, stable=True)[:, :count])

    def only(self, flags: Tensor) -> "Board":
        return Board(self.H, self.support * flags)

    def or_better(self, other: "Board") -> "Board":
        better = other.support > self.support
        models = torch.where(better[..., None, None], other.H, self.H)
        return Board(models, torch.where(better, other.support, self.support))

    def best_of_each(self, size: int) -> "Board":
        """The best model of every ``size`` in a row."""
        groups = self.support.unflatten(1, (-1, size))
        return self.at(groups.argmax(-1) + size * places(groups[..., 0]))


def _best_samples(points: Tensor, samples: Tensor, task: Task) -> Board:
    """The best model of each turn, from (B, T, S, 4) indices."""
    H, valid = solve_samples(take(points[:, :4], samples.flatten(1, 2)), task.family)
    board = Board(H, task.scorer(H, points, task.threshold)).only(valid)
    return board.best_of_each(samples.shape[2])


def _improved(board: Board, points: Tensor, schedule: Schedule, task: Task) -> Board:
    H = refine(board.H, points, task.threshold, schedule, task.family)
    return board.or_better(Board(H, task.scorer(H, points, task.threshold)).only(board.support > 0))


def explore_round(
    points: Tensor, phases: Tensor, reach: Tensor, rolls: Tensor, task: Task
) -> Board:
    """T turns: each samples around the anchor at its phase, and grows its best model."""
    count = (points[:, WEIGHT] > 0).sum(1, keepdim=True)
    anchors = (count.clamp(max=task.plan.anchor_span) * phases**ANCHOR_BIAS).long()
    flags = flag_neighbours(points, anchors, reach)
    anchored = flags.sum(-1, keepdim=True) >= 3
    leaders = places(points) < torch.minimum(anchors + RANKS_BELOW, count)[..., None]
    samples = draw(torch.where(anchored, flags, leaders), rolls)
    samples[..., 3] = torch.where(anchored, anchors[..., None], samples[..., 3])
    board = _best_samples(points, samples, task).only(count >= 4)
    return _improved(board, points, task.recipe.grow, task)


def resample_round(board: Board, points: Tensor, rolls: Tensor, task: Task) -> Board:
    """For each model, the polished best of some samples among the matches near it."""
    flags = flag_inliers(board.H, points, task.threshold * RESAMPLE_WIDTH)
    found = _best_samples(points, draw(flags, rolls), task)
    found = found.only((flags.sum(-1) > 4) & (board.support > 0))
    return _improved(found, points, task.recipe.polish, task)


def _explore(points: Tensor, task: Task, dice: Dice) -> tuple[Board, Tensor]:
    """The shortlist, and the (B) turns that each pair took."""
    plan, count = task.plan, (points[:, WEIGHT] > 0).sum(1)
    board = Board(points.new_zeros(len(points), 1, 3, 3), points.new_zeros(len(points), 1))
    turns, active, start = torch.zeros_like(count), count >= 4, dice.roll(1).double()
    reaches = torch.as_tensor(REACHES).to(points.device) * task.recipe.anchors
    log_risk = math.log1p(-task.confidence) if task.confidence < 1 else -math.inf
    for first in range(0, plan.turns, TURNS_PER_ROUND):
        turn = torch.arange(first, min(first + TURNS_PER_ROUND, plan.turns), device=points.device)
        phases = (start + turn.double() * ANCHOR_STEP) % 1
        rolls = dice.roll(len(turn), plan.samples_per_turn, 4)
        found = explore_round(points, phases, reaches[turn % len(REACHES)], rolls, task)
        merged = zip(board, found.only(active[:, None]), strict=True)
        board = Board(*(torch.cat(parts, 1) for parts in merged)).best(plan.shortlist)
        turns += active * len(turn)
        all_inliers = (board.support[:, 0].double() / points[:, WEIGHT].sum(1)).clamp(max=0.99) ** 4
        active &= turns * plan.samples_per_turn * (-all_inliers).log1p() > log_risk
        if not active.any():
            break
    return board, turns


def _distinct(board: Board, points: Tensor, task: Task) -> Board:
    """The best models whose inliers differ, repeated to fill the finalists' places."""
    members = flag_inliers(board.H, points, task.threshold).double()
    both, sizes = members @ members.mT, members.sum(-1)
    same = both > MOST_OVERLAP * (sizes[:, :, None] + sizes[:, None] - both)
    novel = board.support > 0
    for row in range(1, novel.shape[1]):
        novel[:, row] &= ~(novel[:, :row] & same[:, row, :row]).any(1)
    slots = torch.arange(min(task.recipe.finalists, novel.shape[1]), device=points.device)
    return board.only(novel).best(len(slots)).at(slots % novel.sum(1, keepdim=True).clamp(min=1))


def find_planes(ranked: Ranked, task: Task, dice: Dice) -> Board:
    """Different planes, best first by their support over all matches."""
    board, turns = _explore(ranked.search, task, dice.split())
    board = Board(board.H, task.scorer(board.H, ranked.judges, task.threshold)).only(
        board.support > 0
    )
    board = _improved(board, ranked.judges, task.recipe.polish, task).best(task.plan.shortlist)
    board = _distinct(board, ranked.judges, task)

    allowed = (task.plan.resamplings * turns // task.plan.turns)[:, None]
    slots, dice = places(board.support), dice.split()
    for first in range(0, int(allowed.max()), len(slots)):
        rolls = dice.roll(len(slots), SAMPLES_PER_RESAMPLING, 4)
        found = resample_round(board, ranked.judges, rolls, task)
        board = board.or_better(found.only(first + slots < allowed))

    terms = margins(squared_errors(board.H, ranked.everything), ranked.everything, task.threshold)
    # In float64 the amount of padding cannot change the order.
    totals = (terms.sum(-1, dtype=torch.float64) / task.threshold.square()[:, None]).float()
    return Board(board.H, totals).only(board.support > 0).best(len(slots))
