"""Every plane of a pair: the estimator proposes them one by one, and a mixture settles them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Generic

import numpy as np
import torch

from hebtorch.ransac.api import BACKENDS, estimate
from hebtorch.ransac.input_checks import warn_of_graded_mask
from hebtorch.ransac.options import Options
from hebtorch.ransac.planes_arrays import Array, falling_order, indices, namespace, sums_by_place
from hebtorch.ransac.planes_mixture import LEAST_SHARE, settle_planes
from hebtorch.ransac.point_sets import Given, Values, as_tensor, device_of, join_points, per_match
from hebtorch.ransac.result import Result
from hebtorch.support import columns
from hebtorch.support.arrays import ArrayT, to_array
from hebtorch.support.errors import choose
from hebtorch.support.limits import MAX_COORDINATE

PLANE_THRESHOLD = 2.0
# Proposals are sought at this share of it, so that they seldom span two planes.
_PROPOSAL_WIDTH = 0.75
# Proposals grow when their labels are loosened, so they may start as fragments of half the size.
_LEAST_INLIERS, _LEAST_INLIER_SHARE = 8, LEAST_SHARE / 2
# Planes times matches that are settled at once; each takes about 300 bytes.
_MOST_ENTRIES = 2**20


@dataclass(frozen=True)
class Planes(Generic[ArrayT]):
    """The planes of one pair or a batch: tensors for tensors, arrays for arrays.

    Attributes:
        H: (K, 3, 3) float64, image 1 to image 2, the plane with the most matches first. For a
            batch it is (B, K, 3, 3), and NaN beyond a pair's count.
        labels: (N) or (B, N) int64, each match's index into ``H``; −1 for no plane and for padding.
        count: () or (B) int64, the number of planes.
    """

    H: ArrayT
    labels: ArrayT
    count: ArrayT

    def __bool__(self) -> bool:
        """Whether one pair has a plane. A batch is true, whatever it holds: ask its ``count``."""
        return self.count.ndim > 0 or bool(self.count)


def find_planes(
    points1: Given,
    points2: Given,
    *,
    mask: Given | None = None,
    scores: Given | None = None,
    threshold: float = PLANE_THRESHOLD,
    max_iterations: int = Options.max_iterations,
    confidence: float = Options.confidence,
    seed: int = 0,
    backend: str = "auto",
) -> Planes:
    """Find every plane of one pair or a padded batch, and label the matches.

    A plane needs ten matches and 2% of those on any plane, and chance must not explain it.

    Args:
        points1, points2: Matched pixels: (N, 2), OpenCV's (N, 1, 2), or (B, N, 2).
        mask: (N) or (B, N), false for padding.
        scores: (N) or (B, N), higher is better; they guide the search.
        threshold: How closely a plane must fit, in pixels of image 2. Labels are looser: they
            follow the plane's own noise and a match's neighbours, up to 7.5 times this far.
        max_iterations, confidence, seed, backend: As in :func:`hebtorch.estimate`, for each plane.

    Raises:
        InputError: For malformed input or options.
    """
    search = partial(estimate, max_iterations=max_iterations, confidence=confidence, seed=seed)
    matches = join_points(points1, points2)
    if mask is not None:
        mask = per_match(mask, "mask", matches)
        warn_of_graded_mask(mask)
    scores = None if scores is None else per_match(scores, "scores", matches)
    return planes_of_table(matches, mask, scores, threshold, search, backend)


def planes_of_table(
    matches: Values,
    mask: Values | None,
    scores: Values | None,
    threshold: float,
    search: Callable[..., Result],
    backend: str = "auto",
) -> Planes:
    """:func:`find_planes` for a checked table; ``search`` is ``estimate`` with its options."""
    backend, device = choose(backend, BACKENDS, "backend"), device_of(matches)
    on_arrays = backend == "numba" or (backend == "auto" and (not device or device.type == "cpu"))
    single = matches.ndim == 2

    def batched(values: Values | None) -> Array:
        if values is None:
            return None
        if on_arrays:
            values = np.asarray(to_array(values), np.float64)
        else:
            values = as_tensor(values, device, torch.float64)
        return values[None] if single else values

    tight = Options(threshold=threshold).threshold * _PROPOSAL_WIDTH
    search = partial(search, threshold=tight, backend=backend)
    found = _find(batched(matches), batched(mask), batched(scores), threshold, search)
    parts = (part[0] if single else part for part in found)
    return Planes(
        *(torch.as_tensor(x, device=device) if device else to_array(x)[()] for x in parts)
    )


def _find(
    table: Array, mask: Array, scores: Array, threshold: float, search: Callable[..., Result]
) -> tuple[Array, Array, Array]:
    xp, points = namespace(table), table[..., columns.POINTS]
    real = abs(points).sum(-1) < MAX_COORDINATE
    real = real if mask is None else real & (mask != 0)
    H, labels = _propose(table, real, scores, search)
    for pairs, planes, length in _groups(labels, real):
        places = pairs[:, None], falling_order(1 * real[pairs])[:, :length]
        kept = real[places]
        H[pairs, : 2 * planes], labels[places] = settle_planes(
            H[pairs, :planes],
            xp.where(kept[..., None], points[places], 0.0),
            kept,
            labels[places],
            threshold,
        )
    return _largest_first(H, labels)


def _propose(
    table: Array, real: Array, scores: Array, search: Callable[..., Result]
) -> tuple[Array, Array]:
    """Search again and again among the matches left: H (B, 2K, 3, 3), and labels (B, N)."""
    xp, pairs, left, taken = namespace(table), indices(len(table), table), real, 0
    labels = xp.full_like(real, -1, dtype=xp.int64)
    rounds: list[tuple[Array, Array]] = []
    while True:
        result: Result[Array] = search(table, left, scores)
        H, inliers, counts = result.H, result.inliers, result.inliers.sum(-1)
        taken = taken + counts
        going = (
            result.reliable & (counts >= _LEAST_INLIERS) & (counts >= _LEAST_INLIER_SHARE * taken)
        )
        if not going.any():
            break
        if not going.all():
            pairs, table, left, taken, H, inliers = (
                part[going] for part in (pairs, table, left, taken, H, inliers)
            )
            scores = None if scores is None else scores[going]
        left = left & ~inliers
        labels[pairs] = xp.where(inliers, len(rounds), labels[pairs])
        rounds.append((pairs, H))
    # Settling needs two places for each. Those not filled here have no matches.
    found = xp.ones((len(real), 2 * len(rounds), 3, 3), dtype=table.dtype, device=table.device)
    for number, (pairs, H) in enumerate(rounds):
        found[pairs, number] = H
    return found, labels


def _groups(labels: Array, real: Array) -> Iterator[tuple[Array, int, int]]:
    """Pairs with proposals, grouped by length: their indices, most proposals and most matches."""
    if 0 in labels.shape:
        return
    xp = namespace(labels)
    proposals, lengths = (xp.amax(labels, -1) + 1).tolist(), real.sum(-1).tolist()
    waiting = sorted((p for p, count in enumerate(proposals) if count), key=lengths.__getitem__)
    while waiting:
        group = [waiting.pop()]
        length, planes = lengths[group[0]], proposals[group[0]]
        while waiting and 2 * lengths[waiting[-1]] > length:
            most = max(planes, proposals[waiting[-1]])
            if (len(group) + 1) * most * length > _MOST_ENTRIES:
                break
            planes = most
            group.append(waiting.pop())
        yield xp.asarray(group, device=labels.device), planes, length


def _largest_first(H: Array, labels: Array) -> tuple[Array, Array, Array]:
    """H in the estimator's scale, labels and counts, without the planes that have no match."""
    xp, (count, planes) = namespace(H), H.shape[:2]
    if not planes:
        return H, labels, xp.zeros(count, dtype=xp.int64, device=H.device)
    pairs, own = indices(count, H)[:, None], labels.clip(min=0)
    sizes = sums_by_place(1 * (labels >= 0), pairs * planes + own, count * planes).reshape(
        count, -1
    )
    order = falling_order(sizes)
    H, exists = H[pairs, order], sizes[pairs, order] > 0
    corner = H[..., 2:, 2:]
    H = xp.where(exists[..., None, None], H / xp.where(corner != 0, corner, 1.0), math.nan)
    labels = xp.where(labels >= 0, xp.argsort(order)[pairs, own], -1)
    return H[:, : int(exists.any(0).sum())], labels, exists.sum(1)
