"""Putting one pair's matches in order, best first."""

import numpy as np

from hebtorch.ransac.constants import MOST_VOTES, VOTE_CELL, VOTE_GRIDS, Recipe
from hebtorch.ransac.numba_backend.algebra import Array, Vector, f32
from hebtorch.ransac.numba_backend.jit import kernel
from hebtorch.ransac.numba_backend.points import mix, place
from hebtorch.support.columns import ANGLE1, ANGLE2, SNN, WITH_SHAPES, WITH_SNN

i32, u64 = np.int32, np.uint64

_LOG_VOTES = np.log1p(np.arange(MOST_VOTES + 1) / VOTE_GRIDS).astype(f32)
# A sort key holds the cost, a tie-breaker and, in its low bits, the match's index.
_INDEX_BITS, _DIGIT_BITS = 20, 11


@kernel
def _votes(points: Array, turns: Array) -> Array:
    """How many other matches share a match's cell in position and rotation, over shifted grids."""
    n = points.shape[1]
    votes, cells = np.zeros(n, np.uint32), np.empty(n, np.uint32)
    counts = np.zeros(8**5, np.uint16)
    for grid in range(VOTE_GRIDS):
        shift = f32((grid + 0.5) / VOTE_GRIDS)
        for i in range(n):
            cell = i32(np.floor(turns[i] * f32(8) + shift)) & 7
            for axis in range(4):
                cell = cell * 8 + (i32(np.floor(points[axis, i] * f32(1 / VOTE_CELL) + shift)) & 7)
            cells[i] = cell
        for i in range(n):
            counts[cells[i]] = min(counts[cells[i]], MOST_VOTES) + 1
        for i in range(n):
            votes[i] += counts[cells[i]] - 1
        counts[:] = 0
    return votes


@kernel
def _sorted_rows(rows: Array, costs: Array, bits: Array) -> Array:
    """Radix sort. Ties go by a hash of the coordinates' ``bits``, so row order does not matter."""
    n = len(rows)
    keys, spare = np.empty(n, u64), np.empty(n, u64)
    cost_bits = costs.view(i32)
    for i in range(n):
        ordered = np.uint32(cost_bits[i] ^ ((cost_bits[i] >> 31) | -(2**31)))
        tie = (mix(bits[0, i], bits[1, i]) ^ mix(bits[3, i], bits[2, i])) >> u64(32 + _INDEX_BITS)
        keys[i] = u64(ordered) << u64(32) | tie << u64(_INDEX_BITS) | u64(i)
    starts = np.empty(2**_DIGIT_BITS, np.uint32)
    for shift in range(_INDEX_BITS, 64, _DIGIT_BITS):
        by, digit = u64(shift), u64(2**_DIGIT_BITS - 1)
        starts[:] = 0
        for i in range(n):
            starts[keys[i] >> by & digit] += 1
        total = 0
        for bucket in range(2**_DIGIT_BITS):
            starts[bucket], total = total, total + starts[bucket]
        for i in range(n):
            key = keys[i]
            position = starts[key >> by & digit]
            spare[position], starts[key >> by & digit] = key, position + 1
        keys, spare = spare, keys
    ranked = np.empty(n, np.uint32)
    for i in range(n):
        ranked[i] = rows[keys[i] & u64(2**_INDEX_BITS - 1)]
    return ranked


@kernel
def rank(table: Array, rows: Array, scores: Array, frame: Vector, recipe: Recipe) -> Array:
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
        votes = _votes(points, turns)
        for i in range(n):
            ratio = table[rows[i], SNN] if table.shape[1] == WITH_SNN else 1.0
            bonus = recipe.vote_weight * _LOG_VOTES[min(votes[i], np.uint32(MOST_VOTES))]
            costs[i] = (ratio if ratio < 1 else 1.0) - bonus
    return _sorted_rows(rows, costs, points.view(np.uint32))
