"""From one pair's table to its normalised matches, best first."""

import math

import numpy as np

from hebtorch.ransac.cpu.algebra import Array, Matrix
from hebtorch.ransac.cpu.jit import kernel
from hebtorch.ransac.recipe import Recipe
from hebtorch.support.columns import ANGLE1, ANGLE2, SIZE1, SIZE2, SNN, WITH_SHAPES, WITH_SNN

# Rows of a point set after x1, y1, x2, y2. TURN is the keypoints' similarity, a complex number.
WEIGHT, TURN_REAL, TURN_IMAGINARY, ROWS = 4, 5, 6, 7

f32 = np.float32


@kernel
def frame_of(table: Array, rows: Array) -> Matrix:
    """(centre x, centre y, 1 / spread) of image 1, then of image 2."""
    x1 = y1 = x2 = y2 = spread1 = spread2 = 0.0
    for row in rows:
        x1, y1, x2, y2 = (
            x1 + table[row, 0],
            y1 + table[row, 1],
            x2 + table[row, 2],
            y2 + table[row, 3],
        )
    n = len(rows)
    x1, y1, x2, y2 = x1 / n, y1 / n, x2 / n, y2 / n
    for row in rows:
        spread1 += abs(table[row, 0] - x1) + abs(table[row, 1] - y1)
        spread2 += abs(table[row, 2] - x2) + abs(table[row, 3] - y2)
    return x1, y1, 2 * n / max(spread1, 1e-9), x2, y2, 2 * n / max(spread2, 1e-9)


@kernel
def place(table: Array, rows: Array, frame: Matrix, points: Array) -> None:
    """Write the normalised coordinates of ``rows`` into the first four rows of ``points``."""
    for index, row in enumerate(rows):
        points[0, index] = (table[row, 0] - frame[0]) * frame[2]
        points[1, index] = (table[row, 1] - frame[1]) * frame[2]
        points[2, index] = (table[row, 2] - frame[3]) * frame[5]
        points[3, index] = (table[row, 3] - frame[4]) * frame[5]


@kernel
def _votes(points: Array, turns: Array, cell: float) -> Array:
    """How many other matches share a match's cell in position and rotation, over shifted grids."""
    n = points.shape[1]
    votes, cells = np.zeros(n, np.int32), np.empty(n, np.uint32)
    counts = np.zeros(8**5, np.int32)
    per_cell = f32(1 / cell)
    for grid in range(4):
        shift = f32(grid / 4 + 0.125)
        for i in range(n):
            index = np.int32(np.floor(turns[i] * f32(8) + shift)) & 7
            for axis in range(4):
                index = index * 8 + (np.int32(np.floor(points[axis, i] * per_cell + shift)) & 7)
            cells[i] = index
        for i in range(n):
            counts[cells[i]] += 1
        for i in range(n):
            votes[i] += counts[cells[i]] - 1
        for i in range(n):
            counts[cells[i]] = 0
    return votes


_LOG_VOTES = np.log1p(np.arange(257) / 4).astype(np.float32)


@kernel
def _mix(a: np.uint32, b: np.uint32) -> np.uint64:
    return (np.uint64(a) * np.uint64(40503) + np.uint64(b)) * np.uint64(0x9E3779B97F4A7C15)


@kernel
def _order(costs: Array, bits: Array) -> Array:
    """Radix argsort. Ties go by a hash of the coordinates, so that row order does not matter."""
    n = len(costs)
    keys, spare = np.empty(n, np.uint64), np.empty(n, np.uint64)
    cost_bits = costs.view(np.int32)
    for i in range(n):
        ordered = np.uint32(cost_bits[i] ^ ((cost_bits[i] >> 31) | -(2**31)))
        tie = (_mix(bits[0, i], bits[1, i]) ^ _mix(bits[3, i], bits[2, i])) >> np.uint64(52)
        keys[i] = np.uint64(ordered) << np.uint64(32) | tie << np.uint64(20) | np.uint64(i)
    starts = np.empty(2048, np.uint32)
    for shift in range(20, 64, 11):
        by, digit = np.uint64(shift), np.uint64(2047)
        starts[:] = 0
        for key in keys:
            starts[key >> by & digit] += 1
        total = 0
        for bucket in range(2048):
            starts[bucket], total = total, total + starts[bucket]
        for key in keys:
            spare[starts[key >> by & digit]] = key
            starts[key >> by & digit] += 1
        keys, spare = spare, keys
    for i in range(n):
        keys[i] &= np.uint64(2**20 - 1)
    return keys


@kernel
def rank(table: Array, rows: Array, scores: Array, frame: Matrix, recipe: Recipe) -> Array:
    """``rows`` from best to worst: by ``scores``, or if they are empty, by SNN ratio and votes."""
    n = len(rows)
    points, costs = np.empty((4, n), f32), np.zeros(n, f32)
    place(table, rows, frame, points)
    if len(scores):
        for i in range(n):
            costs[i] = -scores[rows[i]]
    else:
        turns = np.zeros(n, f32)
        if table.shape[1] >= WITH_SHAPES and recipe.shapes:
            for i in range(n):
                turn = (table[rows[i], ANGLE2] - table[rows[i], ANGLE1]) / 360
                turns[i] = turn if abs(turn) < 1e3 else 0.0
        votes = _votes(points, turns, recipe.vote_cell)
        for i in range(n):
            ratio = table[rows[i], SNN] if table.shape[1] == WITH_SNN else 1.0
            costs[i] = (ratio if ratio < 1 else 1.0) - recipe.vote_weight * _LOG_VOTES[
                min(votes[i], 256)
            ]
    order = _order(costs, points.view(np.uint32))
    ranked = np.empty_like(rows)
    for i in range(n):
        ranked[i] = rows[order[i]]
    return ranked


@kernel
def point_set(table: Array, rows: Array, frame: Matrix) -> Array:
    """(ROWS, N) float32. Matches that share a point in image 2 share one unit of weight.

    Otherwise a model that squeezes the image into that point would win.
    """
    n = len(rows)
    points = np.zeros((ROWS, n), f32)
    place(table, rows, frame, points)
    bits = points.view(np.uint32)
    size = 64
    while size < 4 * n:
        size *= 2
    owners, owner_of = np.full(size, -1, np.int32), np.empty(n, np.uint32)
    counts = np.zeros(n, f32)
    for i in range(n):
        slot = np.int64(_mix(bits[2, i], bits[3, i]) >> np.uint64(40)) & (size - 1)
        while owners[slot] >= 0 and (
            bits[2, owners[slot]] != bits[2, i] or bits[3, owners[slot]] != bits[3, i]
        ):
            slot = (slot + 1) & (size - 1)
        if owners[slot] < 0:
            owners[slot] = i
        owner_of[i] = owners[slot]
        counts[owner_of[i]] += 1
    for i in range(n):
        points[WEIGHT, i] = f32(1) / counts[owner_of[i]]
    return points


_COSINES = np.cos(np.radians(np.arange(360))).astype(np.float32)
_SINES = np.sin(np.radians(np.arange(360))).astype(np.float32)


@kernel
def search_set(table: Array, rows: Array, points: Array, frame: Matrix, recipe: Recipe) -> Array:
    """The best of ``points``, with their turns; in a large set, every k-th of the best quarter."""
    n = min(len(rows), recipe.search_size)
    stride = max(1, len(rows) // (4 * recipe.search_size))
    chosen = np.zeros((ROWS, n), f32)
    for axis in range(WEIGHT + 1):
        for i in range(n):
            chosen[axis, i] = points[axis, i * stride]
    if table.shape[1] >= WITH_SHAPES and recipe.shapes:
        for i in range(n):
            row = rows[i * stride]
            zoom = table[row, SIZE2] * frame[5] / (table[row, SIZE1] * frame[2])
            turn = table[row, ANGLE2] - table[row, ANGLE1]
            if 1e-3 < zoom < 1e3 and abs(turn) < 1e6:
                degrees = math.floor(turn + 0.5) % 360
                chosen[TURN_REAL, i] = zoom * _COSINES[degrees]
                chosen[TURN_IMAGINARY, i] = zoom * _SINES[degrees]
    return chosen
