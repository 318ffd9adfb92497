"""The epipolar geometry of a pair, qᵀFp = 0, from its planes and the matches off them."""

import math

import numpy as np

from hebtorch.ransac.constants import (
    CHANCE_COUNT,
    CHANCE_SHARE,
    EPIPOLE_SAMPLES,
    PARALLAX_WIDTH,
    Recipe,
    Schedule,
)
from hebtorch.ransac.numba_backend.algebra import (
    NO_MODEL,
    Array,
    Matrix,
    Vector,
    cast,
    cofactors,
    dot,
    f32,
    load,
    plus,
    scaled,
    solve_in_place,
    squared_norm,
    transpose,
    unit,
    width_at,
)
from hebtorch.ransac.numba_backend.homography import flag_inliers
from hebtorch.ransac.numba_backend.jit import kernel, stage
from hebtorch.ransac.numba_backend.points import WEIGHT, Ranked
from hebtorch.ransac.numba_backend.sampling import draw, gather, scratch
from hebtorch.ransac.numba_backend.solvers import plane_and_parallax


@kernel
def _sampson_terms(f: Matrix, points: Array, i: int) -> tuple[float, float, Vector]:
    """qᵀFp, the squared length of its gradient in (x1, y1, x2, y2), and that gradient."""
    x, y, u, v = points[0, i], points[1, i], points[2, i], points[3, i]
    by_u, by_v = f[0] * x + f[1] * y + f[2], f[3] * x + f[4] * y + f[5]
    by_x, by_y = f[0] * u + f[3] * v + f[6], f[1] * u + f[4] * v + f[7]
    value = by_u * u + by_v * v + f[6] * x + f[7] * y + f[8]
    return value, by_x * by_x + by_y * by_y + by_u * by_u + by_v * by_v, (by_x, by_y, by_u, by_v)


@kernel
def _support(F: Matrix, points: Array, threshold: float) -> float:
    """The truncated quadratic of the Sampson distances, higher is better."""
    f, limit = cast(F, points), f32(threshold**2)
    total = zero = f32(0)
    for i in range(points.shape[1]):
        value, slope, _ = _sampson_terms(f, points, i)
        margin = limit - value * value / slope
        total += points[WEIGHT, i] * (margin if margin > zero else zero)
    return total / threshold**2


@kernel
def rigid_matches(F: Matrix, points: Array, width: float) -> Array:
    """The indices of the matches within a Sampson distance of ``width``."""
    flags, pool = scratch(points)
    f, limit = cast(F, points), f32(width**2)
    for i in range(points.shape[1]):
        value, slope, _ = _sampson_terms(f, points, i)
        flags[i] = value * value < limit * slope
    return pool[: gather(flags, pool)]


@kernel
def _normal_equations(F: Matrix, points: Array, width: float) -> Array:
    near = rigid_matches(F, points, width)
    design = np.empty((10, len(near)))
    for k in range(len(near)):
        i = near[k]
        value, slope, gradient = _sampson_terms(F, points, i)
        shift = value / slope
        w = math.sqrt(points[WEIGHT, i] * max(width**2 - value * shift, 0.0) / slope)
        # At the corrected points, q ⊗ p is the derivative of the Sampson distance.
        x, y = points[0, i] - shift * gradient[0], points[1, i] - shift * gradient[1]
        u, v = w * (points[2, i] - shift * gradient[2]), w * (points[3, i] - shift * gradient[3])
        entries = (u * x, u * y, u, v * x, v * y, v, w * x, w * y, w, -w * value)
        for row in range(10):
            design[row, k] = entries[row]
    system = np.empty((9, 10))
    for row in range(9):
        for column in range(row, 10):
            total = 0.0
            for k in range(len(near)):
                total += design[row, k] * design[np.uint64(column), k]
            system[row, column] = total
    return system


@kernel
def refine_fundamental(F: Matrix, points: Array, threshold: float, schedule: Schedule) -> Matrix:
    """Gauss-Newton on the Sampson distance, among the unit matrices of rank two."""
    for step in range(schedule[2]):
        system = _normal_equations(F, points, threshold * width_at(schedule, step))
        # Stiff springs hold the step off the gradients of the norm and of the determinant.
        normal, stiffness = unit(cofactors(F)), 0.0
        for row in range(9):
            stiffness += 100 * system[row, row]
        for row in range(9):
            for column in range(row, 9):
                system[row, column] += stiffness * (
                    F[row] * F[column] + normal[row] * normal[column]
                )
        if not solve_in_place(system, 9, 1e-12):
            break
        F = plus(F, load(system[:, 9]))
        for _ in range(3):  # Newton's method back to a zero determinant
            slope = cofactors(F)
            F = plus(F, scaled(slope, -dot(F[0:3], slope[0:3]) / squared_norm(slope)))
        F = unit(F)
    return F


@kernel
def epipole_of(F: Matrix) -> Vector:
    """The unit epipole in image 2, to which every column of the cofactors is parallel."""
    columns = transpose(cofactors(F))
    e = columns[0:3]
    for other in (columns[3:6], columns[6:9]):
        if dot(other, other) > dot(e, e):
            e = other
    length = math.sqrt(dot(e, e))
    return e[0] / length, e[1] / length, e[2] / length


@stage
def find_fundamental(
    planes: Array, ranked: Ranked, threshold: float, state: Array, recipe: Recipe
) -> Matrix:
    """Each turn takes a plane, samples the epipole from matches off it, and refines the best F."""
    points, sampson = ranked.search, threshold * recipe.sampson_width
    flags, pool = scratch(points)
    best, best_score = NO_MODEL, 0.0
    for turn in range(recipe.epipole_turns):
        H = load(planes[turn % len(planes)])
        flag_inliers(H, points, threshold * PARALLAX_WIDTH, flags)
        for i in range(len(flags)):
            flags[i] = 1 - flags[i]
        count = gather(flags, pool)
        F, score = NO_MODEL, 0.0
        for sample in range(EPIPOLE_SAMPLES if count >= 4 else 0):
            leading = min(count, 8 + count * (sample + 1) // EPIPOLE_SAMPLES)
            first, second, _, _ = draw(state, pool, leading)
            candidate = plane_and_parallax(H, points, first, second)
            new_score = _support(candidate, points, 2 * sampson)
            if new_score > score:
                F, score = candidate, new_score
        if score > 0:
            F = refine_fundamental(F, points, sampson, recipe.epipolar_polish)
            score = _support(F, ranked.everything, sampson)
            if score > best_score:
                best, best_score = F, score
    return best


@kernel
def has_parallax(F: Matrix, H: Matrix, points: Array, threshold: float, recipe: Recipe) -> bool:
    """Whether more of the matches off the plane H agree with F than chance would explain."""
    on_plane, _ = scratch(points)
    flag_inliers(H, points, threshold * PARALLAX_WIDTH, on_plane)
    off_plane = agreeing = 0.0
    for i in range(points.shape[1]):
        off_plane += 0.0 if on_plane[i] else points[WEIGHT, i]
    for i in rigid_matches(F, points, threshold * recipe.sampson_width):
        agreeing += 0.0 if on_plane[i] else points[WEIGHT, i]
    return agreeing >= CHANCE_COUNT + CHANCE_SHARE * off_plane
