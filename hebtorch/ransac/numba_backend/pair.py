"""The whole estimate for one pair: cut, rank, search, fit, label."""

import math
from typing import NamedTuple

import numpy as np

from hebtorch.ransac.constants import LEAST_THICKNESS, Plan, Recipe
from hebtorch.ransac.numba_backend.algebra import (
    NO_MODEL,
    Array,
    Matrix,
    Vector,
    exists,
    load,
    product,
    scaled,
    skew,
    store,
    unit,
)
from hebtorch.ransac.numba_backend.fundamental import (
    epipole_of,
    find_fundamental,
    has_parallax,
    refine_fundamental,
    rigid_matches,
)
from hebtorch.ransac.numba_backend.homography import flag_inliers, project, refine
from hebtorch.ransac.numba_backend.jit import kernel, stage
from hebtorch.ransac.numba_backend.points import Ranked, arrange, frame_of, precise_set
from hebtorch.ransac.numba_backend.ranking import rank
from hebtorch.ransac.numba_backend.sampling import gather, scratch
from hebtorch.ransac.numba_backend.search import NO_EPIPOLE, SUPPORT, Task, find_planes
from hebtorch.support.columns import SNN, WITH_SNN
from hebtorch.support.limits import MAX_COORDINATE


class Settings(NamedTuple):
    """``Options`` as plain numbers; a cut that is off has a limit that nothing reaches."""

    threshold: float
    snn_threshold: float
    score_threshold: float
    top_k: int
    half_weight_rank: float
    plans: tuple[Plan, Plan]
    confidence: float
    seed: int
    epipolar: bool


@kernel
def _select(table: Array, mask: Array, scores: Array, settings: Settings) -> tuple[Array, Array]:
    """The rows that hold a match, and those of them that pass the thresholds."""
    usable, kept = np.empty(len(table) + 1, np.uint32), np.empty(len(table) + 1, np.uint32)
    usable_count = kept_count = 0
    for row in range(len(table)):
        extent = abs(table[row, 0]) + abs(table[row, 1]) + abs(table[row, 2]) + abs(table[row, 3])
        real = (extent < MAX_COORDINATE) & (len(mask) == 0 or mask[row])
        by_ratio = table.shape[1] < WITH_SNN or not table[row, SNN] >= settings.snn_threshold
        by_score = len(scores) == 0 or scores[row] >= settings.score_threshold
        usable[usable_count] = kept[kept_count] = row
        usable_count += real
        kept_count += real & by_ratio & by_score
    return usable[:usable_count], kept[:kept_count]


@stage
def _final_fit(
    planes: Array, table: Array, ranked: Ranked, frame: Vector, task: Task, recipe: Recipe
) -> Matrix:
    """The best of a board, refined in float64 on the matches near it."""
    H = load(planes[0])
    flags, pool = scratch(ranked.everything)
    flag_inliers(H, ranked.everything, 2 * task.threshold, flags)
    points = precise_set(table, ranked, pool[: gather(flags, pool)], frame, recipe)
    return refine(H, points, task.threshold, recipe.final, task.epipole)


@stage
def _epipolar_geometry(
    planes: Array,
    table: Array,
    ranked: Ranked,
    frame: Vector,
    threshold: float,
    state: Array,
    recipe: Recipe,
) -> Matrix:
    """F, or NaN if the parallax does not support one."""
    F = find_fundamental(planes, ranked, threshold, state, recipe)
    sampson = threshold * recipe.sampson_width
    points = precise_set(
        table, ranked, rigid_matches(F, ranked.everything, 4 * sampson), frame, recipe
    )
    F = refine_fundamental(F, points, sampson, recipe.epipolar_final)
    return F if has_parallax(F, load(planes[0]), ranked.everything, threshold, recipe) else NO_MODEL


@kernel
def _in_pixels(H: Matrix, frame: Vector) -> Matrix:
    x1, y1, scale1, x2, y2, scale2 = frame
    into = (scale1, 0.0, -scale1 * x1, 0.0, scale1, -scale1 * y1, 0.0, 0.0, 1.0)
    back = (1 / scale2, 0.0, x2, 0.0, 1 / scale2, y2, 0.0, 0.0, 1.0)
    H = unit(product(back, product(H, into)))
    return scaled(H, 1 / H[8]) if abs(H[8]) > 1e-12 else H


@stage
def _solve(
    table: Array, usable: Array, kept: Array, scores: Array, settings: Settings, recipe: Recipe
) -> Matrix:
    frame = frame_of(table, kept)
    threshold = settings.threshold * frame[5]
    rows = rank(table, kept, scores, frame, recipe)[: settings.top_k]
    ranked = arrange(table, rows, frame, settings.half_weight_rank, recipe)
    state = np.full(1, settings.seed, np.uint64)
    task = Task(threshold, settings.plans[0], settings.confidence, NO_MODEL, NO_EPIPOLE)
    planes = find_planes(ranked, task, state, recipe)
    if len(planes) == 0:
        return NO_MODEL
    if settings.epipolar:
        uncut = ranked
        if len(scores) or len(rows) < len(usable) or settings.half_weight_rank < math.inf:
            every_row = rank(table, usable, scores[:0], frame, recipe)
            uncut = arrange(table, every_row, frame, math.inf, recipe)
        F = _epipolar_geometry(planes, table, uncut, frame, threshold, state, recipe)
        rows = rows[rigid_matches(F, ranked.everything, threshold)]
        if exists(F) and len(rows) >= 4:
            epipole, rigid = (
                epipole_of(F),
                arrange(table, rows, frame, settings.half_weight_rank, recipe),
            )
            base = product(skew(epipole), F)
            within = Task(threshold, settings.plans[1], task.confidence, base, epipole)
            found = find_planes(rigid, within, state, recipe)
            if len(found) and found[0, SUPPORT] > recipe.least_retained * planes[0, SUPPORT]:
                planes, ranked, task = found, rigid, within
    return _in_pixels(_final_fit(planes, table, ranked, frame, task, recipe), frame)


@kernel
def _is_thick(table: Array, rows: Array, column: int) -> bool:
    """Whether the points in ``column`` and the next cover an area, not a line."""
    x = y = xx = xy = yy = 0.0
    for row in rows:
        dx = table[row, column] - table[rows[0], column]
        dy = table[row, column + 1] - table[rows[0], column + 1]
        x, y, xx, xy, yy = x + dx, y + dy, xx + dx * dx, xy + dx * dy, yy + dy * dy
    xx, xy, yy = xx - x * x / len(rows), xy - x * y / len(rows), yy - y * y / len(rows)
    return xx * yy - xy * xy > (LEAST_THICKNESS * (xx + yy)) ** 2


@kernel
def _inlier_rows(H: Matrix, table: Array, usable: Array, threshold: float) -> Array:
    """The rows within the threshold; none unless they determine a homography."""
    rows, count = np.empty(len(usable) + 1, np.uint32), 0
    for row in usable:
        u, v = project(H, table[row, 0], table[row, 1])
        rows[count] = row
        count += (u - table[row, 2]) ** 2 + (v - table[row, 3]) ** 2 <= threshold**2
    for column in range(0, 4, 2):
        if count < 4 or not _is_thick(table, rows[:count], column):
            count = 0
    return rows[:count]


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
    """The compiled entry. Absent masks and scores have no columns; ``inliers`` starts false."""
    for pair in range(len(tables)):
        table, H = tables[pair], NO_MODEL
        usable, kept = _select(table, masks[pair], scores[pair], settings)
        if len(kept) >= 4:
            H = _solve(table, usable, kept, scores[pair], settings, recipe)
        rows = _inlier_rows(H, table, usable, settings.threshold)
        for row in rows:
            inliers[pair, row] = True
        success[pair] = len(rows) > 0
        store(homographies[pair], H if len(rows) else NO_MODEL)
