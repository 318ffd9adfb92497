"""Errors of the pose that a user would get: chosen by the matches, and not by the truth."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from hebtorch.geometry.motion import choose_motion
from hebtorch.metrics.errors import POSE_ERRORS, pose_errors_among
from hebtorch.support import columns

PREFIX = "unaided_"
UNAIDED_ERRORS = tuple(PREFIX + name for name in POSE_ERRORS)


def unaided_errors(
    H: Tensor, inliers: Tensor, success: Tensor, batch: Mapping[str, Any], F: Tensor | None = None
) -> dict[str, Tensor]:
    """As the pose errors of `pair_errors`, for the motion that `hebtorch.relative_pose` chooses."""
    points = batch["matches"][..., columns.POINTS].mT.contiguous()
    usable = batch["mask"] & points.sum(-2).isfinite()
    points = points.nan_to_num_(0, 0, 0).mT
    pose, K1, K2, scale = (batch[key].double() for key in ("pose", "K1", "K2", "scale"))
    motion = choose_motion(H, points, inliers & usable, ~inliers & usable, K1, K2, F)
    R, t, valid = motion.R[:, None], motion.t[:, None], motion.valid & success
    errors = pose_errors_among(R, t, valid, pose, K1, K2, scale)
    return {PREFIX + name: error for name, error in errors.items()}
