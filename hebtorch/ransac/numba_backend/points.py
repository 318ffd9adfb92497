"""Point sets: a pair's normalised matches, with one row per quantity so that loops vectorise."""

import math
from typing import NamedTuple

import numpy as np

from hebtorch.ransac.constants import Recipe
from hebtorch.ransac.numba_backend.algebra import Array, Vector, f32
from hebtorch.ransac.numba_backend.jit import kernel
from hebtorch.support.columns import ANGLE1, ANGLE2, SIZE1, SIZE2, WITH_SHAPES

# The rows after x1, y1, x2, y2. TURN is the keypoints' similarity as a complex number, or zero.
WEIGHT, TURN_REAL, TURN_IMAGINARY = 4, 5, 6

_COSINES = np.cos(np.radians(np.arange(360))).astype(f32)
_SINES = np.sin(np.radians(np.arange(360))).astype(f32)


class Ranked(NamedTuple):
    """A pair's matches, best first, at the three sizes that the stages work on."""

    rows: Array  # into the table, one for each of `everything`
    search: Array  # the only one with turns
    judges: Array
    everything: Array


@kernel
def frame_of(table: Array, rows: Array) -> Vector:
    """(centre x, centre y, 1 / spread) of image 1, then of image 2."""
    n = len(rows)
    x1 = y1 = x2 = y2 = spread1 = spread2 = 0.0
    for row in rows:
        x1, y1 = x1 + table[row, 0], y1 + table[row, 1]
        x2, y2 = x2 + table[row, 2], y2 + table[row, 3]
    x1, y1, x2, y2 = x1 / n, y1 / n, x2 / n, y2 / n
    for row in rows:
        spread1 += abs(table[row, 0] - x1) + abs(table[row, 1] - y1)
        spread2 += abs(table[row, 2] - x2) + abs(table[row, 3] - y2)
    return x1, y1, 2 * n / max(spread1, 1e-9), x2, y2, 2 * n / max(spread2, 1e-9)


@kernel
def place(table: Array, rows: Array, frame: Vector, points: Array) -> None:
    """Write the normalised coordinates of ``rows`` into the first four rows of ``points``."""
    for i in range(len(rows)):
        points[0, i] = (table[rows[i], 0] - frame[0]) * frame[2]
        points[1, i] = (table[rows[i], 1] - frame[1]) * frame[2]
        points[2, i] = (table[rows[i], 2] - frame[3]) * frame[5]
        points[3, i] = (table[rows[i], 3] - frame[4]) * frame[5]


@kernel
def mix(a: np.uint32, b: np.uint32) -> np.uint64:
    """A hash of two words, good in its high bits."""
    return (np.uint64(a) * np.uint64(40503) + np.uint64(b)) * np.uint64(0x9E3779B97F4A7C15)


@kernel
def _share_weights(points: Array) -> None:
    """Matches that end in one point share one unit; else squeezing the image into it would win."""
    n, bits = points.shape[1], points.view(np.uint32)
    slots = 64
    while slots < 8 * n:
        slots *= 2
    owners, owner_of = np.full(slots, -1, np.int32), np.empty(n, np.uint32)
    counts = np.zeros(n, f32)
    for i in range(n):
        slot = np.int64(mix(bits[2, i], bits[3, i]) >> np.uint64(40)) & (slots - 1)
        while owners[slot] >= 0 and (
            bits[2, owners[slot]] != bits[2, i] or bits[3, owners[slot]] != bits[3, i]
        ):
            slot = (slot + 1) & (slots - 1)
        if owners[slot] < 0:
            owners[slot] = i
        owner_of[i] = owners[slot]
        counts[owner_of[i]] += 1
    for i in range(n):
        points[WEIGHT, i] = f32(1) / counts[owner_of[i]]


@kernel
def _best(points: Array, size: int, height: int) -> tuple[Array, int]:
    """The best ``size`` points, and their stride: over one where they would be only a tip."""
    n, stride = min(points.shape[1], size), max(1, points.shape[1] // (4 * size))
    chosen = np.zeros((height, n), f32)
    for axis in range(WEIGHT + 1):
        for i in range(n):
            chosen[axis, i] = points[axis, np.uint64(i * stride)]
    return chosen, stride


@kernel
def arrange(
    table: Array, rows: Array, frame: Vector, half_weight_rank: float, recipe: Recipe
) -> Ranked:
    """The point sets of ``rows``, which are best first."""
    everything = np.empty((WEIGHT + 1, len(rows)), f32)
    place(table, rows, frame, everything)
    _share_weights(everything)
    for i in range(len(rows)):
        everything[WEIGHT, i] /= f32(1) + f32(i) / f32(half_weight_rank)
    judges, _ = _best(everything, recipe.judge_size, len(everything))
    search, stride = _best(everything, recipe.search_size, len(everything) + 2)
    if table.shape[1] >= WITH_SHAPES and recipe.shapes:
        for i in range(search.shape[1]):
            row = rows[i * stride]
            zoom = table[row, SIZE2] * frame[5] / (table[row, SIZE1] * frame[2])
            turn = table[row, ANGLE2] - table[row, ANGLE1]
            if 1e-3 < zoom < 1e3 and abs(turn) < 1e6:
                degrees = math.floor(turn + 0.5) % 360
                search[TURN_REAL, i] = zoom * _COSINES[degrees]
                search[TURN_IMAGINARY, i] = zoom * _SINES[degrees]
    return Ranked(rows, search, judges, everything)


@kernel
def precise_set(
    table: Array, ranked: Ranked, chosen: Array, frame: Vector, recipe: Recipe
) -> Array:
    """The ``chosen`` of ``ranked.everything`` in float64, with large keypoints trusted less."""
    points, rows = np.empty((WEIGHT + 1, len(chosen))), np.empty_like(chosen)
    for i in range(len(chosen)):
        rows[i] = row = ranked.rows[chosen[i]]
        area = table[row, SIZE1] * table[row, SIZE2] if table.shape[1] >= WITH_SHAPES else 0.0
        variance = 1 + recipe.size_weight * (area if area > 0 else 0.0)
        points[WEIGHT, i] = ranked.everything[WEIGHT, chosen[i]] / variance
    place(table, rows, frame, points)
    return points
