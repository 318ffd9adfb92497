"""HEBNet's three stages, its scores and its losses."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from hebtorch.filters.hebnet.candidates import (
    TRIPLES,
    Proposer,
    closeness,
    transfer_errors,
    transfer_forms,
)
from hebtorch.filters.hebnet.cloud import Cloud, make_cloud, take
from hebtorch.filters.hebnet.judge import Judge
from hebtorch.filters.hebnet.neighbours import Screen, perceptron
from hebtorch.filters.inputs import column
from hebtorch.filters.interface import FilterOutput, Head, Targets, usable_rows
from hebtorch.geometry.mapping import adjugate, homogeneous
from hebtorch.geometry.precision import full_precision
from hebtorch.support import columns

_FINALISTS = 8
# Scores are relative to the match of this rank, so a threshold up to one never leaves fewer.
_LEAST_KEPT = 12
_LEAST_ROWS = max(_LEAST_KEPT, 2 * TRIPLES)
_BANDS_PX = (1.5, 2.5, 5.0)
_CORRECT_PX = 2.0


class HEBNet(nn.Module):
    """Finds the correct matches, proposes planes among them, and judges which plane is real.

    A score is the match's probability of lying on that plane, over that of the pair's twelfth best.
    """

    head = Head(score_threshold=0.3)
    bundled_weights = Path(__file__).with_name("weights.safetensors")

    def __init__(self) -> None:
        super().__init__()
        self.screen, self.proposer, self.judge = Screen(), Proposer(), Judge()
        self.verdict = perceptron(len(_BANDS_PX) + 1, 12, 1)

    @full_precision
    def forward(
        self,
        matches: Tensor,
        mask: Tensor,
        size1: Tensor | None = None,
        size2: Tensor | None = None,
    ) -> FilterOutput:
        """Score (B, N, 9) matches. The image sizes are not used."""
        column(matches, columns.SNN)
        count = mask.shape[1]
        cloud, order = make_cloud(*self._prepare(matches, mask))
        first, short = self.screen(cloud)
        found = self.proposer(short.cloud, short.logits[-1].sigmoid())
        planes = self.judge(short, found)

        best = planes.detach().topk(_FINALISTS)
        H = found.H.take_along_dim(best.indices[..., None], 1)
        errors, chances = (
            transfer_errors(H, transfer_forms(cloud)),
            best.values.softmax(-1)[:, None],
        )
        bands = torch.cat([chances @ closeness(errors, width) for width in _BANDS_PX], 1)
        correct = first.scatter(2, short.rows[:, None], short.logits[-1]).detach()
        ranked = self.verdict(torch.cat([4 * bands.sqrt(), correct / 3], 1))[:, 0]

        logits = torch.empty_like(ranked).scatter(1, order, ranked)[:, :count]
        probabilities = ranked.sigmoid().clamp(min=1e-12) * cloud.real[:, 0]
        leaders = probabilities.detach().topk(_LEAST_KEPT).values
        unit = leaders.masked_fill(leaders == 0, 1).amin(-1, keepdim=True)
        scores = torch.empty_like(ranked).scatter(1, order, probabilities / unit)[:, :count]
        details = {"order": order, "table": cloud.table, "pixels": cloud.pixels, "first": first}
        details |= {"rows": short.rows, "rounds": torch.cat(short.logits, 1)}
        return FilterOutput(scores, [logits], details=details | {"H": found.H, "planes": planes})

    def _prepare(self, matches: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Finite matches of the weights' type, padded to the least length that the stages take."""
        matches = matches.to(self.proposer.ridge.dtype)
        if (missing := _LEAST_ROWS - mask.shape[1]) > 0:
            matches = functional.pad(matches, (0, 0, 0, missing))
            mask = functional.pad(mask, (0, missing))
        return usable_rows(matches, mask)

    @full_precision
    def _losses(self, order: Tensor, output: FilterOutput, targets: Targets) -> dict[str, Tensor]:
        seen = output.details
        cloud, rows = Cloud(seen["table"], seen["pixels"]), seen["rows"]
        labels = torch.stack([targets.inliers, targets.inliers | _on_epipolar_lines(targets)], 1)
        labels = functional.pad(labels, (0, order.shape[1] - labels.shape[2]))
        on_plane, correct = take(labels, order).to(cloud.table.dtype).split(1, 1)
        # Pairs with few correct matches are the hard ones, and must not be drowned by the others.
        weights = cloud.real * (1 + 2 * on_plane) / (correct.sum(-1, keepdim=True) + 30).sqrt() / 50
        first = _cross_entropy(seen["first"], correct, weights)
        rounds = _cross_entropy(seen["rounds"], take(correct, rows), take(weights, rows))

        inliers = targets.inliers[:, None].to(weights.dtype)
        weights = targets.mask[:, None] * (1 + inliers) / (inliers.sum(-1, keepdim=True) + 10) / 4
        final = _cross_entropy(output.logits[0][:, None], inliers, weights)
        plane = _choice_loss(seen["planes"], _mean_errors(seen["H"], cloud, on_plane))
        return {"correct": first + rounds, "plane": plane, "on_plane": final}

    def losses(self, output: FilterOutput, targets: Targets) -> dict[str, Tensor]:
        """(B,) each: of telling correct matches, of the choice of plane, and of the scores."""
        return self._losses(output.details["order"], output, targets)


def _cross_entropy(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """Summed over the matches of (B, C, N) logits, and averaged over C."""
    return ((functional.softplus(logits) - logits * labels) * weights).sum(-1).mean(-1)


def _on_epipolar_lines(targets: Targets) -> Tensor:
    """(B, N): matches that the true pose allows. None where there is no pose or no baseline."""
    rotation, translation = targets.pose.split(3, -1)
    essential = torch.linalg.cross(translation.expand_as(rotation), rotation, dim=-2)
    F = adjugate(targets.K2).mT @ essential @ adjugate(targets.K1)
    points = targets.matches.to(F.dtype)
    lines = homogeneous(points[..., columns.POINT1]) @ F.mT
    misses = (lines * homogeneous(points[..., columns.POINT2])).sum(-1).abs()
    return targets.mask & (misses < _CORRECT_PX * lines[..., :2].norm(dim=-1))


def _mean_errors(H: Tensor, cloud: Cloud, on_plane: Tensor) -> Tensor:
    """(B, K) mean transfer errors in pixels, over at most 256 of the (B, 1, N) true inliers."""
    rows = on_plane[:, 0].topk(min(256, on_plane.shape[-1])).indices
    errors, chosen = transfer_errors(H, transfer_forms(cloud.take(rows))), take(on_plane, rows)
    return (errors.clamp(max=1e6).sqrt() @ chosen.mT)[..., 0] / chosen.sum(-1).clamp(min=1)


def _choice_loss(logits: Tensor, errors: Tensor) -> Tensor:
    """Rewards the accuracy, as mAA counts it, that a draw by the (B, K) logits can expect."""
    accuracy = (1 - errors.clamp(min=1).log() / math.log(24)).relu()
    wanted = (accuracy / 0.1).softmax(-1)
    expected = (logits.softmax(-1) * accuracy).sum(-1)
    imitation = -(wanted * logits.log_softmax(-1)).sum(-1) * accuracy.amax(-1)
    return 0.5 * imitation + 2 * (accuracy.amax(-1) - expected)
