"""Minimal solvers. Each gives NaN for a sample that it refuses."""

import numpy as np

from hebtorch.geometry.minimal import LEAST_AREA
from hebtorch.ransac.numba_backend.algebra import (
    NO_MODEL,
    Array,
    Matrix,
    Vector,
    apply,
    cofactors,
    cross,
    dot,
    i64,
    outer,
    plus,
    product,
    skew,
    transpose,
    unit,
)
from hebtorch.ransac.numba_backend.jit import kernel


@kernel
def _offsets(points: Array, axis: int, sample: Vector) -> Vector:
    """The first three of a sample's coordinates, from the fourth, then the fourth."""
    origin = np.float64(points[axis, sample[3]])
    a, b, c = points[axis, sample[0]], points[axis, sample[1]], points[axis, sample[2]]
    return a - origin, b - origin, c - origin, origin


@kernel
def _areas(x: Vector, y: Vector) -> Vector:
    """Signed areas of a sample's four triangles, and whether none is nearly a line."""
    a, b, c = x[1] * y[2] - x[2] * y[1], x[2] * y[0] - x[0] * y[2], x[0] * y[1] - x[1] * y[0]
    extent = x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + y[0] ** 2 + y[1] ** 2 + y[2] ** 2
    return a, b, c, a + b + c, min(abs(a), abs(b), abs(c), abs(a + b + c)) > LEAST_AREA * extent


@kernel
def four_point(points: Array, sample: Vector) -> Matrix:
    """The twin of ``geometry.minimal.four_point``."""
    x, y = _offsets(points, i64(0), sample), _offsets(points, i64(1), sample)
    u, v = _offsets(points, i64(2), sample), _offsets(points, i64(3), sample)
    a1, b1, c1, d1, wide1 = _areas(x, y)
    a2, b2, c2, d2, wide2 = _areas(u, v)
    kept = (a1 * a2 > 0) + (b1 * b2 > 0) + (c1 * c2 > 0) + (d1 * d2 > 0)
    if not (wide1 & wide2 & (kept % 4 == 0)):
        return NO_MODEL
    a, b, c = a2 / a1, b2 / b1, c2 / c1
    # Between the offsets, H has no translation.
    by_x = a * (y[1] - y[2]), b * (y[2] - y[0]), c * (y[0] - y[1])
    by_y = a * (x[2] - x[1]), b * (x[0] - x[2]), c * (x[1] - x[0])
    h6, h7 = by_x[0] + by_x[1] + by_x[2], by_y[0] + by_y[1] + by_y[2]
    h0 = u[0] * by_x[0] + u[1] * by_x[1] + u[2] * by_x[2] + u[3] * h6
    h1 = u[0] * by_y[0] + u[1] * by_y[1] + u[2] * by_y[2] + u[3] * h7
    h3 = v[0] * by_x[0] + v[1] * by_x[1] + v[2] * by_x[2] + v[3] * h6
    h4 = v[0] * by_y[0] + v[1] * by_y[1] + v[2] * by_y[2] + v[3] * h7
    h2, h5 = u[3] * d2 - h0 * x[3] - h1 * y[3], v[3] * d2 - h3 * x[3] - h4 * y[3]
    return h0, h1, h2, h3, h4, h5, h6, h7, d2 - h6 * x[3] - h7 * y[3]


@kernel
def _match(points: Array, i: int) -> tuple[Vector, Vector]:
    source = np.float64(points[0, i]), np.float64(points[1, i]), 1.0
    return source, (np.float64(points[2, i]), np.float64(points[3, i]), 1.0)


@kernel
def _depth(points: Array, i: int, base: Matrix, epipole: Vector) -> tuple[Vector, float]:
    """A match's p, and the ρ that puts base·p + ρ·epipole nearest to its q."""
    p, q = _match(points, i)
    mapped = apply(base, p)
    line = cross(epipole, mapped)
    shift = dot(line, q) / (line[0] ** 2 + line[1] ** 2)
    foot = q[0] - shift * line[0], q[1] - shift * line[1], 1.0
    along = cross(foot, epipole)
    return p, -dot(cross(foot, mapped), along) / dot(along, along)


@kernel
def three_point(points: Array, sample: Vector, base: Matrix, epipole: Vector) -> Matrix:
    """The plane base + epipole·vᵀ through the last three of a sample."""
    p1, depth1 = _depth(points, sample[1], base, epipole)
    p2, depth2 = _depth(points, sample[2], base, epipole)
    p3, depth3 = _depth(points, sample[3], base, epipole)
    adjugate = transpose(cofactors(p1 + p2 + p3))
    area = dot(p1, cross(p2, p3))
    if not abs(area) > LEAST_AREA:
        return NO_MODEL
    return plus(
        base, outer(epipole, apply(adjugate, (depth1 / area, depth2 / area, depth3 / area)))
    )


@kernel
def plane_and_parallax(H: Matrix, points: Array, first: int, second: int) -> Matrix:
    """F = [e]ₓH, where the parallax lines of two matches off the plane meet in e."""
    (p1, q1), (p2, q2) = _match(points, first), _match(points, second)
    epipole = cross(cross(apply(H, p1), q1), cross(apply(H, p2), q2))
    return unit(product(skew(epipole), H))
