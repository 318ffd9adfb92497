"""Drawing minimal samples."""

import numpy as np

from hebtorch.ransac.constants import DRIFT, LEAST_COSINE, MOST_ZOOM
from hebtorch.ransac.numba_backend.algebra import Array, Vector, f32, i64
from hebtorch.ransac.numba_backend.jit import kernel
from hebtorch.ransac.numba_backend.points import TURN_IMAGINARY, TURN_REAL

u64 = np.uint64


@kernel
def random_bits(state: Array) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014) on ``state[0]``."""
    state[0] += u64(0x9E3779B97F4A7C15)
    z = (state[0] ^ state[0] >> u64(30)) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> u64(27)) * u64(0x94D049BB133111EB)
    return z ^ z >> u64(31)


@kernel
def draw(state: Array, pool: Array, count: int) -> Vector:
    """Four different members of ``pool[:count]``; of only three, the fourth is meaningless."""
    bits, low = random_bits(state), u64(0xFFFF)
    a = i64(bits & low) * count >> 16
    b = i64(bits >> u64(16) & low) * (count - 1) >> 16
    c = i64(bits >> u64(32) & low) * (count - 2) >> 16
    d = i64(bits >> u64(48)) * (count - 3) >> 16
    # Each draw skips the places of the earlier ones.
    d += d >= c
    c, d = c + (c >= b), d + (d >= b)
    b, c, d = b + (b >= a), c + (c >= a), d + (d >= a)
    return pool[u64(a)], pool[u64(b)], pool[u64(c)], pool[u64(d)]


@kernel
def scratch(points: Array) -> tuple[Array, Array]:
    """Room for a flag per match, and for :func:`gather`'s pool of them."""
    return np.empty(points.shape[1], np.uint8), np.empty(points.shape[1] + 1, np.uint32)


@kernel
def gather(flags: Array, pool: Array) -> int:
    """Write the indices of the set flags into ``pool``, without branching, and count them."""
    count = u64(0)
    for i in range(len(flags)):
        pool[count] = i
        count += u64(flags[i])
    return i64(count)


@kernel
def flag_neighbours(points: Array, anchor: int, reach: float, flags: Array) -> None:
    """Flag the matches near ``anchor`` in both images that move, turn and zoom as it does."""
    x, y, u, v = points[0, anchor], points[1, anchor], points[2, anchor], points[3, anchor]
    re, im = points[TURN_REAL, anchor], points[TURN_IMAGINARY, anchor]
    zoom = re * re + im * im
    shapeless = zoom == 0
    limit, drift = f32(2 * reach**2), f32(DRIFT**2)
    cosine, ratio = f32(LEAST_COSINE**2) * zoom, f32(MOST_ZOOM**2)
    for i in range(points.shape[1]):
        dx, dy, du, dv = points[0, i] - x, points[1, i] - y, points[2, i] - u, points[3, i] - v
        distance1, distance2 = dx * dx + dy * dy, du * du + dv * dv
        off_u, off_v = re * dx - im * dy - du, im * dx + re * dy - dv
        its_re, its_im = points[TURN_REAL, i], points[TURN_IMAGINARY, i]
        its_zoom, aligned = its_re * its_re + its_im * its_im, its_re * re + its_im * im
        alike = (
            (off_u * off_u + off_v * off_v < drift * distance2)
            & (aligned * abs(aligned) > cosine * its_zoom)
            & (its_zoom < ratio * zoom)
            & (zoom < ratio * its_zoom)
        )
        flags[i] = (distance1 + distance2 < limit) & (distance2 > 0) & (alike | shapeless)
