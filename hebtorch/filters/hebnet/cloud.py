"""A pair's matches in a form that depends neither on row order nor on the images' frames."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hebtorch.geometry.linear import similarity
from hebtorch.support import columns

_LARGEST_LOG_ZOOM, _FARTHEST_PX = 3.0, 1e6


class Cloud(NamedTuple):
    """Matches lie along the last axis, where elementwise work on a few channels is fastest.

    Attributes:
        table: (B, 13, N), whose rows the properties name.
        pixels: (B, 1, 1) the length of a unit of image 2, in pixels.
    """

    table: Tensor
    pixels: Tensor

    @property
    def points(self) -> Tensor:
        """x1, y1, x2, y2. Each image's points are centred and have an RMS radius of one."""
        return self.table[:, :4]

    @property
    def shapes(self) -> Tensor:
        """Cosine and sine of the keypoints' turn, and their log zoom in the points' units."""
        return self.table[:, 4:7]

    @property
    def traits(self) -> Tensor:
        """The SNN ratio and both log sizes, each with a spread of about one."""
        return self.table[:, 7:10]

    @property
    def directions(self) -> Tensor:
        """Cosine and sine of the angle in image 1."""
        return self.table[:, 10:12]

    @property
    def real(self) -> Tensor:
        """One, or zero for padding."""
        return self.table[:, 12:]

    def take(self, rows: Tensor) -> "Cloud":
        """Only the (B, K) given matches."""
        return Cloud(take(self.table, rows), self.pixels)


def take(channels: Tensor, rows: Tensor) -> Tensor:
    """(B, C, N) at (B, K) to (B, C, K)."""
    return channels.gather(2, rows[:, None].expand(-1, channels.shape[1], -1))


def best_rows(scores: Tensor, real: Tensor, count: int) -> Tensor:
    """The (B, ≤ count) best of (B, 1, N) scores, in the order that they had."""
    ranked = scores.detach().masked_fill(real == 0, -math.inf)[:, 0]
    return ranked.topk(min(count, ranked.shape[1]), sorted=False).indices.sort().values


def _centred(table: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each image's (B, 2, 2, N) centred points, its centre, their squares and the mean of those.

    In float64, so that the order of summation leaves no trace in float32.
    """
    real = mask[:, None].double()
    shares = real.mT / real.sum(-1, keepdim=True).clamp(min=1)
    points = table[:, columns.POINTS].double().clamp(-_FARTHEST_PX, _FARTHEST_PX)
    centres = points @ shares
    points = ((points - centres) * real).unflatten(1, (2, 2))
    squares = points.square().sum(2)
    return points, centres.view(-1, 2, 2), squares, (squares @ shares).clamp(min=1)


def frames(matches: Tensor, mask: Tensor) -> Tensor:
    """(B, 2, 3, 3): each image's map from pixels to the cloud's units."""
    _, centres, _, variances = _centred(matches.mT, mask)
    return similarity(variances[..., 0].rsqrt(), centres)


def make_cloud(matches: Tensor, mask: Tensor) -> tuple[Cloud, Tensor]:
    """Finite (B, N, 9) matches sorted by SNN ratio, padding last, and that (B, N) order."""
    table, dtype = matches.mT.contiguous(), matches.dtype
    points, _, squares, variances = _centred(table, mask)
    radii = variances.sqrt()
    ratio = table[:, columns.SNN].clamp(0, 1)
    # Equal ratios go by a number that is as good as random, yet the same after a rotation.
    ties = (16 / variances.mT @ squares)[:, 0].frac()
    order = (ratio + 1e-9 * ties).masked_fill_(~mask, 2).argsort()

    diameter1, diameter2 = table[:, columns.SIZE1 : columns.SNN].clamp(0.1, 1e3).log().unbind(1)
    angle1, angle2 = table[:, columns.ANGLE1 : columns.SIZE1].deg2rad().unbind(1)
    turn = angle2 - angle1
    zoom = diameter2 - diameter1 + (radii[:, 0] / radii[:, 1]).log().to(dtype)
    channels = [
        *(points / radii[..., None]).flatten(1, 2).to(dtype).unbind(1),
        *(turn.cos(), turn.sin(), zoom.clamp(-_LARGEST_LOG_ZOOM, _LARGEST_LOG_ZOOM)),
        *(6 * ratio - 4.8, 2 * diameter1 - 2.4, 2 * diameter2 - 2.4),
        *(angle1.cos(), angle1.sin(), mask.to(dtype)),
    ]
    return Cloud(torch.stack(channels, 1), radii[:, 1:].to(dtype)).take(order), order
