"""Every plane of a pair: the estimator proposes them one by one, and a mixture settles them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Generic

import torch
from torch import Tensor

from hebtorch.ransac.api import estimate
from hebtorch.ransac.options import Options
from hebtorch.ransac.planes_mixture import LEAST_SHARE, settle_planes
from hebtorch.ransac.point_sets import Given, Values, as_tensor, device_of, join_points, per_match
from hebtorch.ransac.result import Result
from hebtorch.support import columns
from hebtorch.support.arrays import ArrayT
from hebtorch.support.limits import MAX_COORDINATE

# Tighter than the estimator's default, so that a proposal seldom spans two planes.
PLANE_THRESHOLD = 2.0
# Proposals grow when their labels are loosened, so they may start as fragments of half the size.
_LEAST_INLIERS, _LEAST_INLIER_SHARE = 8, LEAST_SHARE / 2
# Planes times matches that are settled at once; each takes about 200 bytes.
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
    search = partial(
        estimate, max_iterations=max_iterations, confidence=confidence, seed=seed, backend=backend
    )
    return planes_of_table(join_points(points1, points2), mask, scores, threshold, search)


def planes_of_table(
    matches: Values,
    mask: Given | None,
    scores: Given | None,
    threshold: float,
    search: Callable[..., Result],
) -> Planes:
    """:func:`find_planes` for a table of ``estimate``'s; ``search`` is that, with its options."""
    device, single = device_of(matches), matches.ndim == 2
    table = as_tensor(matches, device, torch.float64)
    real = table[..., columns.POINTS].abs().sum(-1) < MAX_COORDINATE
    if mask is not None:
        real = real & as_tensor(per_match(mask, "mask", matches), device, torch.bool)
    ranks = None
    if scores is not None:
        ranks = as_tensor(per_match(scores, "scores", matches), device, torch.float64)
    if single:
        table, real, ranks = table[None], real[None], None if ranks is None else ranks[None]

    H, labels = _propose(table, real, ranks, partial(search, threshold=threshold))
    with torch.inference_mode():
        for pairs, planes, length in _groups(labels, real):
            rows = real[pairs].argsort(dim=-1, descending=True, stable=True)[:, :length]
            places = pairs[:, None], rows
            points = torch.where(real[places][..., None], table[places][..., columns.POINTS], 0.0)
            H[pairs, :planes], labels[places] = settle_planes(
                H[pairs, :planes], points, real[places], labels[places], threshold
            )
    parts = [part[0] if single else part for part in _largest_first(H, labels)]
    return Planes(*(part if device else part.numpy()[()] for part in parts))


def _propose(
    table: Tensor, real: Tensor, scores: Tensor | None, search: Callable[..., Result]
) -> tuple[Tensor, Tensor]:
    """Search again and again among the matches left: H (B, K, 3, 3), and labels (B, N)."""
    labels = torch.full_like(real, -1, dtype=torch.long)
    found = table.new_zeros(len(table), 0, 3, 3)
    pairs, left, taken = torch.arange(len(table), device=table.device), real, real.new_zeros(())
    while True:
        result = search(table, left, scores)
        counts = result.inliers.sum(-1)
        taken = taken + counts
        going = (counts >= (_LEAST_INLIER_SHARE * taken).clamp_min(_LEAST_INLIERS)) & result.success
        left = left & ~result.inliers
        H, inliers = result.H, result.inliers
        if not (going.all() and len(going)):
            if not going.any():
                return found, labels
            pairs, table, left, taken, H, inliers = (
                part[going] for part in (pairs, table, left, taken, H, inliers)
            )
            scores = None if scores is None else scores[going]
        labels[pairs] = labels[pairs].masked_fill(inliers, found.shape[1])
        # A pair that has finished gets a placeholder, which has no matches.
        column = H.new_ones(len(found), 3, 3).index_copy(0, pairs, H)
        found = torch.cat([found, column[:, None]], 1)


def _groups(labels: Tensor, real: Tensor) -> Iterator[tuple[Tensor, int, int]]:
    """Pairs with proposals, grouped by length: their indices, most proposals and most matches."""
    if not labels.numel():
        return
    proposals, lengths = torch.stack([labels.amax(-1) + 1, real.sum(-1)]).tolist()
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
        yield torch.tensor(group, device=labels.device), planes, length


def _largest_first(H: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """H in the estimator's scale, labels and counts, without the planes that have no match."""
    sizes = labels.new_zeros(len(H), H.shape[1] + 1)
    sizes = sizes.scatter_add(1, labels + 1, torch.ones_like(labels))[:, 1:]
    sizes, order = sizes.sort(dim=1, descending=True, stable=True)
    labels = torch.nn.functional.pad(order.argsort(1), (1, 0), value=-1).gather(1, labels + 1)
    H = H.take_along_dim(order[..., None, None], 1)
    corner = H[..., 2:, 2:]
    H = torch.where(
        sizes[..., None, None] > 0, H / torch.where(corner != 0, corner, 1.0), torch.nan
    )
    return H[:, : int((sizes > 0).any(0).sum())], labels, (sizes > 0).sum(1)
