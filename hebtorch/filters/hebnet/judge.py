"""Which candidate is a real plane, and not a slice through several surfaces."""

import torch
from torch import Tensor, nn

from hebtorch.filters.hebnet.candidates import Candidates, closeness, outer, rays
from hebtorch.filters.hebnet.cloud import Cloud
from hebtorch.filters.hebnet.neighbours import WIDTH, Dense, Shortlist, perceptron
from hebtorch.geometry.mapping import determinant

_VALUES, _VIEWS, _OUTLINE, _HIDDEN = 6, 9, 6, 32


def _shape_agreement(cloud: Cloud, H: Tensor) -> tuple[Tensor, Tensor]:
    """(B, K, M) in [0, 1]: how well each plane predicts each match's angle, and its zoom."""
    cos, sin, log_zoom = cloud.shapes.split(1, 1)
    x, y = cloud.directions.split(1, 1)
    # A keypoint's angle is a gradient's, the normal of a line; and Hᵀ carries lines to image 1.
    normal = torch.cat([x * cos - y * sin, x * sin + y * cos], 1)
    line = torch.cat([normal, -(normal * cloud.points[:, 2:]).sum(1, keepdim=True)], 1)
    planar = H.unflatten(-1, (3, 3))[..., :2].flatten(-2)
    along = (planar @ outer(line, cloud.directions)).relu_().square_()
    across = (planar @ outer(line, torch.cat([-y, x], 1))).square_()
    angles = along / across.mul_(100).add_(along).add_(1e-12)
    areas = determinant(H.unflatten(-1, (3, 3)))[..., None].clamp(min=1e-9)
    ratios = (H[..., 6:] @ (rays(cloud)[0] * (log_zoom / 1.5).exp())).mul_(areas ** (-1 / 3))
    return angles, closeness(ratios.sub_(1).square_(), 0.2)


def _outline(cloud: Cloud, found: Candidates, core: Tensor) -> Tensor:
    """(B, 6, K): the length and breadth of each plane's inliers, and how odd its map is there."""
    first = rays(cloud)[0]
    sums = torch.cat([outer(first, first), cloud.points[:, 2:]], 1).mul_(found.weights) @ core.mT
    xx, xy, x, _, yy, y, _, _, _, u, v = (sums / (sums[:, 8:9] + 1e-3)).unbind(1)
    xx, xy, yy = xx - x * x, xy - x * y, yy - y * y
    length = xx + yy
    breadth = (xx * yy - xy * xy) / (length + 1e-6)
    a, b, _, c, d, _, g, h, _ = found.H.unbind(-1)
    a, b, c, d = a - u * g, b - u * h, c - v * g, d - v * h
    shear = ((a - d).square() + (b + c).square()) / ((a + d).square() + (b - c).square() + 1e-6)
    tilt = g * g + h * h
    measures = [100 * length, 300 * breadth, 100 * shear, 100 * tilt, found.strain, sums[:, 8]]
    return torch.stack(measures, 1).clamp_(0, 1e3).log1p_().mul_(0.5).sub_(1)


@torch.no_grad()
def evidence(short: Shortlist, found: Candidates) -> tuple[list[Tensor], Tensor]:
    """Nine (B, K, M) ways in which a match can belong to a plane, and the planes' outlines."""
    bands = [closeness(found.errors, width) for width in (0.8, 1.5, 2.4, 4.0, 8.0)]
    core = bands[2]
    kernel, weights = short.kernel, found.weights
    # The share of each match's trusted neighbours that are on the plane.
    around = ((core * weights) @ kernel).addcmul_(core, weights, value=-1).relu_()
    around /= (weights @ kernel - weights).relu_() + 0.2
    angles, zooms = _shape_agreement(short.cloud, found.H)
    views = [*bands, around, around * core, angles.mul_(core), zooms.mul_(core)]
    return views, _outline(short.cloud, found, core)


class Judge(nn.Module):
    """Sums learned values of the matches over each plane, and compares the planes' sums."""

    def __init__(self) -> None:
        super().__init__()
        self.values = perceptron(WIDTH + 6, 16, _VALUES)
        self.describe = perceptron(_VIEWS * _VALUES + _OUTLINE, _HIDDEN, _HIDDEN)
        self.direct = Dense(_VIEWS * _VALUES + _OUTLINE, 1)
        self.compare = perceptron(2 * _HIDDEN, _HIDDEN, 1)

    def forward(self, short: Shortlist, found: Candidates) -> Tensor:
        """(B, K) logits over the candidates."""
        views, outline = evidence(short, found)
        crowding = found.weights @ short.kernel
        extras = (torch.cat([found.epipolar_errors.clamp(max=50), crowding], 1) + 0.1).log() / 2
        inputs = torch.cat([short.features / 2, short.cloud.traits, extras, found.weights], 1)
        values = self.values(inputs).sigmoid() * (
            found.shares * short.logits[-1].sigmoid().detach()
        )
        sums = torch.stack([values @ view.mT for view in views], 1).add(0.3).log()
        # Sharpness shows in small differences between the sums, so they are magnified.
        core = sums[:, 2:3]
        level = core - core.amax(-1, keepdim=True)
        contrasts = 3 * (sums - core)
        features = torch.cat([contrasts[:, :2], 2 * level + 1, contrasts[:, 3:]], 1).flatten(1, 2)
        features = torch.cat([features, outline], 1)
        hidden, first = self.describe(features), self.direct(features)
        field = (hidden @ first.softmax(-1).mT).expand_as(hidden)
        return (first + self.compare(torch.cat([hidden, field], 1)))[:, 0]
