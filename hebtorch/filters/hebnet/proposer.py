"""The candidate planes of the first edition, whose weights know no others. Nothing is learned.

Correct matches off a plane still lie on its epipolar lines. So a rough fundamental matrix comes
first, and enters each homography's fit as a weak prior, with which three matches suffice.
"""

import torch
from torch import Tensor, nn

from hebtorch.filters.hebnet.candidates import Candidates, epipolar_input
from hebtorch.filters.hebnet.cloud import Cloud
from hebtorch.filters.hebnet.first_edition import EFFORT
from hebtorch.filters.hebnet.fits import normal_equations, outer, rays, solve, transfer_forms

ANCHORS, TRIPLES, MOTIONS = 64, 4, 32
# Widths in pixels: of the successive reweighted fits, and of the choice among an anchor's triples.
MOTION_WIDTHS, PLANE_WIDTHS, _TRIPLE_WIDTH = (4.0, 2.0, 1.2, 1.0), (6.0, 4.2, 3.0), 3.0
EPIPOLAR_PRIOR = 0.004
# A match's weight in that prior falls at this squared error from its epipolar line; its weight in
# the planes' fits falls at the next, from one to the least.
_PRIOR_ERROR, _PLANE_ERROR, _LEAST_WEIGHT = 2.0, 4.0, 0.25
# In the cloud's units: matches this near are at one place; the range of the anchors' reaches.
_SAME_PLACE, _LEAST_REACH, _REACH_RANGE, _GOLDEN = 0.004, 0.3, 7.0, 0.618034
# The draws for F are raised to powers up to the square of this.
_STEEPEST_DRAW, _LEAST_DRAW = 7.0, 1e-7
_RIDGE, _MOTION_RIDGE = (1e-6,) * 6 + (1e-4, 1e-4, 0.0), 1e-6
# These keep divisions and powers of an inverse finite.
_INVERSE_SCALE, _LEAST_SUPPORT, _LEAST_LINE, _LEAST_DEPTH, _LEAST_NORM = (
    1e-3,
    1e-3,
    1e-12,
    1e-20,
    1e-30,
)


def transfer_errors(H: Tensor, forms: Tensor) -> Tensor:
    """(B, K, N) in squared pixels. As matrix products, all K share the work on the points."""
    across, down, depth = (H @ form for form in forms.unbind(2))
    return across.square_().addcmul_(down, down).div_(depth.square_().add_(_LEAST_DEPTH))


def closeness(errors: Tensor, width: float) -> Tensor:
    """One at no error, falling to zero at ``width`` pixels."""
    return torch.rsub(errors, 1, alpha=width**-2).relu_()


class Proposer(nn.Module):
    """Its random draws are fixed tables over the places in the shortlist, so it has no seed."""

    motion_draws: Tensor
    plane_draws: Tensor
    quantiles: Tensor
    reaches: Tensor
    ridge: Tensor

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        uniform = torch.rand(MOTIONS + ANCHORS, EFFORT.shortlist, generator=generator, device="cpu")
        steps = torch.arange(ANCHORS)
        tables = {
            # From all matches alike down to a handful.
            "motion_draws": uniform[:MOTIONS]
            ** torch.linspace(0, _STEEPEST_DRAW, MOTIONS)[:, None].square(),
            "plane_draws": -1 / uniform[MOTIONS:].log(),
            "quantiles": (steps + 0.5) / ANCHORS,
            "reaches": _LEAST_REACH * _REACH_RANGE ** (steps * _GOLDEN).frac()[:, None],
            "ridge": torch.tensor(_RIDGE).diag(),
        }
        tables["motion_draws"].clamp_(min=_LEAST_DRAW)
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    @torch.no_grad()
    def forward(self, cloud: Cloud, trust: Tensor, favour: Tensor) -> Candidates:
        """Takes (B, 1, M) in [0, 1]: how likely a match is correct, and then on the plane."""
        points, real = cloud.points, cloud.real
        squares = points.square().sum(1, keepdim=True)
        left = torch.cat([points, squares, real], 1)
        right = torch.cat([-2 * points, real, squares], 1)
        distances = left.mT @ right
        # SIFT gives one keypoint several angles, and so one match several rows.
        shares = real / (real @ closeness(distances, _SAME_PLACE)).clamp_(min=1)
        weights = trust * favour.sqrt() * shares

        lines, epipolar_errors = self._epipolar_lines(cloud, weights)
        across = outer(lines, rays(cloud)[0])
        support = weights / (1 + epipolar_errors / _PRIOR_ERROR).square()
        prior = (across * support) @ across.mT
        rigidity = _LEAST_WEIGHT + (1 - _LEAST_WEIGHT) / (1 + epipolar_errors / _PLANE_ERROR)
        weights = trust * favour * shares * rigidity

        forms = transfer_forms(cloud)
        equations = normal_equations(forms)
        base = (EPIPOLAR_PRIOR * prior + self.ridge)[:, :8].flatten(1)[:, None]
        errors = transfer_errors(solve(self._triples(distances, weights, equations) + base), forms)
        supports = (weights @ closeness(errors, _TRIPLE_WIDTH).mT).view(
            len(errors), ANCHORS, TRIPLES
        )
        best = supports.argmax(-1)[..., None, None].expand(-1, -1, 1, errors.shape[-1])
        errors = errors.unflatten(1, (ANCHORS, TRIPLES)).gather(2, best)[:, :, 0]
        equations *= weights.mT
        for width in PLANE_WIDTHS:
            H = solve(torch.baddbmm(base, closeness(errors, width).square_(), equations))
            errors = transfer_errors(H, forms)
        scale = cloud.pixels.square() / (support.sum(-1, keepdim=True) + _LEAST_SUPPORT)
        strain = ((H @ (prior * scale)) * H).sum(-1).relu_()
        return Candidates(H, strain, epipolar_input(epipolar_errors), shares, weights)

    def _epipolar_lines(self, cloud: Cloud, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, 3, M) unit lines in image 2 and their errors, by the best of several fits."""
        first, second = rays(cloud)
        forms = outer(second, first)
        equations = outer(forms, forms).mul_(weights).mT
        ridge = _MOTION_RIDGE * torch.eye(9, dtype=forms.dtype, device=forms.device).flatten()
        scaled = first / cloud.pixels
        inliers = self.motion_draws[:, : forms.shape[-1]] * weights.square()
        F = None
        for width in MOTION_WIDTHS:
            normal = torch.baddbmm(ridge, inliers, equations).unflatten(-1, (9, 9))
            # Inverse iteration, from the last fit or from the one entry that no rotation moves.
            if F is None:
                inverse = torch.linalg.inv_ex(normal)[0] * _INVERSE_SCALE
                F = (inverse @ (inverse @ inverse[..., 8:]))[..., 0]
            else:
                F = torch.linalg.solve_ex(normal, F)[0]
            F = nn.functional.normalize(F.nan_to_num(0, 0, 0), dim=-1, eps=_LEAST_NORM)
            along, up = F[..., :3] @ scaled, F[..., 3:6] @ scaled
            errors = (F @ forms).square_().div_(along.square_().addcmul_(up, up).add_(_LEAST_DEPTH))
            inliers = errors.add(width**2).reciprocal_().mul_(width**2).square_()
        assert F is not None
        best = (inliers @ weights.mT).argmax(1, keepdim=True)
        lines = F.take_along_dim(best, 1).view(-1, 3, 3) @ first
        lengths = lines[:, :2].square().sum(1, keepdim=True).add_(_LEAST_LINE).sqrt_()
        return lines / lengths, errors.take_along_dim(best, 1)

    def _triples(self, distances: Tensor, weights: Tensor, equations: Tensor) -> Tensor:
        """(B, ANCHORS · TRIPLES, 72) normal equations of an anchor and two matches near it."""
        count, running = weights.shape[-1], weights[:, 0].cumsum(-1)
        anchors = torch.searchsorted(running, self.quantiles * running[:, -1:]).clamp_(
            max=count - 1
        )
        pairs = torch.arange(len(weights), device=weights.device)[:, None]
        nearness = distances[pairs, anchors].add_(self.reaches.square()).pow_(3).reciprocal_()
        chances = nearness.mul_(self.plane_draws[:, :count]).mul_(weights.square())
        others = chances.scatter_(2, anchors[..., None], 0).topk(2 * TRIPLES).indices
        drawn = equations.flatten(0, 1).index_select(
            0, (others + count * pairs[..., None]).flatten()
        )
        drawn = drawn.view(len(weights), ANCHORS, 2, TRIPLES, -1)
        return (drawn[:, :, 0] + drawn[:, :, 1] + equations[pairs, anchors, None]).flatten(1, 2)
