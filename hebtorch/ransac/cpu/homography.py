"""Solving, scoring and refining one homography on a point set."""

import numpy as np

from hebtorch.geometry.minimal import LEAST_AREA
from hebtorch.ransac.cpu.algebra import (
    NO_MODEL,
    Array,
    Matrix,
    Vector,
    cast,
    product,
    solve_in_place,
    unit,
)
from hebtorch.ransac.cpu.jit import kernel
from hebtorch.ransac.cpu.ranking import WEIGHT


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
    """The twin of ``geometry.minimal.four_point``; NaN for a sample that it would call invalid."""
    x, y = _offsets(points, 0, sample), _offsets(points, 1, sample)
    u, v = _offsets(points, 2, sample), _offsets(points, 3, sample)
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
def project(h: Matrix, x: float, y: float) -> Vector:
    depth = h[6] * x + h[7] * y + h[8]
    return (h[0] * x + h[1] * y + h[2]) / depth, (h[3] * x + h[4] * y + h[5]) / depth


@kernel
def squared_error(h: Matrix, points: Array, i: int) -> float:
    u, v = project(h, points[0, i], points[1, i])
    du, dv = points[2, i] - u, points[3, i] - v
    return du * du + dv * dv


@kernel
def support(H: Matrix, points: Array, threshold: float) -> float:
    """Σ weight · max(0, 1 − (error / threshold)²): the truncated quadratic, higher is better."""
    h, limit = cast(H, points), np.float32(threshold**2)
    total = zero = np.float32(0)
    for i in range(points.shape[1]):
        margin = limit - squared_error(h, points, i)
        total += points[WEIGHT, i] * (margin if margin > zero else zero)
    return total / threshold**2


@kernel
def refit(H: Matrix, points: Array, width: float, system: Array, damping: float) -> Matrix:
    """One Gauss-Newton step H ← (I + D)·H, with weights that fall to zero at ``width``.

    In the mapped points (u, v) the normal equations are moments, so one vectorised pass gives them.
    """
    real = points.dtype.type
    h, limit, zero = cast(H, points), real(width**2), real(0)
    m = mu = mv = muu = muv = mvv = muuu = muuv = muvv = mvvv = ruu = ruv = rvv = zero
    g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = zero
    for i in range(points.shape[1]):
        u, v = project(h, points[0, i], points[1, i])
        du, dv = points[2, i] - u, points[3, i] - v
        margin = limit - du * du - dv * dv
        # Selecting, not multiplying by zero, keeps a point on the horizon from spreading NaN.
        near = margin > zero
        w = points[WEIGHT, i] * (margin if near else zero)
        u, v = (u if near else zero), (v if near else zero)
        du, dv = (du if near else zero), (dv if near else zero)
        wu, wv, radius, along = w * u, w * v, u * u + v * v, u * du + v * dv
        wuu, wuv, wvv = wu * u, wu * v, wv * v
        m, mu, mv, muu, muv, mvv = m + w, mu + wu, mv + wv, muu + wuu, muv + wuv, mvv + wvv
        muuu, muuv, muvv, mvvv = muuu + wuu * u, muuv + wuu * v, muvv + wvv * u, mvvv + wvv * v
        ruu, ruv, rvv = ruu + wuu * radius, ruv + wuv * radius, rvv + wvv * radius
        g0, g1, g2, g3 = g0 + wu * du, g1 + wv * du, g2 + w * du, g3 + wu * dv
        g4, g5, g6, g7 = g4 + wv * dv, g5 + w * dv, g6 - wu * along, g7 - wv * along
    upper = (
        (muu, muv, mu, zero, zero, zero, -muuu, -muuv, g0),
        (zero, mvv, mv, zero, zero, zero, -muuv, -muvv, g1),
        (zero, zero, m, zero, zero, zero, -muu, -muv, g2),
        (zero, zero, zero, muu, muv, mu, -muuv, -muvv, g3),
        (zero, zero, zero, zero, mvv, mv, -muvv, -mvvv, g4),
        (zero, zero, zero, zero, zero, m, -muv, -mvv, g5),
        (zero, zero, zero, zero, zero, zero, ruu, ruv, g6),
        (zero, zero, zero, zero, zero, zero, zero, rvv, g7),
    )
    for row in range(8):
        for column in range(row, 9):
            system[row, column] = upper[row][column]
    if not solve_in_place(system, 8, damping):
        return H
    d = system[:, 8]
    return unit(product((1 + d[0], d[1], d[2], d[3], 1 + d[4], d[5], d[6], d[7], 1.0), H))
