"""Training losses. Each gives one value per pair, in at least float32."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from hebtorch.filters.interface import FilterOutput, Targets
from hebtorch.geometry import dlt, transfer_error
from hebtorch.geometry.precision import full_precision
from hebtorch.ransac.differentiable import DifferentiableRansac
from hebtorch.support import columns

# Errors count linearly below the first, logarithmically above it, and no further than the second.
_KNEE_PX, _LARGEST_ERROR_PX = 5.0, 5000.0


def _masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask, values, 0).sum(-1) / mask.sum(-1).clamp(min=1)


@full_precision
def balanced_cross_entropy(logits: Tensor, labels: Tensor, mask: Tensor) -> Tensor:
    """(..., N) to (...): positives and negatives each weigh a half. Logits of −inf are left out."""
    mask = mask & ~logits.isneginf()
    logits = torch.where(mask, logits, 0)
    losses = -logsigmoid(torch.where(labels, logits, -logits))
    return (_masked_mean(losses, mask & labels) + _masked_mean(losses, mask & ~labels)) / 2


def classification_loss(output: FilterOutput, targets: Targets) -> Tensor:
    """That of the last logits, plus the mean over the earlier ones."""
    logits = torch.stack(list(output.logits or [output.scores]))
    losses = balanced_cross_entropy(logits, targets.inliers, targets.mask)
    return losses[-1] + losses[:-1].sum(0) / max(len(losses) - 1, 1)


def reprojection_loss(H: Tensor, valid: Tensor, targets: Targets) -> Tensor:
    """(B, R): the true inliers' mean robust transfer error under (B, R, 3, 3) homographies.

    It is the largest possible where ``valid`` is false, and zero with under four true inliers.
    """
    matches, inliers = targets.matches[:, None], targets.inliers[:, None]
    errors = transfer_error(H, matches[..., columns.POINT1], matches[..., columns.POINT2])
    errors = torch.where(valid[..., None], errors, _LARGEST_ERROR_PX).clamp(max=_LARGEST_ERROR_PX)
    return _masked_mean((errors / _KNEE_PX).log1p(), inliers) * (inliers.sum(-1) >= 4)


def geometric_loss(output: FilterOutput, targets: Targets) -> Tensor:
    """The mean reprojection loss of the weighted fits. An undetermined fit counts as zero."""
    weights = torch.stack(list(output.weights or [output.scores.sigmoid()]), 1)
    matches = targets.matches[:, None].expand(-1, weights.shape[1], -1, -1)
    weights = torch.where(targets.mask[:, None], weights, 0)
    H, valid = dlt(matches[..., columns.POINT1], matches[..., columns.POINT2], weights)
    return (reprojection_loss(H, valid, targets) * valid).mean(-1)


def ransac_loss(
    output: FilterOutput, targets: Targets, ransac: DifferentiableRansac, seed: int
) -> Tensor:
    """The expected reprojection loss of RANSAC when it samples by the filter's weights."""
    log_weights = output.log_weights
    if log_weights is None:
        log_weights = logsigmoid(torch.where(targets.mask, output.scores, 0).float())
    runs = ransac(targets.matches, targets.mask, log_weights, seed)
    return runs.expectation(reprojection_loss(runs.H, runs.success, targets))
