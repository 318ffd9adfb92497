"""Scoring and refining one homography on a point set."""

import math

import numpy as np

from hebtorch.ransac.constants import Schedule
from hebtorch.ransac.numba_backend.algebra import (
    IDENTITY,
    Array,
    Matrix,
    Vector,
    cast,
    f32,
    outer,
    plus,
    product,
    solve_in_place,
    unit,
    width_at,
)
from hebtorch.ransac.numba_backend.jit import kernel
from hebtorch.ransac.numba_backend.points import WEIGHT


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
    h, limit = cast(H, points), f32(threshold**2)
    total = zero = f32(0)
    for i in range(points.shape[1]):
        margin = limit - squared_error(h, points, i)
        total += points[WEIGHT, i] * (margin if margin > zero else zero)
    return total / threshold**2


@kernel
def flag_inliers(H: Matrix, points: Array, width: float, flags: Array) -> None:
    h, limit = cast(H, points), f32(width**2)
    for i in range(points.shape[1]):
        flags[i] = squared_error(h, points, i) < limit


@kernel
def _residual(h: Matrix, points: Array, i: int, limit: float) -> Vector:
    """A match's weight, mapped point and offset from it; all zero beyond the squared ``limit``."""
    zero = points.dtype.type(0)
    u, v = project(h, points[0, i], points[1, i])
    du, dv = points[2, i] - u, points[3, i] - v
    margin = limit - du * du - dv * dv
    # Selecting, not multiplying by zero, keeps a point on the horizon from spreading NaN.
    near = margin > zero
    w = points[WEIGHT, i] * (margin if near else zero)
    u, v = (u if near else zero), (v if near else zero)
    return w, u, v, (du if near else zero), (dv if near else zero)


@kernel
def _free_step(H: Matrix, points: Array, width: float, system: Array, damping: float) -> Matrix:
    """H ← (I + D)·H. In the mapped points the normal equations are moments: one pass gives them."""
    real = points.dtype.type
    h, limit, zero = cast(H, points), real(width**2), real(0)
    m = mu = mv = muu = muv = mvv = muuu = muuv = muvv = mvvv = ruu = ruv = rvv = zero
    g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = zero
    for i in range(points.shape[1]):
        w, u, v, du, dv = _residual(h, points, i, limit)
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


@kernel
def _rigid_step(
    H: Matrix, points: Array, width: float, system: Array, damping: float, epipole: Vector
) -> Matrix:
    """H ← (I + epipole·vᵀ)·H, which moves every point along its epipolar line."""
    real = points.dtype.type
    h, limit, zero = cast(H, points), real(width**2), real(0)
    ex, ey, ez = real(epipole[0]), real(epipole[1]), real(epipole[2])
    m = mu = mv = muu = muv = mvv = g0 = g1 = g2 = zero
    for i in range(points.shape[1]):
        w, u, v, du, dv = _residual(h, points, i, limit)
        along_u, along_v = ex - u * ez, ey - v * ez
        g, w = w * (along_u * du + along_v * dv), w * (along_u * along_u + along_v * along_v)
        m, mu, mv = m + w, mu + w * u, mv + w * v
        muu, muv, mvv = muu + w * u * u, muv + w * u * v, mvv + w * v * v
        g0, g1, g2 = g0 + g * u, g1 + g * v, g2 + g
    upper = ((muu, muv, mu, g0), (zero, mvv, mv, g1), (zero, zero, m, g2))
    for row in range(3):
        for column in range(row, 4):
            system[row, column] = upper[row][column]
    if not solve_in_place(system, 3, damping):
        return H
    change = outer(epipole, (system[0, 3], system[1, 3], system[2, 3]))
    return unit(product(plus(IDENTITY, change), H))


@kernel
def refine(
    H: Matrix, points: Array, threshold: float, schedule: Schedule, epipole: Vector
) -> Matrix:
    """Gauss-Newton on the transfer error, with weights that fall to zero at a shrinking width.

    Unless ``epipole`` is NaN, H keeps its epipolar geometry.
    """
    system = np.empty((8, 9))
    # Just enough to outweigh the rounding of the moments.
    damping = 8 * np.finfo(points.dtype).eps
    for step in range(schedule[2]):
        width = threshold * width_at(schedule, step)
        if math.isnan(epipole[0]):
            H = _free_step(H, points, width, system, damping)
        else:
            H = _rigid_step(H, points, width, system, damping, epipole)
    return H
