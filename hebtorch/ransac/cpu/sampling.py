"""Drawing minimal samples."""

import numpy as np

from hebtorch.ransac.cpu.algebra import Array, Matrix, Vector, cast
from hebtorch.ransac.cpu.homography import project, squared_error
from hebtorch.ransac.cpu.jit import kernel
from hebtorch.ransac.cpu.ranking import TURN_IMAGINARY, TURN_REAL
from hebtorch.ransac.recipe import Recipe

f32, u64 = np.float32, np.uint64


@kernel
def random_bits(state: Array) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014) on ``state[0]``."""
    state[0] += u64(0x9E3779B97F4A7C15)
    z = (state[0] ^ state[0] >> u64(30)) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> u64(27)) * u64(0x94D049BB133111EB)
    return z ^ z >> u64(31)


@kernel
def draw(state: Array, pool: Array, count: int) -> Vector:
    """Four of ``pool[:count]``, one from each quarter of it if it is tiny, so that they differ."""
    bits = random_bits(state)
    a, b = np.int64(bits & u64(0xFFFF)), np.int64(bits >> u64(16) & u64(0xFFFF))
    c, d = np.int64(bits >> u64(32) & u64(0xFFFF)), np.int64(bits >> u64(48))
    a, b, c, d = (
        a * count >> 16,
        b * (count - 1) >> 16,
        c * (count - 2) >> 16,
        d * max(count - 3, 0) >> 16,
    )
    # Each draw skips the places of the earlier ones.
    d += d >= c and count > 3
    c, d = c + (c >= b), d + (d >= b)
    b, c, d = b + (b >= a), c + (c >= a), d + (d >= a)
    return pool[a], pool[b], pool[c], pool[min(d, count - 1)]


@kernel
def gather(flags: Array, pool: Array) -> int:
    """Write the indices of the set flags into ``pool``, and count them."""
    count = 0
    for i in range(len(flags)):
        pool[u64(count)] = i
        count += flags[i]
    return count


@kernel
def flag_neighbours(points: Array, anchor: int, reach: float, recipe: Recipe, flags: Array) -> None:
    """Flag the matches near ``anchor`` in both images that move, turn and zoom as it does."""
    x, y, u, v = points[0, anchor], points[1, anchor], points[2, anchor], points[3, anchor]
    re, im = points[TURN_REAL, anchor], points[TURN_IMAGINARY, anchor]
    zoom = re * re + im * im
    shapeless = zoom == 0
    limit, drift = f32(2 * reach**2), f32(recipe.drift**2)
    cosine, ratio = f32(recipe.min_cosine**2) * zoom, f32(recipe.max_ratio**2)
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


@kernel
def flag_inliers(H: Matrix, points: Array, width: float, flags: Array) -> None:
    h, limit = cast(H, points), f32(width**2)
    for i in range(points.shape[1]):
        flags[i] = squared_error(h, points, i) < limit


@kernel
def agrees_with_shapes(H: Matrix, points: Array, sample: Vector, tolerance: float) -> bool:
    """Whether, at each member, H turns and zooms about as the keypoints do."""
    agrees = True
    for i in sample:
        x, y, u, v = points[0, i], points[1, i], points[2, i], points[3, i]
        depth = 2 * (H[6] * x + H[7] * y + H[8])
        re, im = points[TURN_REAL, i] * depth, points[TURN_IMAGINARY, i] * depth
        off_re = H[0] + H[4] - u * H[6] - v * H[7] - re
        off_im = H[3] - H[1] - v * H[6] + u * H[7] - im
        zoom = re * re + im * im
        agrees &= (off_re**2 + off_im**2 < tolerance**2 * zoom) | (zoom == 0)
    return agrees
