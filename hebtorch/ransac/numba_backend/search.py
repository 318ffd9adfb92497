"""The search for the best-supported planes: explore, shortlist, resample."""

import math
from typing import NamedTuple

import numpy as np

from hebtorch.ransac.constants import (
    ANCHOR_BIAS,
    ANCHOR_STEP,
    LEAST_TURNS,
    MOST_OVERLAP,
    RANKS_BELOW,
    REACHES,
    RESAMPLE_WIDTH,
    SAMPLES_PER_RESAMPLING,
    Plan,
    Recipe,
    Schedule,
)
from hebtorch.ransac.numba_backend.algebra import (
    NO_MODEL,
    Array,
    Matrix,
    Vector,
    exists,
    i64,
    load,
    store,
    unit,
)
from hebtorch.ransac.numba_backend.homography import flag_inliers, refine, support
from hebtorch.ransac.numba_backend.jit import kernel, stage
from hebtorch.ransac.numba_backend.points import WEIGHT, Ranked
from hebtorch.ransac.numba_backend.sampling import (
    draw,
    flag_neighbours,
    gather,
    random_bits,
    scratch,
)
from hebtorch.ransac.numba_backend.solvers import four_point, three_point

# A board lists models, best first: nine entries of H, then its support, which is zero if unused.
SUPPORT = 9
NO_EPIPOLE = (math.nan,) * 3
_NO_ANCHOR = -1
# A sample with less than this share of the best sample's support is not worth growing.
_WORTH_GROWING = 0.6


class Task(NamedTuple):
    """What to look for. Unless ``epipole`` is NaN, only among the planes base + epipole·vᵀ."""

    threshold: float
    plan: Plan
    confidence: float
    base: Matrix
    epipole: Vector


@kernel
def _admit(board: Array, H: Matrix, score: float) -> None:
    place = len(board)
    while place > 0 and board[place - 1, SUPPORT] < score:
        place -= 1
        if place + 1 < len(board):
            for column in range(SUPPORT + 1):
                board[place + 1, column] = board[place, column]
    if place < len(board):
        store(board[place], H)
        board[place, SUPPORT] = score


@kernel
def _best_sample(
    points: Array, pool: Array, count: int, anchor: int, samples: int, task: Task, state: Array
) -> tuple[Matrix, float]:
    best, best_score = NO_MODEL, 0.0
    for _ in range(samples):
        a, b, c, d = draw(state, pool, count)
        sample = (a, b, c, d if anchor == _NO_ANCHOR else np.uint32(anchor))
        if math.isnan(task.epipole[0]):
            H = four_point(points, sample)
        else:
            H = three_point(points, sample, task.base, task.epipole)
        if exists(H):
            score = support(H, points, task.threshold)
            if score > best_score:
                best, best_score = H, score
    return unit(best), best_score


@kernel
def _improved(
    H: Matrix, score: float, points: Array, schedule: Schedule, task: Task
) -> tuple[Matrix, float]:
    refined = refine(H, points, task.threshold, schedule, task.epipole)
    new_score = support(refined, points, task.threshold)
    return (refined, new_score) if new_score > score else (H, score)


@stage
def _explore(points: Array, task: Task, state: Array, recipe: Recipe) -> tuple[Array, int]:
    """Each turn samples around one anchor and grows its best model. Returns board and turns."""
    n, plan = points.shape[1], task.plan
    flags, pool = scratch(points)
    total_weight = points[WEIGHT].sum()
    board = np.zeros((plan.shortlist, SUPPORT + 1))
    phase = (random_bits(state) >> np.uint64(11)) / 2**53
    turn, needed, best_sample = 0, math.inf, 0.0
    while turn < plan.turns and (turn * plan.samples_per_turn < needed or turn < LEAST_TURNS):
        phase = (phase + ANCHOR_STEP) % 1
        anchor, count = int(min(n, plan.anchor_span) * phase**ANCHOR_BIAS), i64(0)
        reach = REACHES[turn % len(REACHES)]
        if reach > 0 and recipe.anchors:
            flag_neighbours(points, anchor, reach, flags)
            count = gather(flags, pool)
        if count < 3:
            anchor, count = _NO_ANCHOR, min(n, anchor + RANKS_BELOW)
            for i in range(count):
                pool[i] = i
        H, score = _best_sample(points, pool, count, anchor, plan.samples_per_turn, task, state)
        turn, best_sample = turn + 1, max(best_sample, score)
        if score > _WORTH_GROWING * best_sample:
            H, score = _improved(H, score, points, recipe.grow, task)
            _admit(board, H, score)
            all_inliers = min(board[0, SUPPORT] / total_weight, 0.99) ** 4
            needed = math.log1p(-task.confidence) / math.log1p(-all_inliers)
    return board, turn


@kernel
def _distinct(board: Array, points: Array, threshold: float, most: int) -> Array:
    """The best models whose inliers differ."""
    chosen = np.zeros((most, SUPPORT + 1))
    members = np.zeros((most, points.shape[1]), np.uint8)
    count = 0
    for row in range(len(board)):
        if count == most or board[row, SUPPORT] == 0:
            break
        flag_inliers(load(board[row]), points, threshold, members[count])
        novel = True
        for other in range(count):
            both = either = 0
            for i in range(points.shape[1]):
                both += members[count, i] & members[other, i]
                either += members[count, i] | members[other, i]
            novel &= both <= MOST_OVERLAP * either
        if novel:
            _admit(chosen, load(board[row]), board[row, SUPPORT])
            count += 1
    return chosen[:count]


@stage
def _resample(model: Array, points: Array, task: Task, state: Array, recipe: Recipe) -> None:
    """Sample among the matches near a row of a board, and replace it if that leads to better."""
    flags, pool = scratch(points)
    flag_inliers(load(model), points, task.threshold * RESAMPLE_WIDTH, flags)
    count = gather(flags, pool)
    if count > 4:
        anchor, samples = i64(_NO_ANCHOR), i64(SAMPLES_PER_RESAMPLING)
        H, score = _best_sample(points, pool, count, anchor, samples, task, state)
        H, score = _improved(H, score, points, recipe.polish, task)
        if score > model[SUPPORT]:
            store(model, H)
            model[SUPPORT] = score


@kernel
def find_planes(ranked: Ranked, task: Task, state: Array, recipe: Recipe) -> Array:
    """A board of different planes with their support over all matches; empty for a failure."""
    explored, turns = _explore(ranked.search, task, state, recipe)
    shortlist = np.zeros_like(explored)
    for row in range(len(shortlist)):
        if explored[row, SUPPORT] > 0:
            H = load(explored[row])
            score = support(H, ranked.judges, task.threshold)
            H, score = _improved(H, score, ranked.judges, recipe.polish, task)
            _admit(shortlist, H, score)
    finalists = _distinct(shortlist, ranked.judges, task.threshold, recipe.finalists)
    if len(finalists):
        for turn in range(task.plan.resamplings * turns // task.plan.turns):
            _resample(finalists[turn % len(finalists)], ranked.judges, task, state, recipe)
    board = np.zeros_like(finalists)
    for row in range(len(finalists)):
        H = load(finalists[row])
        _admit(board, H, support(H, ranked.everything, task.threshold))
    return board
