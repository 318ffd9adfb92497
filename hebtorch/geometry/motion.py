"""Which decomposition of a homography is the camera's motion, judged by the matches alone.

Of the four, two put the plane behind the camera. Often both others are possible, and only the
matches off the plane tell them apart: the parallax x₂ − H·x₁ of a rigid point runs along the line
to the epipole, which is the image of t. The constants were fitted on Facades train, its hardened
copy and synthetic scenes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hebtorch.geometry.decomposition import decompose_homography, line_angle, rotation_angle
from hebtorch.geometry.mapping import adjugate, determinant, unit_norm

# A parallax votes for an epipole if it misses that direction by less than about (pixels, radians).
# The wide tolerance allows for a coarse H; the narrow one is seldom met by chance.
_WIDE, _NARROW = (3.0, 0.2), (1.5, 0.005)
# Wrong matches seldom have less parallax than this, in pixels.
_SHORT_PARALLAX = 40.0
# Log odds for each factor of e: in the hidden share of the plane, in all votes, in short ones.
_HIDDEN_WEIGHT, _VOTE_WEIGHT, _SHORT_VOTE_WEIGHT = 3.5, 2.5, 3.5
# And for each factor of e in the angle between t and the epipole of F, beyond this many radians.
_EPIPOLE_WEIGHT, _EPIPOLE_SLACK = 5.0, 0.035
# And, where visibility is silent, for each radian of rotation: photos that match seldom turn far.
_TURN_WEIGHT = 3.0
# This share of the inliers may lie behind the camera by accident.
_STRAY_SHARE = 0.01
# Wrong matches favour some directions, so chance may give this multiple of an even share of votes.
_CHANCE_SLACK = 2.0
# Votes settle the choice from this log likelihood ratio on.
DECISIVE_EVIDENCE = 5.0
# Solutions this close, in radians, are one.
_SAME_MOTION = math.radians(1)
_FAR, _TINY = 1e6, 1e-12


class Motion(NamedTuple):
    """The likeliest solution of K₂⁻¹HK₁ ∝ R + t·nᵀ, and how it compares with its rival.

    Attributes:
        R, t, normal, valid: as in ``Decomposition``, for the one solution.
        ambiguous: (...), true if neither visibility nor parallax rules the rival out.
        evidence: (...), the log likelihood ratio, against chance, of the off-plane matches that
            agree closely with the motion; zero if chance explains them.
        relief: (...), about how many rigid matches lie just off the plane.
        doubt: (...), the probability that the rival is right.
        gap: (...), the larger of the angles between the two in R and in t, in radians.
    """

    R: Tensor
    t: Tensor
    normal: Tensor
    valid: Tensor
    ambiguous: Tensor
    evidence: Tensor
    relief: Tensor
    doubt: Tensor
    gap: Tensor


def choose_motion(
    H: Tensor,
    points: Tensor,
    inliers: Tensor,
    others: Tensor,
    K1: Tensor,
    K2: Tensor,
    F: Tensor | None = None,
) -> Motion:
    """Choose among the decompositions of (..., 3, 3) homographies, without reading the device.

    ``points`` (..., N, 4) are finite pixels. ``inliers`` and ``others`` (..., N) mark the matches
    on the plane and the rest, right or wrong; padding is in neither. ``F`` (..., 3, 3) is the
    fundamental matrix, or NaN.
    """
    H, K1, K2 = H.double(), K1.double(), K2.double()
    solutions = decompose_homography(H, K1, K2)
    R, t, normal = solutions.R[..., :2, :, :], solutions.t[..., :2, :], solutions.normal[..., :2, :]

    # What follows only counts, so float32 will do; coordinates as rows make it fast.
    rows = points.mT.contiguous().float()
    forms = torch.cat([unit_norm(H), normal @ inverse_intrinsics(K1)], -2).float()
    by_x, by_y, constant = forms.split(1, -1)
    values = (by_x * rows[..., :1, :]).add_(constant).addcmul_(by_y, rows[..., 1:2, :])
    mapped, sides = values.split(3, -2)
    on_plane = inliers[..., None, :].float()
    balance = (sides.sign() * on_plane).sum(-1) / on_plane.sum(-1).clamp_min(1)
    facing = torch.where(balance < 0, -1.0, 1.0)[..., None]
    t, normal, hidden = t * facing, normal * facing, (1 - balance.abs()) / 2

    epipoles = normalize(t @ K2.mT, dim=-1).float()
    votes, short_votes, evidence = _votes(mapped, rows[..., 2:, :], epipoles, others)
    turns = rotation_angle(R, torch.eye(3, dtype=R.dtype, device=R.device)).float()
    both_visible = (hidden == 0).all(-1, keepdim=True)
    odds = (
        _VOTE_WEIGHT * votes.log1p()
        + _SHORT_VOTE_WEIGHT * short_votes.log1p()
        + evidence.log1p()
        - _HIDDEN_WEIGHT * (hidden / _STRAY_SHARE).log1p()
        - _TURN_WEIGHT * turns * both_visible
    )
    if F is not None:
        odds = odds - _EPIPOLE_WEIGHT * _epipole_miss(F.double(), t, K1, K2).log1p()
    order = odds.argsort(dim=-1, descending=True, stable=True)
    odds, hidden, evidence = (part.gather(-1, order) for part in (odds, hidden, evidence))
    gap = torch.maximum(rotation_angle(*R.unbind(-3)), line_angle(*t.unbind(-2)))
    settled = (
        (hidden[..., 1] - hidden[..., 0] > _STRAY_SHARE)
        | (evidence[..., 0] - evidence[..., 1] > DECISIVE_EVIDENCE)
        | (gap < _SAME_MOTION)
    )
    best = order[..., :1, None]
    return Motion(
        R.take_along_dim(best[..., None], -3)[..., 0, :, :],
        t.take_along_dim(best, -2)[..., 0, :],
        normal.take_along_dim(best, -2)[..., 0, :],
        solutions.valid,
        ~settled,
        evidence[..., 0],
        short_votes.amax(-1),
        (odds[..., 1] - odds[..., 0]).sigmoid() * ~settled,
        gap,
    )


def inverse_intrinsics(K: Tensor) -> Tensor:
    """K⁻¹, (..., 3, 3), in closed form."""
    return adjugate(K) / determinant(K)[..., None, None]


def _epipole_miss(F: Tensor, t: Tensor, K1: Tensor, K2: Tensor) -> Tensor:
    """(..., 2): about the sine of each t's angle to F's epipole, in slacks; zero if F is NaN."""
    essential = unit_norm(K2.mT @ F @ K1) * 2**0.5
    sines = torch.linalg.vector_norm(normalize(t, dim=-1) @ essential, dim=-1)
    return (sines / _EPIPOLE_SLACK).nan_to_num(0.0).float()


def _votes(
    mapped: Tensor, targets: Tensor, epipoles: Tensor, voters: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Three sums, each (..., 2), from H·x₁ (..., 3, N), x₂ (..., 2, N) and epipoles (..., 2, 3).

    They are the wide votes, those with a short parallax, and the log likelihood ratio of the
    narrow votes against chance. This is most of the cost, hence the work in place.
    """
    mapped_x, mapped_y, depth = mapped.split(1, -2)
    x, y = targets.split(1, -2)
    # A match on the plane's horizon has a huge parallax, not an infinite one.
    dx, dy = (
        (target - (source / depth).nan_to_num_(_FAR)).clamp_(-_FAR, _FAR)
        for target, source in ((x, mapped_x), (y, mapped_y))
    )
    squared_length = (dx * dx).addcmul_(dy, dy)
    ex, ey, ez = epipoles.split(1, -1)
    towards_x, towards_y = (ez * x).sub_(ex), (ez * y).sub_(ey)
    squared_miss = (dx * towards_y).addcmul_(dy, towards_x, value=-1).square_()
    squared_miss /= towards_x.square_().addcmul_(towards_y, towards_y).add_(_TINY)

    wide_limit, narrow_limit = (
        (radians**2 * squared_length).add_(pixels**2) for pixels, radians in (_WIDE, _NARROW)
    )
    counted = voters[..., None, :].to(x.dtype)
    wide, narrow = (
        (squared_miss / limit).neg_().add_(counted).clamp_min_(0)
        for limit in (wide_limit, narrow_limit)
    )
    short = wide / (squared_length / _SHORT_PARALLAX**2).add_(1)
    # The mean vote of a parallax that points anywhere is 4/(3π) of the tolerated angle.
    even = narrow_limit.div_(squared_length).sqrt_().mul_(4 / (3 * math.pi))
    chance = even.mul_(_CHANCE_SLACK).clamp_max_(1).mul_(counted).sum(-1).clamp_min(_TINY)
    agreeing = torch.maximum(narrow.sum(-1), chance)
    return wide.sum(-1), short.sum(-1), agreeing * (agreeing / chance).log() - (agreeing - chance)
