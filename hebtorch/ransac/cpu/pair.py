"""The whole estimate for one pair: cut, rank, search, fit, label."""

import math
from typing import NamedTuple

import numpy as np

from hebtorch.ransac.cpu.algebra import NO_MODEL, Array, Matrix, product, scaled, store, unit
from hebtorch.ransac.cpu.homography import project, refit
from hebtorch.ransac.cpu.jit import kernel
from hebtorch.ransac.cpu.ranking import WEIGHT, frame_of, place, point_set, rank, search_set
from hebtorch.ransac.cpu.sampling import flag_inliers, gather
from hebtorch.ransac.cpu.search import search
from hebtorch.ransac.recipe import Recipe
from hebtorch.support.columns import SIZE1, SIZE2, SNN, WITH_SHAPES, WITH_SNN


class Settings(NamedTuple):
    """``Options`` as plain numbers; a cut that is off has a limit that nothing reaches."""

    threshold: float = 0.0
    snn_threshold: float = math.inf
    score_threshold: float = -math.inf
    top_k: int = 0
    max_iterations: int = 0
    confidence: float = 0.0
    seed: int = 0
    epipolar: bool = False


@kernel
def _usable_rows(table: Array, mask: Array) -> Array:
    rows, count = np.empty(len(table), np.uint32), 0
    for row in range(len(table)):
        total = abs(table[row, 0]) + abs(table[row, 1]) + abs(table[row, 2]) + abs(table[row, 3])
        rows[count] = row
        count += (total < 1e30) & (len(mask) == 0 or mask[row])
    return rows[:count]


@kernel
def _cut(table: Array, usable: Array, scores: Array, settings: Settings) -> Array:
    rows, count = np.empty_like(usable), 0
    for row in usable:
        rows[count] = row
        by_ratio = table.shape[1] < WITH_SNN or not table[row, SNN] >= settings.snn_threshold
        by_score = len(scores) == 0 or scores[row] >= settings.score_threshold
        count += by_ratio & by_score
    return rows[:count]


@kernel
def _final_fit(H, table, rows, points, frame, threshold, recipe):
    """Refine in float64 on the matches near H, trusting large keypoints less."""
    flags, near = np.empty(len(rows), np.uint8), np.empty(len(rows) + 1, np.uint32)
    flag_inliers(H, points, 2 * threshold, flags)
    near = near[: gather(flags, near)]
    exact = np.empty((WEIGHT + 1, len(near)))
    for i in range(len(near)):
        exact[WEIGHT, i], near[i] = points[WEIGHT, near[i]], rows[near[i]]
        if table.shape[1] >= WITH_SHAPES:
            area = table[near[i], SIZE1] * table[near[i], SIZE2]
            exact[WEIGHT, i] /= 1 + recipe.size_weight * (area if area > 0 else 0.0)
    place(table, near, frame, exact)
    system = np.empty((9, 10))
    for _ in range(recipe.final_steps):
        H = refit(H, exact, threshold * recipe.final_width, system, 1e-13)
    return H


@kernel
def _in_pixels(H: Matrix, frame: Matrix) -> Matrix:
    x1, y1, scale1, x2, y2, scale2 = frame
    into = (scale1, 0.0, -scale1 * x1, 0.0, scale1, -scale1 * y1, 0.0, 0.0, 1.0)
    back = (1 / scale2, 0.0, x2, 0.0, 1 / scale2, y2, 0.0, 0.0, 1.0)
    H = unit(product(back, product(H, into)))
    return scaled(H, 1 / H[8]) if abs(H[8]) > 1e-12 else H


@kernel
def _solve(table, usable, scores, settings, recipe):
    rows = _cut(table, usable, scores, settings)
    if len(rows) < 4:
        return NO_MODEL
    frame = frame_of(table, rows)
    threshold = settings.threshold * frame[5]
    rows = rank(table, rows, scores, frame, recipe)[: settings.top_k]
    points = point_set(table, rows, frame)
    state = np.full(1, settings.seed, np.uint64)
    best = search_set(table, rows, points, frame, recipe)
    H = search(best, points, threshold, settings.max_iterations, settings.confidence, state, recipe)
    return _in_pixels(_final_fit(H, table, rows, points, frame, threshold, recipe), frame)


def estimate_pairs(
    tables: Array,
    masks: Array,
    scores: Array,
    settings: Settings,
    recipe: Recipe,
    homographies: Array,
    inliers: Array,
    success: Array,
) -> None:
    """The compiled entry. Masks and scores have no columns when absent; ``inliers`` starts false."""
    for pair in range(len(tables)):
        table = tables[pair]
        usable = _usable_rows(table, masks[pair])
        H = _solve(table, usable, scores[pair], settings, recipe)
        count = 0
        for row in usable:
            u, v = project(H, table[row, 0], table[row, 1])
            inside = (u - table[row, 2]) ** 2 + (v - table[row, 3]) ** 2 <= settings.threshold**2
            inliers[pair, row] = inside
            count += inside
        success[pair] = count >= 4
        store(homographies[pair], H if count >= 4 else NO_MODEL)
        if count < 4:
            inliers[pair] = False
