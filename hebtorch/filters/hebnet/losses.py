"""A loss for each of HEBNet's stages."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from hebtorch.filters.hebnet.cloud import Cloud, take
from hebtorch.filters.hebnet.engine import Engine
from hebtorch.filters.hebnet.fits import normal_equations, solve, transfer_forms
from hebtorch.filters.hebnet.formulas import Values, at_most, formula, sqrt
from hebtorch.filters.hebnet.judge import squared_error
from hebtorch.filters.interface import FilterOutput, Targets
from hebtorch.geometry.epipolar import on_epipolar_lines
from hebtorch.geometry.linear import similarity
from hebtorch.geometry.precision import without_autocast
from hebtorch.metrics.errors import pose_errors
from hebtorch.ransac.stages import SCALE1, SCALE2

_CORRECT_PX = 2.0
# A match on the plane weighs so much more: in the screen's losses, and in that of the scores.
_PLANE_BONUS, _FINAL_BONUS = 2.0, 1.0
# Added to a pair's count of correct matches, and of inliers, before dividing by it.
_CORRECT_PRIOR, _INLIERS_PRIOR = 30.0, 10.0
_SCREEN_WEIGHT, _FINAL_WEIGHT = 0.06, 0.25
# A candidate's members are within so many nominal pixels, and have at least that weight.
_MEMBER_WIDTH, _MEMBER_WEIGHT = 2.65, 0.05
_MOST_INLIERS, _LARGEST_SQUARE, _RIDGE = 256, 1e6, 1e-9
# A candidate's accuracy falls to zero at these errors.
_WORST_PX, _WORST_ROTATION_DEG, _WORST_TRANSLATION_DEG = 24.0, 10.0, 30.0
_POSE_WEIGHT, _TEMPERATURE, _IMITATION_WEIGHT, _REGRET_WEIGHT = 0.75, 0.12, 0.5, 2.0


def stage_losses(engine: Engine, output: FilterOutput, targets: Targets) -> dict[str, Tensor]:
    with without_autocast(targets.mask.device):
        return _stage_losses(engine, output, targets)


def _stage_losses(engine: Engine, output: FilterOutput, targets: Targets) -> dict[str, Tensor]:
    seen = output.details
    cloud, rows, order = Cloud(*(seen[x] for x in Cloud._fields)), seen["rows"], seen["order"]
    rigid = on_epipolar_lines(targets.matches, targets.pose, targets.K1, targets.K2, _CORRECT_PX)
    labels = torch.stack([targets.inliers, targets.inliers | (targets.mask & rigid)], 1)
    labels = functional.pad(labels, (0, order.shape[1] - labels.shape[2]))
    on_plane, correct = (take(labels, order) * cloud.real).split(1, 1)
    # Pairs with few correct matches are the hard ones, and must not be drowned by the others.
    weights = _SCREEN_WEIGHT * cloud.real * (1 + _PLANE_BONUS * on_plane)
    weights = weights / (correct.sum(-1, keepdim=True) + _CORRECT_PRIOR).sqrt()
    first = _cross_entropy(seen["first"], correct, weights)
    rounds = _cross_entropy(seen["rounds"], take(correct, rows), take(weights, rows))
    local = _cross_entropy(seen["local"], take(on_plane, rows), take(weights, rows))

    inliers = targets.inliers[:, None].to(weights.dtype)
    kept = torch.zeros_like(cloud.real).scatter_add(2, order[:, None], cloud.real)
    weights = _FINAL_WEIGHT * kept[..., : inliers.shape[2]] * (1 + _FINAL_BONUS * inliers)
    weights = weights / (inliers.sum(-1, keepdim=True) + _INLIERS_PRIOR)
    final = _cross_entropy(output.logits[0][:, None], inliers, weights)

    short, planes = cloud.take(rows), seen["planes"]
    near = engine.for_each(_distance, short.table, planes)[:, :, 0] < _MEMBER_WIDTH
    pose = _pose_accuracy(near & (seen["weights"] > _MEMBER_WEIGHT), short, targets)
    plane = _choice_loss(seen["choice"], _mean_errors(engine, planes, cloud, on_plane), pose)
    return {"correct": first + rounds, "plane": plane, "on_plane": local + final}


@formula(own=4, shared=11, results=1)
def _distance(match: Values, plane: Values) -> Values:
    return (sqrt(at_most(squared_error(match, plane), _LARGEST_SQUARE)),)


def _cross_entropy(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """Summed over the matches of (B, C, N) logits, and averaged over C."""
    return ((functional.softplus(logits) - logits * labels) * weights).sum(-1).mean(-1)


def _mean_errors(engine: Engine, planes: Tensor, cloud: Cloud, on_plane: Tensor) -> Tensor:
    """(B, K) mean transfer errors in the image's own pixels, over the (B, 1, N) true inliers."""
    rows = on_plane[:, 0].sort(descending=True, stable=True).indices[:, :_MOST_INLIERS]
    errors = engine.for_each(_distance, take(cloud.points, rows), planes)[:, :, 0]
    chosen, per_pixel = take(on_plane, rows), cloud.pixels[:, 0] * cloud.frame[:, SCALE2, None]
    return (errors @ chosen.mT)[..., 0] / (per_pixel.to(errors.dtype) * chosen.sum(-1).clamp(min=1))


def _pose_accuracy(inliers: Tensor, short: Cloud, targets: Targets) -> Tensor:
    """(B, K) of a plain fit to each candidate's (B, K, M) inliers, as an estimator would make."""
    equations = normal_equations(transfer_forms(short).double())
    ridge = _RIDGE * torch.eye(8, 9, dtype=torch.float64, device=inliers.device).flatten()
    H = solve(inliers.double() @ equations + ridge).view(-1, 3, 3)
    centres, scales = (
        short.frame[:, :SCALE1].unflatten(1, (2, 2)),
        short.frame[:, SCALE1 : SCALE2 + 1],
    )
    frame1, frame2 = similarity(scales, centres).unbind(1)
    # Metres are not known here, so the translation is judged by its direction.
    truth = targets.pose, frame1 @ targets.K1, frame2 @ targets.K2, frame1[:, 2, 2]
    errors = pose_errors(H, *(part.repeat_interleave(inliers.shape[1], 0) for part in truth))
    turn, shift = errors["rotation_deg"], errors["translation_deg"]
    shares = torch.stack([turn / _WORST_ROTATION_DEG, shift / _WORST_TRANSLATION_DEG])
    return (1 - shares).nan_to_num(0).relu().mean(0).view(inliers.shape[:2])


def _choice_loss(logits: Tensor, errors: Tensor, pose: Tensor) -> Tensor:
    """Rewards the accuracy, much as mAA counts it, that a draw by the (B, K) logits can expect."""
    reprojection = (1 - errors.clamp(min=1).log() / math.log(_WORST_PX)).relu()
    accuracy = reprojection + _POSE_WEIGHT * pose.to(errors.dtype)
    wanted = (accuracy / _TEMPERATURE).softmax(-1)
    expected = (logits.softmax(-1) * accuracy).sum(-1)
    imitation = -(wanted * logits.log_softmax(-1)).sum(-1) * reprojection.amax(-1)
    return _IMITATION_WEIGHT * imitation + _REGRET_WEIGHT * (accuracy.amax(-1) - expected)
