"""Motion coherence: input channels that say how many matches near a match move as it does.

Each match starts with the similarity that its keypoints' angles and sizes imply. In each round the
matches that its map explains vote for it, and the map is refitted to them as an affinity. Context
normalisation needs days of training to discover as much; given this, a network learns in minutes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hebtorch.geometry.precision import full_precision


class _Round(NamedTuple):
    """Lengths are in units of the points' median distance from their median.

    Attributes:
        voters: Only so many of the most trusted vote, which keeps the time linear in the matches.
        slack: The error that a neighbour may have, as a share of its distance.
        floor: The error that it may have at any distance.
        reach: How far neighbours may be.
        turn: How much their rotations may differ, in radians.
        zoom: How much their changes of size may differ, as a logarithm.
        ridge: The extent of neighbours below which the fit keeps the last map.
        trust: A voter's logit, as factors of its last log votes, its SNN ratio and one.
    """

    voters: int
    slack: float
    floor: float
    reach: float
    turn: float
    zoom: float
    ridge: float
    trust: tuple[float, float, float]


# Fitted to Facades train, easy and hard, by gradient descent on the cross-entropy of the labels.
# Bundled weights were trained on these values, so a change needs a new name among the extras.
_ROUNDS = (
    _Round(2048, 0.5, 0.016, 0.7, 0.65, 0.8, 0.04, (0.0, -7.5, 6.7)),
    _Round(384, 0.16, 0.01, 0.3, 1.0, 1.0, 0.035, (1.7, -4.0, 4.8)),
    _Round(384, 0.06, 0.008, 0.45, 1.0, 1.1, 0.05, (2.0, 0.0, 0.9)),
)
# Closer matches are mostly one keypoint found twice, and are no evidence for each other.
_LEAST_DISTANCE = 0.02
_VOTES_AT_ONCE = {"cpu": 1 << 17, "other": 1 << 26}
_FURTHEST, _LARGEST_ZOOM, _LARGEST_COST = 30.0, 16.0, 30.0
CHANNELS = 4 * len(_ROUNDS)


@torch.no_grad()
@full_precision
def coherence(points: Tensor, turn: Tensor, zoom: Tensor, ratio: Tensor, mask: Tensor) -> Tensor:
    """(B, N, `CHANNELS`) of a spread of about one. They do not change if an image is turned.

    Args:
        points: (B, N, 4) finite pixels.
        turn: (B, N) angle₂ − angle₁, in radians.
        zoom: (B, N) size₂ / size₁.
        ratio: (B, N) SNN ratios.
        mask: (B, N), false for padding.
    """
    points, units = _centred(points, mask)
    zoom = (zoom * units[..., 0] / units[..., 1]).clamp(1 / _LARGEST_ZOOM, _LARGEST_ZOOM)
    cos, sin = turn.cos(), turn.sin()
    maps = (zoom[..., None] * torch.stack([cos, -sin, sin, cos], -1)).unflatten(-1, (2, 2))
    log_votes, channels = torch.zeros_like(ratio), []
    for each in _ROUNDS:
        by_votes, by_ratio, bias = each.trust
        logits = by_votes * log_votes + by_ratio * ratio.clamp(0, 1) + bias
        logits = logits.masked_fill(~mask, -torch.inf)
        voters = logits.argsort(descending=True, stable=True)[:, : each.voters, None]
        shapes = torch.stack([cos / each.turn, sin / each.turn, zoom.log() / each.zoom], -1)
        ballots = torch.cat([logits.sigmoid()[..., None] * _products(points), mask[..., None]], -1)
        sums = _collect(ballots, voters, points, shapes, _error_forms(points, maps, zoom), each)
        moments, votes = sums[..., :-1].unflatten(-1, (5, 5)), sums[..., -1]
        maps, squared_error, extent = _refit(points, maps, moments, each.ridge)
        log_votes = (moments[..., 4, 4] + 0.02).log()
        mean_error = (squared_error / zoom + 1e-5) / (moments[..., 4, 4] + 0.01)
        channels += [log_votes + 1, (votes + 0.05).log(), (mean_error + 1e-5).log() + 7]
        channels.append((extent + 1e-3).log() + 4)
    return torch.stack(channels, -1) / 2


def evidence(channels: Tensor) -> Tensor:
    """(B, N) from `coherence`'s output: the mean of the rounds' log votes. Higher is better."""
    return channels[..., :: CHANNELS // len(_ROUNDS)].mean(-1)


def _centred(points: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The points in each image's own unit, and the (B, 1, 2) units. Medians ignore stray rows."""
    real = points.masked_fill(~mask[..., None], torch.nan).unflatten(-1, (2, 2))
    centred = real - real.nanmedian(1, keepdim=True).values
    units = centred.norm(dim=-1).nanmedian(1, keepdim=True).values.nan_to_num(1).clamp(min=1e-6)
    return (centred / units[..., None]).flatten(-2).nan_to_num(0).clamp(
        -_FURTHEST, _FURTHEST
    ), units


def _products(points: Tensor) -> Tensor:
    """(B, N, 25): zzᵀ for z = (x₁, y₁, x₂, y₂, 1)."""
    lifted = torch.cat([points, torch.ones_like(points[..., :1])], -1)
    return (lifted[..., :, None] * lifted[..., None, :]).flatten(-2)


def _error_forms(points: Tensor, maps: Tensor, zoom: Tensor) -> Tensor:
    """(B, N, 25), whose product with a match's `_products` is its squared error under a map."""
    shift = points[..., 2:] - (maps * points[..., None, :2]).sum(-1)
    identity = torch.eye(2, dtype=maps.dtype, device=maps.device).expand_as(maps)
    rows = torch.cat([maps, -identity, shift[..., None]], -1)
    return (rows[..., :, None] * rows[..., None, :]).sum(-3).flatten(-2) / zoom[..., None]


def _distance_factors(vectors: Tensor, voters: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is the (B, N, V) squared distances from the voters' vectors."""
    norms = vectors.square().sum(-1, keepdim=True)
    ones = torch.ones_like(norms)
    theirs = torch.cat([vectors, ones, norms], -1).take_along_dim(voters, 1)
    return torch.cat([-2 * vectors, norms, ones], -1), theirs.mT


def _collect(
    ballots: Tensor, voters: Tensor, points: Tensor, shapes: Tensor, forms: Tensor, rules: _Round
) -> Tensor:
    """For each match, the sum of the voters' (B, N, C) ballots, weighted by their agreement."""
    places = points / 2**0.5
    own_place, their_places = _distance_factors(places, voters)
    own_look, their_looks = _distance_factors(torch.cat([places / rules.reach, shapes], -1), voters)
    their_products = _products(points).take_along_dim(voters, 1).mT
    ballots = ballots.take_along_dim(voters, 1)
    step = max(32, _VOTES_AT_ONCE["cpu" if points.is_cpu else "other"] // voters.numel())
    gap = points.new_full((), _LEAST_DISTANCE**2)
    sums = []
    for place, look, form in zip(
        *(x.split(step, 1) for x in (own_place, own_look, forms)), strict=True
    ):
        distances = (place @ their_places).clamp_(min=1e-7)
        cost = (look @ their_looks).addcdiv_(gap, distances)
        allowed = distances.mul_(rules.slack**2).add_(rules.floor**2)
        cost.addcdiv_(form @ their_products, allowed)
        sums.append(cost.clamp_(0, _LARGEST_COST).neg_().exp_() @ ballots)
    return torch.cat(sums, 1)


def _refit(
    points: Tensor, maps: Tensor, moments: Tensor, ridge: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Affinities through each match, with their voters' summed squared errors and distances."""
    means, total = moments[..., 4, :4], moments[..., 4:, 4:]
    crossed = points[..., :, None] * means[..., None, :]
    own = points[..., :, None] * points[..., None, :]
    about = moments[..., :4, :4] - crossed - crossed.mT + total * own
    first, mixed, second = about[..., :2, :2], about[..., 2:, :2], about[..., 2:, 2:]
    a, b, _, d = first.flatten(-2).unbind(-1)
    extent = (a + d).relu()
    a, d = a.relu() + ridge**2, d.relu() + ridge**2
    determinant = (a * d - b * b).clamp(min=ridge**4)
    inverse = (torch.stack([d, -b, -b, a], -1) / determinant[..., None]).unflatten(-1, (2, 2))
    maps = ((mixed + ridge**2 * maps) @ inverse).clamp(-_LARGEST_ZOOM, _LARGEST_ZOOM)
    error = (
        ((maps @ first - 2 * mixed) * maps).sum((-2, -1)) + second[..., 0, 0] + second[..., 1, 1]
    )
    return maps, error.relu(), extent
