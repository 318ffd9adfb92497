"""A loss for each of HEBNet's stages."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from hebtorch.filters.hebnet.candidates import (
    normal_equations,
    solve,
    transfer_errors,
    transfer_forms,
)
from hebtorch.filters.hebnet.cloud import Cloud, frames, take
from hebtorch.filters.interface import FilterOutput, Targets
from hebtorch.geometry.mapping import adjugate, homogeneous
from hebtorch.geometry.precision import full_precision
from hebtorch.metrics.errors import pose_errors
from hebtorch.support import columns

_CORRECT_PX, _POSE_WEIGHT = 2.0, 0.75


@full_precision
def stage_losses(order: Tensor, output: FilterOutput, targets: Targets) -> dict[str, Tensor]:
    """``order`` (B, N) is that of the matches inside the network."""
    seen = output.details
    cloud, rows = Cloud(seen["table"], seen["pixels"]), seen["rows"]
    labels = torch.stack([targets.inliers, targets.inliers | _on_epipolar_lines(targets)], 1)
    labels = functional.pad(labels, (0, order.shape[1] - labels.shape[2]))
    on_plane, correct = take(labels, order).to(cloud.table.dtype).split(1, 1)
    # Pairs with few correct matches are the hard ones, and must not be drowned by the others.
    weights = cloud.real * (1 + 2 * on_plane) / (correct.sum(-1, keepdim=True) + 30).sqrt() / 50
    first = _cross_entropy(seen["first"], correct, weights)
    rounds = _cross_entropy(seen["rounds"], take(correct, rows), take(weights, rows))
    local = _cross_entropy(seen["local"], take(on_plane, rows), take(weights, rows))

    inliers = targets.inliers[:, None].to(weights.dtype)
    weights = targets.mask[:, None] * (1 + inliers) / (inliers.sum(-1, keepdim=True) + 10) / 4
    final = _cross_entropy(output.logits[0][:, None], inliers, weights)
    members = (seen["errors"] < 7) & (seen["weights"] > 0.05)
    pose = _pose_accuracy(members, cloud.take(rows), targets)
    plane = _choice_loss(seen["planes"], _mean_errors(seen["H"], cloud, on_plane), pose)
    return {"correct": 3 * (first + rounds), "plane": plane, "on_plane": 3 * local + final}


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


def _pose_accuracy(inliers: Tensor, short: Cloud, targets: Targets) -> Tensor:
    """(B, K) of a plain fit to each candidate's (B, K, M) inliers, as an estimator would make."""
    equations = normal_equations(transfer_forms(short).double())
    ridge = 1e-9 * torch.eye(8, 9, dtype=torch.float64, device=inliers.device).flatten()
    H = solve(inliers.double() @ equations + ridge).view(-1, 3, 3)
    frame1, frame2 = frames(targets.matches, targets.mask).unbind(1)
    # Metres are not known here, so the translation is judged by its direction.
    truth = targets.pose, frame1 @ targets.K1, frame2 @ targets.K2, frame1[:, 2, 2]
    errors = pose_errors(H, *(part.repeat_interleave(inliers.shape[1], 0) for part in truth))
    angles = torch.stack([errors["rotation_deg"] / 10, errors["translation_deg"] / 30])
    return (1 - angles).nan_to_num(0).relu().mean(0).view(inliers.shape[:2])


def _choice_loss(logits: Tensor, errors: Tensor, pose: Tensor) -> Tensor:
    """Rewards the accuracy, much as mAA counts it, that a draw by the (B, K) logits can expect."""
    reprojection = (1 - errors.clamp(min=1).log() / math.log(24)).relu()
    accuracy = reprojection + _POSE_WEIGHT * pose.to(errors.dtype)
    wanted = (accuracy / 0.12).softmax(-1)
    expected = (logits.softmax(-1) * accuracy).sum(-1)
    imitation = -(wanted * logits.log_softmax(-1)).sum(-1) * reprojection.amax(-1)
    return 0.5 * imitation + 2 * (accuracy.amax(-1) - expected)
