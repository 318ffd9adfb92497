"""Which candidate is a real plane, and not a slice through several surfaces."""

import math

import torch
from torch import Tensor, nn

from hebtorch.filters.hebnet import constants as c
from hebtorch.filters.hebnet.candidates import Candidates
from hebtorch.filters.hebnet.cloud import Cloud
from hebtorch.filters.hebnet.engine import Engine
from hebtorch.filters.hebnet.fits import LARGEST_ENTRY
from hebtorch.filters.hebnet.formulas import Values, at_least, exp, formula, log, within
from hebtorch.filters.hebnet.neighbours import Dense, Shortlist, compressed, perceptron

# Channels: of an outline, of a match's inputs beside its features, and of the hidden layers.
_OUTLINE, _EXTRAS, _MATCH_HIDDEN, _HIDDEN = 6, 6, 16, 32
# The bands around a plane, in nominal pixels. The third is its core.
_TIGHTEST, _TIGHT, _CORE, _LOOSE, _LOOSEST = 0.8, 1.5, 2.4, 4.0, 8.0
_HALO, _SURROUNDINGS = 3.2, 16.0
_HALO_VIEW, _SURROUNDINGS_VIEW = 5, 6
# Those around the finalists, from which the scores are made.
_NEAREST, _NEAR, _FARTHEST = 1.5, 2.5, 5.0
# A plane's agreement with an angle halves at this tangent; that with a zoom ends at this share.
_ANGLE_WIDTH, _ZOOM_WIDTH = 0.1, 0.2
_LEAST_AREA, _TINY, _LEAST_DEPTH = 1e-9, 1e-12, 1e-20
# Each of these stands in for a sum where there is next to nothing to sum.
_NEIGHBOURS_PRIOR, _WEIGHT_PRIOR, _SIZE_PRIOR = 0.2, 1e-3, 1e-6
_SHAPE_GAIN, _BREADTH_GAIN, _LARGEST_LOG = 100.0, 300.0, math.log1p(1e3)


def _entry(value: Tensor) -> Tensor:
    return within(value, LARGEST_ENTRY)


@formula(own=9, shared=1, results=11)
def tidy_plane(H: Values, pair: Values) -> Values:
    """A finite H with a last entry of one, its determinant to the power −⅓, and the pixels."""
    a, b, c = _entry(H[0] / H[8]), _entry(H[1] / H[8]), _entry(H[2] / H[8])
    d, e, f = _entry(H[3] / H[8]), _entry(H[4] / H[8]), _entry(H[5] / H[8])
    g, h = _entry(H[6] / H[8]), _entry(H[7] / H[8])
    area = at_least(a * (e - f * h) - b * (d - f * g) + c * (d * h - e * g), _LEAST_AREA)
    return a, b, c, d, e, f, g, h, 0.0 * a + 1.0, exp(log(area) / -3.0), 0.0 * a + pair[0]


def tidied(engine: Engine, cloud: Cloud, H: Tensor) -> Tensor:
    """(B, K, 9) homographies as the (B, K, 11) planes that `squared_error` takes."""
    return engine.apply(tidy_plane, H.mT, cloud.pixels).mT.contiguous()


def squared_error(match: Values, plane: Values) -> Tensor:
    """The transfer error, in squared pixels."""
    x, y = match[0], match[1]
    depth = plane[6] * x + plane[7] * y + plane[8]
    across = (plane[0] * x + plane[1] * y + plane[2] - match[2] * depth) * plane[10]
    down = (plane[3] * x + plane[4] * y + plane[5] - match[3] * depth) * plane[10]
    return (across * across + down * down) / (depth * depth + _LEAST_DEPTH)


def closeness(squared: Tensor, width: float) -> Tensor:
    """One at no error, falling to zero at ``width``."""
    return at_least(1.0 - squared * (1.0 / (width * width)), 0.0)


@formula(own=14, shared=11, results=c.VIEWS)
def plane_views(match: Values, plane: Values) -> Values:
    """The bands, and in the core how well the plane predicts the match's angle and its zoom."""
    x, y, u, v, _share, _real, _imaginary, cos, sin, _log_zoom, dx, dy, _zoom, warp = match
    a, b, _c, d, e, _f, g, h, one, root, _pixels = plane
    error = squared_error(match, plane)
    core = closeness(error, _CORE)
    # A keypoint's angle is a gradient's, the normal of a line; and Hᵀ carries lines to image 1.
    nu, nv = dx * cos - dy * sin, dx * sin + dy * cos
    offset = nu * u + nv * v
    nx, ny = a * nu + d * nv - g * offset, b * nu + e * nv - h * offset
    along, across = at_least(nx * dx + ny * dy, 0.0), (ny * dx - nx * dy) * (1.0 / _ANGLE_WIDTH)
    angle = along * along / (across * across + along * along + _TINY)
    stretch = (g * x + h * y + one) * warp * root - 1.0
    return (
        closeness(error, _TIGHTEST), closeness(error, _TIGHT), core, closeness(error, _LOOSE),
        closeness(error, _LOOSEST), closeness(error, _HALO), closeness(error, _SURROUNDINGS),
        core * angle, core * closeness(stretch * stretch, _ZOOM_WIDTH),
    )  # fmt: skip


@formula(own=4, shared=11, results=3)
def bands(match: Values, plane: Values) -> Values:
    error = squared_error(match, plane)
    return closeness(error, _NEAREST), closeness(error, _NEAR), closeness(error, _FARTHEST)


@formula(own=17, results=_OUTLINE)
def outline(given: Values, _: Values) -> Values:
    """The length and breadth of a plane's inliers, and how odd its map is there.

    Takes the sums of their first eight monomials, the plane's first eight entries and its strain.
    """
    k = 1.0 / (given[0] + _WEIGHT_PRIOR)
    x, y, u, v = k * given[1], k * given[2], k * given[3], k * given[4]
    xx, xy, yy = k * given[5] - x * x, k * given[6] - x * y, k * given[7] - y * y
    g, h = given[14], given[15]
    a, b, c, d = given[8] - u * g, given[9] - u * h, given[11] - v * g, given[12] - v * h
    shear = (a - d) * (a - d) + (b + c) * (b + c)
    shear = shear / ((a + d) * (a + d) + (b - c) * (b - c) + _SIZE_PRIOR)
    return (
        compressed(_SHAPE_GAIN * (xx + yy), _LARGEST_LOG),
        compressed(_BREADTH_GAIN * (xx * yy - xy * xy) / (xx + yy + _SIZE_PRIOR), _LARGEST_LOG),
        compressed(_SHAPE_GAIN * shear, _LARGEST_LOG),
        compressed(_SHAPE_GAIN * (g * g + h * h), _LARGEST_LOG),
        compressed(given[16], _LARGEST_LOG),
        compressed(given[0], _LARGEST_LOG),
    )


class Judge(nn.Module):
    """Sums learned values of the matches over each plane, and compares the planes' sums."""

    def __init__(self) -> None:
        super().__init__()
        self.values = perceptron(c.WIDTH + _EXTRAS, _MATCH_HIDDEN, c.VALUES)
        self.describe = perceptron(c.VIEWS * c.VALUES + _OUTLINE, _HIDDEN, _HIDDEN)
        self.direct = Dense(c.VIEWS * c.VALUES + _OUTLINE, 1)
        self.compare = perceptron(2 * _HIDDEN, _HIDDEN, 1)

    def forward(
        self,
        engine: Engine,
        short: Shortlist,
        found: Candidates,
        planes: Tensor,
        kernel: Tensor | None,
    ) -> Tensor:
        """(B, K) logits over the candidates, whose `tidied` planes are given.

        The first edition also looks at each match's neighbours, by its (B, M, M) kernel.
        """
        views, weights = engine.for_each(plane_views, short.cloud.table, planes), found.weights
        core, crowding = views[:, :, c.CORE_VIEW], weights
        if kernel is not None:
            crowding, members = weights @ kernel, core * weights
            # The share of each match's trusted neighbours that are on the plane.
            around = (members @ kernel - members).relu_()
            around /= (crowding - weights).relu_() + _NEIGHBOURS_PRIOR
            views[:, :, _HALO_VIEW], views[:, :, _SURROUNDINGS_VIEW] = around, around * core

        extras = found.epipolar, (crowding + c.CROWD_PRIOR).log_().mul_(c.FEATURE_GAIN), weights
        inputs = torch.cat([c.FEATURE_GAIN * short.features, short.cloud.traits, *extras], 1)
        trust = found.shares * short.logits[-1].detach().sigmoid()
        values = self.values(inputs).sigmoid() * trust
        sums = (views.flatten(1, 2) @ values.mT).unflatten(1, views.shape[1:3])
        sums = sums.permute(0, 2, 3, 1).add(c.VALUE_PRIOR).log()
        level = sums[:, c.CORE_VIEW]
        features = c.CONTRAST_GAIN * (sums - level[:, None])
        features[:, c.CORE_VIEW] = (level - level.amax(-1, keepdim=True)).mul(c.LEVEL_GAIN).add(1)

        moments = (short.monomials[:, : c.MOMENTS] * weights) @ core.mT
        given = torch.cat([moments, planes.mT[:, :8], found.strain[:, None]], 1)
        features = torch.cat([features.flatten(1, 2), engine.apply(outline, given)], 1)
        hidden, first = self.describe(features), self.direct(features)
        field = (hidden @ first.softmax(-1).mT).expand_as(hidden)
        return (first + self.compare(torch.cat([hidden, field], 1)))[:, 0]
