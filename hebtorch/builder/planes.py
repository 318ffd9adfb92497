"""Many planes in a point cloud, after Progressive-X⁺: propose, refit, keep if new, repeat.

A plane is (n, d) with unit n and n·X + d = 0.
"""

import math

import numpy as np
from scipy.spatial import KDTree

MIN_SHARE = 0.006
TOLERANCE_PER_DEPTH = 0.002
MAX_TANIMOTO = 0.1
NO_PLANE = -1

_FEWEST_POINTS = 20
# The search runs on a sample in which the smallest plane keeps about this many points.
_SAMPLED_PER_PLANE = 300
_PROPOSALS, _FINALISTS, _SCORED_POINTS = 1000, 8, 10_000
_NEIGHBOURHOOD = 256
_FAILURES_TO_STOP = 5
_BAND_WIDTHS = (2.0, 1.8, 1.6, 1.4, 1.2) + (1.0,) * 7


def default_min_points(count: int) -> int:
    return max(_FEWEST_POINTS, math.ceil(MIN_SHARE * count))


def planes_in_cloud(
    points: np.ndarray, tolerance: float, min_points: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Find the planes with at least ``min_points`` of the (N, 3) points within ``tolerance``.

    Returns:
        Planes (P, 4), largest first, and labels (N,): the index of each point's nearest plane, or
        ``NO_PLANE`` if none is within the tolerance.
    """
    rng = np.random.default_rng(seed)
    finite = points[np.isfinite(points).all(1)]
    if len(finite) < min_points:
        return np.zeros((0, 4)), np.full(len(points), NO_PLANE)
    # In tolerances from the centre, float32 serves even a geo-registered cloud.
    centre = np.median(finite, axis=0)
    cloud = (points - centre) / tolerance
    share = min(1.0, _SAMPLED_PER_PLANE / min_points)
    sample = (rng.permutation(finite)[: math.ceil(share * len(finite))] - centre) / tolerance
    planes = _search(sample.astype(np.float32), share * min_points, rng)

    labels = _nearest_plane(cloud, planes)
    for index, plane in enumerate(planes):
        planes[index] = _polish(cloud[labels == index], plane)
    # Polishing can draw two planes together, so the test is made again.
    supports: list[np.ndarray] = []
    planes = planes[[_add_if_new(_distances(cloud, plane) < 1, supports) for plane in planes]]
    sizes = np.bincount(_nearest_plane(cloud, planes) + 1, minlength=len(planes) + 1)[1:]
    planes = planes[np.argsort(-sizes, kind="stable")[: (sizes >= min_points).sum()]]
    labels = _nearest_plane(cloud, planes)
    planes[:, 3] = planes[:, 3] * tolerance - planes[:, :3] @ centre
    return planes, labels


def tanimoto(first: np.ndarray, second: np.ndarray) -> float:
    """The similarity of two supports, given as masks: their intersection over their union."""
    return float(np.count_nonzero(first & second) / (np.count_nonzero(first | second) or 1))


def _add_if_new(support: np.ndarray, supports: list[np.ndarray]) -> bool:
    new = all(tanimoto(support, other) < MAX_TANIMOTO for other in supports)
    if new:
        supports.append(support)
    return new


def _search(cloud: np.ndarray, min_points: float, rng: np.random.Generator) -> np.ndarray:
    planes: list[np.ndarray] = []
    supports: list[np.ndarray] = []
    free = np.ones(len(cloud), bool)
    failures = 0
    while failures < _FAILURES_TO_STOP and free.sum() >= max(3, min_points):
        # Only unexplained points count, so that a proposal earns what it adds to the others.
        rest = cloud[free]
        refitted = [_refit(rest, plane) for plane in _propose(rest, rng)]
        dense = [plane for plane in refitted if _stands_out(_distances(rest, plane), min_points)]
        if not dense:
            failures += 1
            continue
        plane = max(dense, key=lambda plane: _preference(_distances(rest, plane)).sum())
        support = _distances(cloud, plane) < 1
        if _add_if_new(support, supports):
            planes.append(plane)
        free &= ~support
        failures = 0
    return np.array(planes).reshape(-1, 4)


def _propose(cloud: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The best few planes through a point and two of its neighbours, near or far."""
    seeds = cloud[rng.integers(len(cloud), size=_PROPOSALS)]
    count = min(_NEIGHBOURHOOD, len(cloud))
    neighbours = KDTree(cloud).query(seeds, count)[1]
    reach = np.geomspace(min(8, count), count, _PROPOSALS).astype(int)[:, None]
    others = np.take_along_axis(neighbours, rng.integers(1, reach, (_PROPOSALS, 2)), 1)
    others[::4] = rng.integers(len(cloud), size=others[::4].shape)
    normals = np.cross(cloud[others[:, 0]] - seeds, cloud[others[:, 1]] - seeds)
    lengths = np.linalg.norm(normals, axis=1)
    normals, seeds = normals[lengths > 0] / lengths[lengths > 0, None], seeds[lengths > 0]
    planes = np.column_stack([normals, -(normals * seeds).sum(1)])
    # The cloud is shuffled, so its start is a fair sample.
    scores = [_preference(_distances(cloud[:_SCORED_POINTS], plane)).sum() for plane in planes]
    return planes[np.argsort(scores, kind="stable")[::-1][:_FINALISTS]]


def _distances(cloud: np.ndarray, plane: np.ndarray) -> np.ndarray:
    plane = plane.astype(cloud.dtype)
    return np.abs(cloud @ plane[:3] + plane[3])


def _preference(distances: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - distances**2)


def _refit(cloud: np.ndarray, plane: np.ndarray, priors: np.ndarray | None = None) -> np.ndarray:
    """Total least squares, reweighted by Tukey's biweight, from a band that starts wide."""
    for width in _BAND_WIDTHS:
        distances = _distances(cloud, plane) / width
        near = distances < 1
        if near.sum() < 3:
            break
        inside, weights = cloud[near].astype(np.float64), _preference(distances[near]) ** 2
        if priors is not None:
            weights = weights * priors[near]
        centroid = np.average(inside, axis=0, weights=weights)
        centred = inside - centroid
        normal = np.linalg.eigh((centred.T * weights) @ centred)[1][:, 0]
        plane = np.append(normal, -normal @ centroid)
    return plane


def _polish(support: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Refit, discounting the outskirts of the support.

    Clutter that the plane happens to cut far from its patch has the leverage to tilt it by 1°.
    """
    if len(support) < 3:
        return plane
    radii = np.linalg.norm(support - np.median(support, axis=0), axis=1)
    return _refit(support, plane, 1 / (1 + (radii / (1 + 1.3 * np.median(radii))) ** 4))


def _stands_out(distances: np.ndarray, min_points: float) -> bool:
    """Any slab through thick clutter holds many points; a plane holds more than its flanks."""
    inside = np.count_nonzero(distances < 1)
    flanks = np.count_nonzero((distances >= 2) & (distances < 6)) / 4
    return bool(inside >= min_points and inside - flanks >= max(inside / 3, 7 * flanks**0.5))


def _nearest_plane(cloud: np.ndarray, planes: np.ndarray) -> np.ndarray:
    labels, least = np.full(len(cloud), NO_PLANE), np.ones(len(cloud))
    for index, plane in enumerate(planes):
        distances = _distances(cloud, plane)
        nearer = distances < least
        labels[nearer], least[nearer] = index, distances[nearer]
    return labels
