"""Candidate planes among the shortlisted matches. Nothing here is learned.

Correct matches off a plane still lie on its epipolar lines. So a rough fundamental matrix comes
first, and enters each homography's fit as a weak prior, with which three matches suffice.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hebtorch.filters.hebnet.cloud import Cloud
from hebtorch.filters.hebnet.neighbours import SHORTLIST

ANCHORS, TRIPLES, MOTIONS = 64, 4, 32
# Widths in pixels of the successive reweighted fits.
MOTION_WIDTHS, PLANE_WIDTHS = (4.0, 2.0, 1.2, 1.0), (6.0, 4.2, 3.0)
EPIPOLAR_PRIOR = 0.004
_RIDGE = (1e-6,) * 6 + (1e-4, 1e-4, 0.0)
_LARGEST_ENTRY = 1e3


class Candidates(NamedTuple):
    """K planes, and what was learnt of the M matches on the way. Errors are in squared pixels.

    Attributes:
        H: (B, K, 9) in the cloud's units, with a last entry of one.
        errors: (B, K, M) transfer errors.
        epipolar_errors: (B, 1, M).
        strain: (B, K) each plane's mean error across the epipolar lines.
        shares: (B, 1, M) one over the number of matches at the same place; zero for padding.
        weights: (B, 1, M) of the matches in the fits.
    """

    H: Tensor
    errors: Tensor
    epipolar_errors: Tensor
    strain: Tensor
    shares: Tensor
    weights: Tensor


def outer(first: Tensor, second: Tensor) -> Tensor:
    """(B, P, N) and (B, Q, N) to (B, P·Q, N)."""
    return (first[:, :, None] * second[:, None]).flatten(1, 2)


def rays(cloud: Cloud) -> tuple[Tensor, Tensor]:
    """The (B, 3, N) homogeneous points of both images; zero for padding."""
    points, real = cloud.points, cloud.real
    return torch.cat([points[:, :2], real], 1), torch.cat([points[:, 2:], real], 1)


def transfer_forms(cloud: Cloud) -> Tensor:
    """(B, 9, 3, N). Times H, they give the two algebraic errors and the depth per pixel."""
    first = rays(cloud)[0]
    forms = first.new_zeros(len(first), 3, 3, 3, first.shape[-1])
    forms[:, 0, :, 0] = forms[:, 1, :, 1] = first
    forms[:, 2, :, :2] = first[:, :, None] * -cloud.points[:, None, 2:]
    forms[:, 2, :, 2] = first / cloud.pixels
    return forms.flatten(1, 2)


def transfer_errors(H: Tensor, forms: Tensor) -> Tensor:
    """(B, K, N) in squared pixels. As matrix products, all K share the work on the points."""
    across, down, depth = (H @ form for form in forms.unbind(2))
    return across.square_().addcmul_(down, down).div_(depth.square_().add_(1e-20))


def normal_equations(forms: Tensor) -> Tensor:
    """(B, N, 72): each match's part in the first eight rows of the normal matrix of H."""
    across, down, _ = forms.unbind(2)
    return outer(across[:, :8], across).add_(outer(down[:, :8], down)).mT.contiguous()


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
        uniform = torch.rand(MOTIONS + ANCHORS, SHORTLIST, generator=generator, device="cpu")
        steps = torch.arange(ANCHORS)
        tables = {
            # From all matches alike down to a handful.
            "motion_draws": uniform[:MOTIONS] ** torch.linspace(0, 7, MOTIONS)[:, None].square(),
            "plane_draws": -1 / uniform[MOTIONS:].log(),
            "quantiles": (steps + 0.5) / ANCHORS,
            "reaches": 0.3 * 7 ** (steps * 0.618034).frac()[:, None],
            "ridge": torch.tensor(_RIDGE).diag(),
        }
        tables["motion_draws"].clamp_(min=1e-7)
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
        shares = real / (real @ closeness(distances, 0.004)).clamp_(min=1)
        weights = trust * favour.sqrt() * shares

        lines, epipolar_errors = self._epipolar_lines(cloud, weights)
        across = outer(lines, rays(cloud)[0])
        support = weights / (1 + epipolar_errors / 2).square()
        prior = (across * support) @ across.mT
        weights = trust * favour * shares * (0.25 + 3 / (4 + epipolar_errors))

        forms = transfer_forms(cloud)
        equations = normal_equations(forms)
        base = (EPIPOLAR_PRIOR * prior + self.ridge)[:, :8].flatten(1)[:, None]
        errors = transfer_errors(solve(self._triples(distances, weights, equations) + base), forms)
        supports = (weights @ closeness(errors, 3.0).mT).view(len(errors), ANCHORS, TRIPLES)
        best = supports.argmax(-1)[..., None, None].expand(-1, -1, 1, errors.shape[-1])
        errors = errors.unflatten(1, (ANCHORS, TRIPLES)).gather(2, best)[:, :, 0]
        equations *= weights.mT
        for width in PLANE_WIDTHS:
            H = solve(torch.baddbmm(base, closeness(errors, width).square_(), equations))
            errors = transfer_errors(H, forms)
        scale = cloud.pixels.square() / (support.sum(-1, keepdim=True) + 1e-3)
        strain = ((H @ (prior * scale)) * H).sum(-1).relu_()
        return Candidates(H, errors, epipolar_errors, strain, shares, weights)

    def _epipolar_lines(self, cloud: Cloud, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, 3, M) unit lines in image 2 and their errors, by the best of several fits."""
        first, second = rays(cloud)
        forms = outer(second, first)
        equations = outer(forms, forms).mul_(weights).mT
        ridge = 1e-6 * torch.eye(9, dtype=forms.dtype, device=forms.device).flatten()
        scaled = first / cloud.pixels
        inliers = self.motion_draws[:, : forms.shape[-1]] * weights.square()
        F = None
        for width in MOTION_WIDTHS:
            normal = torch.baddbmm(ridge, inliers, equations).unflatten(-1, (9, 9))
            # Inverse iteration, from the last fit or from the one entry that no rotation moves.
            if F is None:
                inverse = torch.linalg.inv_ex(normal)[0] * 1e-3
                F = (inverse @ (inverse @ inverse[..., 8:]))[..., 0]
            else:
                F = torch.linalg.solve_ex(normal, F)[0]
            F = nn.functional.normalize(F.nan_to_num(0, 0, 0), dim=-1, eps=1e-30)
            along, up = F[..., :3] @ scaled, F[..., 3:6] @ scaled
            errors = (F @ forms).square_().div_(along.square_().addcmul_(up, up).add_(1e-20))
            inliers = errors.add(width**2).reciprocal_().mul_(width**2).square_()
        assert F is not None
        best = (inliers @ weights.mT).argmax(1, keepdim=True)
        lines = F.take_along_dim(best, 1).view(-1, 3, 3) @ first
        lengths = lines[:, :2].square().sum(1, keepdim=True).add_(1e-12).sqrt_()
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


def solve(equations: Tensor) -> Tensor:
    """(B, K, 72), eight rows of the normal matrix, to (B, K, 9) finite homographies."""
    normal = equations.unflatten(-1, (8, 9))
    H = torch.linalg.solve_ex(normal[..., :8], -normal[..., 8:])[0][..., 0]
    H = H.nan_to_num(0).clamp_(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    return nn.functional.pad(H, (0, 1), value=1.0)
