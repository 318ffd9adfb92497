"""The benchmark's five errors of each pair."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hebtorch.data.batching import over_true_points
from hebtorch.geometry.decomposition import decompose_homography, line_angle, rotation_angle
from hebtorch.geometry.mapping import transfer_error
from hebtorch.support import columns
from hebtorch.support.errors import InputError

POSE_ERRORS = ("rotation_deg", "translation_deg", "translation_m", "angular_pose_deg")
ERRORS = ("reprojection_px", *POSE_ERRORS)


@torch.no_grad()
def pair_errors(H: Any, success: Any, batch: Mapping[str, Any]) -> dict[str, Tensor]:
    """Errors of (B, 3, 3) estimates, image 1 to 2, with (B,) flags, on a collated batch.

    Returns:
        A (B,) float64 tensor on the batch's device for each of ``reprojection_px``,
        ``rotation_deg``, ``translation_deg``, ``translation_m`` and ``angular_pose_deg``. It is
        infinite for a failure, which includes a singular or non-finite H, and NaN where the case
        lacks the truth for that error. Nothing is read from the device.
    """
    matches = batch["matches"]
    H = torch.as_tensor(H, device=matches.device).double()
    success = torch.as_tensor(success, device=matches.device).bool()
    if matches.ndim != 3 or H.shape != (len(matches), 3, 3) or success.shape != H.shape[:1]:
        raise InputError(
            f"H is {tuple(H.shape)}, success {tuple(success.shape)} and matches "
            f"{tuple(matches.shape)}. Give (B, 3, 3), (B,) and a batch from hebtorch.collate."
        )
    H = H / H.abs().amax((-2, -1), keepdim=True)
    identity = torch.eye(3, dtype=H.dtype, device=H.device)
    success = success & H.isfinite().all(-1).all(-1)
    H = torch.where(success[:, None, None], H, identity)
    success = success & (torch.linalg.det(H) != 0)
    truth = (batch[key].double() for key in ("pose", "K1", "K2", "scale"))
    errors = {"reprojection_px": _reprojection_error(H, batch), **pose_errors(H, *truth)}
    return {
        name: torch.where(success | errors[name].isnan(), errors[name], torch.inf)
        for name in ERRORS
    }


def _reprojection_error(H: Tensor, batch: Mapping[str, Any]) -> Tensor:
    """The mean over the validation points of a case that has some, else over its true inliers."""
    if "true_points" in batch:
        errors = over_true_points(lambda rows, points: _mean_transfer_error(H[rows], points), batch)
    else:
        scored = batch["inliers"] & batch["mask"] if "mask" in batch else batch["inliers"]
        errors = _mean_transfer_error(H, batch["matches"][..., columns.POINTS], scored)
    if "validation" not in batch:
        return errors
    validated = _mean_transfer_error(H, batch["validation"])
    return torch.where(validated.isnan(), errors, validated)


def _mean_transfer_error(H: Tensor, points: Tensor, scored: Tensor | None = None) -> Tensor:
    """Over the rows of (B, N, 4) that are finite and ``scored``; NaN, as officially, under two."""
    points = points.double()
    errors = transfer_error(H, points[..., columns.POINT1], points[..., columns.POINT2])
    known = points.abs().sum(-1).isfinite()
    known = known if scored is None else known & scored
    return torch.where(known & (known.sum(-1, keepdim=True) > 1), errors, torch.nan).nanmean(-1)


def pose_errors(
    H: Tensor, pose: Tensor, K1: Tensor, K2: Tensor, scale: Tensor
) -> dict[str, Tensor]:
    """The four pose errors of ``pair_errors``, from float64 tensors with one batch dimension."""
    solutions = decompose_homography(H, K1, K2)
    return pose_errors_among(solutions.R, solutions.t, solutions.valid, pose, K1, K2, scale)


def pose_errors_among(
    R: Tensor, t: Tensor, valid: Tensor, pose: Tensor, K1: Tensor, K2: Tensor, scale: Tensor
) -> dict[str, Tensor]:
    """Those of the best of S solutions, (B, S, 3, 3) and (B, S, 3); ``valid`` is (B,)."""
    true_R, true_t = pose[:, None, :, :3], pose[:, None, :, 3]
    baseline = torch.linalg.vector_norm(true_t, dim=-1)
    rotation = rotation_angle(true_R, R)
    direction = line_angle(true_t, t)
    stretched = torch.nn.functional.normalize(t, dim=-1) * baseline[..., None]
    metres = scale[:, None] * torch.linalg.vector_norm(stretched - true_t, dim=-1)
    best = (rotation + direction + metres.nan_to_num(0.0)).argmin(-1, keepdim=True)

    posed = torch.cat([pose, K1, K2], -1).isfinite().all(-1).all(-1)

    def of_best(errors: Tensor, known: Tensor) -> Tensor:
        chosen = torch.where(valid, errors.gather(-1, best)[:, 0], torch.inf)
        return torch.where(posed & known, chosen, torch.nan)

    rotation_deg = of_best(rotation.rad2deg(), posed)
    # A camera that did not move has no direction to get right.
    translation_deg = of_best(direction.rad2deg(), baseline[:, 0] > 0)
    return {
        "rotation_deg": rotation_deg,
        "translation_deg": translation_deg,
        "translation_m": of_best(metres, scale.isfinite()),
        "angular_pose_deg": torch.maximum(rotation_deg, translation_deg),
    }
