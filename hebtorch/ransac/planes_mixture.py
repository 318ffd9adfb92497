"""From rough homographies to planes: a mixture model that relabels, refits, merges and drops them.

A match belongs to a plane by its transfer error, under heavy-tailed noise of the plane's own scale,
and by how many of its neighbours in image 1 belong to it. Lengths are in inlier thresholds. The
constants were chosen on synthetic scenes and on AdelaideRMF itself, which has no train split.
"""

import functools
import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from hebtorch.geometry.linear import normal_matrix_from, normalise_points
from hebtorch.geometry.mapping import adjugate, homogeneous, unit_norm

# A plane's noise starts at the first of these scales, and stays between the others.
_FIRST_NOISE, _LEAST_NOISE, _MOST_NOISE = 0.5, 0.25, 1.5
# No match farther than this from a plane gets its label.
LABEL_REACH = 7.5
# Neighbours are counted on a grid over image 1, in units of the planes' mean radius there.
_CELLS, _CELL, _NEIGHBOURHOOD = 24, 1 / 6, 0.25
# A plane without a match nearby still has this share of a neighbour.
_STRAY_NEIGHBOUR = 0.02
_STEPS_BEFORE_MERGING = 2
# A smaller plane is a fragment: in matches, and as a share of the matches on any plane.
LEAST_MATCHES, LEAST_SHARE = 9.5, 0.02

# Two planes merge if one homography for both loses less log likelihood than: a constant for its
# fewer parameters, plus an allowance for each match of the smaller, since no surface is quite flat.
_PARAMETER_GAIN, _MATCH_ALLOWANCE, _UNEVENNESS = 10.0, 0.5, 0.75
# Layers that cover the same region are likely one surface with relief. They may lose this much more
# at full overlap, but no more than this for each match.
_RELIEF_ALLOWANCE, _MOST_RELIEF = 300.0, 3.5

_HOMOGRAPHY_PARAMETERS = 8
_TINY = 1e-12


class _Matches(NamedTuple):
    """What stays fixed of B pairs, in conditioned coordinates."""

    sources: Tensor  # (B, 3, N), homogeneous
    targets: Tensor  # (B, 1, 2, N)
    moments: Tensor  # (B, N, 36), each match's part of the DLT's normal matrix
    cells: Tensor  # (B, 1, N), on the grid
    unit: Tensor  # (B, 1, 1), squared thresholds in a squared conditioned unit
    background: Tensor  # (B, 1, N), the density of wrong matches; infinite for padding


class _Mixture(NamedTuple):
    """K planes of each pair. One without members is absent."""

    H: Tensor  # (B, K, 3, 3)
    variance: Tensor  # (B, K, 1)
    members: Tensor  # (B, K, N), the probability that a match is on a plane


class _Tables(NamedTuple):
    blur: Tensor  # (cells, cells), along one axis of the grid
    spread: Tensor  # (36, 81), from summed moments to the entries of a normal matrix
    ridge: Tensor  # (9, 9), which keeps that matrix regular


@functools.cache
def _tables(device: torch.device) -> _Tables:
    steps = torch.arange(_CELLS, dtype=torch.float64, device=device) * _CELL / _NEIGHBOURHOOD
    identity = torch.eye(36, dtype=torch.float64, device=device)
    spread = normal_matrix_from(identity.unflatten(-1, (4, 9))).flatten(-2)
    return _Tables((-((steps[:, None] - steps) ** 2) / 2).exp(), spread, _TINY * identity[:9, :9])


Record = TypeVar("Record", _Matches, _Mixture)


def settle_planes(
    H: Tensor, points: Tensor, real: Tensor, labels: Tensor, threshold: float
) -> tuple[Tensor, Tensor]:
    """Refine (B, K, 3, 3) proposals, whose inliers have the (B, N) ``labels``.

    ``points`` (B, N, 4) are finite float64 pixels, and ``real`` is false for padding. Returns H in
    the same places and new labels, −1 for no plane. An H whose label is gone means nothing.
    """
    matches, into1, into2 = _condition(points, real, labels >= 0, threshold)
    planes = torch.arange(H.shape[1], device=H.device)[:, None]
    mixture = _Mixture(
        unit_norm(into2[:, None] @ H @ adjugate(into1)[:, None]),
        H.new_full((*H.shape[:2], 1), _FIRST_NOISE**2),
        (labels[:, None] == planes).to(H.dtype),
    )
    for _ in range(_STEPS_BEFORE_MERGING):
        mixture, _ = _refit(mixture, matches)
    mixture = _simplify(mixture, matches)
    members = mixture.members
    labels = torch.where(members.sum(1) > 0.5, members.argmax(1), -1)
    return adjugate(into2)[:, None] @ mixture.H @ into1[:, None], labels


def _condition(
    points: Tensor, real: Tensor, planar: Tensor, threshold: float
) -> tuple[_Matches, Tensor, Tensor]:
    """The fixed part of the problem, and the maps from each image's pixels into its frame."""
    (first, second), maps = normalise_points(torch.stack(points.split(2, -1)), planar, 1.0)
    sources = homogeneous(first)
    factors = torch.cat([sources[..., 2:], -second, second.square().sum(-1, keepdim=True)], -1)
    products = (sources[..., :, None] * sources[..., None, :]).flatten(-2)
    column, row = (first / _CELL + _CELLS / 2).clamp(0, _CELLS - 1).long().unbind(-1)
    unit = (maps[1, :, :1, :1] * threshold) ** -2

    # Wrong matches fall anywhere in image 2. Half of a square lies within 0.4 sides of its middle.
    distances = torch.where(real, second.square().sum(-1), torch.nan)
    area = (2 * math.pi * distances.nanmedian(-1).values[:, None, None] * unit).clamp_min(
        (2 * LABEL_REACH) ** 2
    )
    matches = _Matches(
        sources.mT.contiguous(),
        second.mT.contiguous()[:, None],
        (factors[..., :, None] * products[..., None, :]).flatten(-2),
        (row * _CELLS + column)[:, None],
        unit,
        torch.where(real[:, None], 1 / area, torch.inf),
    )
    return matches, maps[0], maps[1]


def _neighbours(members: Tensor, matches: _Matches) -> Tensor:
    """(B, K, N): how many other members of each plane are near each match."""
    cells = matches.cells.expand_as(members)
    grid = members.new_zeros(*members.shape[:2], _CELLS**2).scatter_add_(-1, cells, members)
    blur = _tables(members.device).blur
    blurred = blur @ (grid.view(-1, _CELLS) @ blur).view(-1, _CELLS, _CELLS)
    return blurred.view_as(grid).gather(-1, cells).sub_(members)


def _refit(mixture: _Mixture, matches: _Matches) -> tuple[_Mixture, Tensor]:
    """One step of expectation and maximisation; also each plane's (B, K, 9, 9) normal matrix.

    That matrix gives the weighted mean of the squared errors under a homography near the plane's,
    times the square of its depth at the plane's centre.
    """
    mapped = (mixture.H.flatten(1, 2) @ matches.sources).unflatten(1, (-1, 3))
    depths = mapped[:, :, 2]
    errors = (mapped[:, :, :2] / depths[:, :, None] - matches.targets).square_().sum(2)
    errors = (errors * matches.unit).nan_to_num_(1 / _TINY, 1 / _TINY)

    present = mixture.members.sum(-1, keepdim=True).sign()
    near = _neighbours(mixture.members, matches) + _STRAY_NEIGHBOUR * present
    prior = (near / (near.sum(1, keepdim=True) + 1)).square_()
    # Student's t with two degrees of freedom has the density trust² / (2π·variance).
    trust = (errors / (2 * mixture.variance)).add_(1).reciprocal_()
    joint = prior * trust.square() * (errors < LABEL_REACH**2) / (2 * math.pi * mixture.variance)
    members = joint / (joint.sum(1, keepdim=True) + matches.background)

    weights = members * trust
    redundancy = (2 * members.sum(-1, keepdim=True) - _HOMOGRAPHY_PARAMETERS).clamp_min(1)
    variance = 2 * (weights * errors).sum(-1, keepdim=True) / redundancy
    weights = weights / depths.square().add_(_TINY)
    weights = weights / weights.sum(-1, keepdim=True).add_(_TINY)
    normal = (weights @ matches.moments @ _tables(weights.device).spread).unflatten(-1, (9, 9))
    H = _least_error(normal, mixture.H)
    return _Mixture(H, variance.clamp(_LEAST_NOISE**2, _MOST_NOISE**2), members), normal


def _least_error(normal: Tensor, H: Tensor) -> Tensor:
    """One step of inverse iteration from H towards the least eigenvector of ``normal``."""
    regular = normal + _tables(H.device).ridge
    better = torch.linalg.solve_ex(regular, H.flatten(-2)[..., None]).result
    return (better / torch.linalg.vector_norm(better, dim=-2, keepdim=True)).reshape(H.shape)


def _simplify(mixture: _Mixture, matches: _Matches) -> _Mixture:
    """Merge planes, or else drop fragments, refitting in between, until each pair is at rest."""
    settled = _Mixture(*map(torch.empty_like, mixture))
    pairs = torch.arange(len(mixture.H), device=mixture.H.device)
    while True:
        mixture, normal = _refit(mixture, matches)
        mixture, merged = _merge(mixture, normal, matches)
        sizes = mixture.members.sum(-1, keepdim=True)
        least = (LEAST_SHARE * sizes.sum(1, keepdim=True)).clamp_min(LEAST_MATCHES)
        dropped = (sizes > 0) & (sizes < least) & ~merged[:, None, None]
        mixture = mixture._replace(members=mixture.members * ~dropped)
        changed = merged | dropped.any(1)[:, 0]
        if changed.all():
            continue
        for whole, part in zip(settled, mixture, strict=True):
            whole[pairs] = part
        if not changed.any():
            return settled
        pairs, mixture, matches = pairs[changed], _only(mixture, changed), _only(matches, changed)


def _only(record: Record, pairs: Tensor) -> Record:
    return type(record)(*(part[pairs] for part in record))


def _merge(mixture: _Mixture, normal: Tensor, matches: _Matches) -> tuple[_Mixture, Tensor]:
    """Join the planes that are each other's best partners; and (B) whether any were joined."""
    H, variance, members = mixture
    if H.shape[1] == 1:
        return mixture, H.new_zeros(len(H), dtype=torch.bool)
    planes = torch.arange(H.shape[1], device=H.device)
    sizes = members.sum(-1, keepdim=True)
    weighted = sizes[..., None] * normal
    # Entry (i, j) fits planes i and j together, and is judged on the matches of i.
    joined = _least_error(
        weighted[:, :, None] + weighted[:, None], H[:, :, None].expand(-1, -1, len(planes), 3, 3)
    )
    # The normal matrix begins with the second moments of the plane's points, which give the depth.
    entries, last_rows = joined.flatten(-2), joined[..., 2, :]
    errors = ((entries @ normal) * entries).sum(-1) * matches.unit
    errors = errors / ((last_rows @ normal[..., :3, :3]) * last_rows).sum(-1)
    logs = (errors + 2 * variance + _UNEVENNESS**2).log()
    losses = sizes * (logs - logs.diagonal(dim1=1, dim2=2)[..., None])

    shared = _neighbours(members, matches) @ members.mT
    own = shared.diagonal(dim1=1, dim2=2)[..., None]
    smaller = torch.minimum(sizes, sizes.mT)
    relief = _RELIEF_ALLOWANCE * shared * shared.mT / (own * own.mT + _TINY)
    allowed = _PARAMETER_GAIN + torch.minimum(relief, _MOST_RELIEF * smaller)
    excess = (losses + losses.mT - allowed) / smaller - _MATCH_ALLOWANCE
    excess = torch.where((smaller > 0) & (planes[:, None] != planes), excess, 1.0).nan_to_num(1.0)

    least, partners = excess.min(-1)
    joining = (least < 0) & (partners.gather(1, partners) == planes)
    stays = (joining & (planes < partners))[..., None]
    partners = partners[..., None]
    together = joined.take_along_dim(partners[..., None, None], 2)[:, :, 0]
    gained = members.take_along_dim(partners, 1) * stays
    merged = _Mixture(
        torch.where(stays[..., None], together, H),
        torch.maximum(variance, variance.take_along_dim(partners, 1) * stays),
        members * (stays | ~joining[..., None]) + gained,
    )
    return merged, joining.any(-1)
