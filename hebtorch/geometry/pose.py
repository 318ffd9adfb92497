"""The relative pose of two calibrated cameras from a homography, with its expected error.

The constants of that error were set on Facades train.
"""

import math
from dataclasses import dataclass
from typing import Generic

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hebtorch.geometry.linear import dlt_normal_matrix
from hebtorch.geometry.mapping import homogeneous, transfer
from hebtorch.geometry.motion import DECISIVE_EVIDENCE, Motion, choose_motion, inverse_intrinsics
from hebtorch.geometry.precision import full_precision
from hebtorch.geometry.singular import perpendiculars
from hebtorch.support.arrays import ArrayT

_POSE_AND_PLANE = 8  # degrees of freedom
# The noise of a coordinate, in pixels: the least, and what is assumed without redundant matches.
_LEAST_NOISE, _USUAL_NOISE = 0.01, 1.0
# Where a scene has relief no surface is quite flat: errors average out over only so many inliers.
_INDEPENDENT_INLIERS = 2
# A translation shows once it lowers χ² by this much: 1 in 100,000 for five degrees of freedom.
_TRANSLATION_CHI_SQUARE = 31.0
# Evidence from the matches off the plane divides the variance by (1 + evidence / unit)^power.
_EVIDENCE_UNIT, _EVIDENCE_POWER = 2.0, 1.5
# The linearisation overstates the error as the two motions meet: between these gaps, in radians.
_NARROW_GAP, _WIDE_GAP = 0.1, 0.5
_ROTATION_STEPS = 2
_NO_DIRECTION = math.pi / 2


@dataclass(frozen=True)
class Pose(Generic[ArrayT]):
    """The motion X₂ = R·X₁ + t, batched as the input was. NaN, and ambiguous, for a failure.

    Attributes:
        R: (..., 3, 3) float64.
        t: (..., 3), of unit length; zero if a rotation alone explains the matches.
        normal: (..., 3), the plane's unit normal in camera 1, pointing away from it; zero if t is.
        ambiguous: (...) bool: the matches allow a second motion, or show no direction for t.
        sigma: (...), the expected angular error in degrees, the larger of R's and t's; 90 if t is
            zero. It cannot tell that H is chance.
    """

    R: ArrayT
    t: ArrayT
    normal: ArrayT
    ambiguous: ArrayT
    sigma: ArrayT

    def __bool__(self) -> bool:
        """Whether one pair has a pose. A batch is true, whatever it holds."""
        return self.sigma.ndim > 0 or not math.isnan(float(self.sigma))


@full_precision
def pose_from_homography(
    H: Tensor,
    points: Tensor,
    inliers: Tensor,
    others: Tensor,
    K1: Tensor,
    K2: Tensor,
    F: Tensor | None = None,
) -> Pose[Tensor]:
    """The pose for the arguments of ``choose_motion``, in float64. Nothing is read back."""
    motion = choose_motion(H, points, inliers, others, K1, K2, F)
    fit = _Fit(motion, points, inliers, K1, K2)
    rotation = fit.best_rotation(motion.R)
    gain = fit.squared_error(rotation) - fit.squared_error(fit.H)
    still = (gain < _TRANSLATION_CHI_SQUARE * fit.variance) & (motion.evidence < DECISIVE_EVIDENCE)
    still = still | (motion.t == 0).all(-1)

    squared_gap = motion.gap.square()
    damping = (squared_gap + _NARROW_GAP**2) / (squared_gap + _WIDE_GAP**2)
    variance = damping * fit.angular_variance(motion) + motion.doubt * squared_gap
    variance = variance / (1 + motion.evidence / _EVIDENCE_UNIT) ** _EVIDENCE_POWER
    # No estimate of a line's direction is worse than this, whatever the linearisation says.
    error = (variance.reciprocal() + _NO_DIRECTION**-2).rsqrt().nan_to_num(_NO_DIRECTION)
    failed = ~motion.valid | (fit.count < _POSE_AND_PLANE / 2)
    moved = torch.where(failed, torch.nan, (~still).double())[..., None]
    R = torch.where(still[..., None, None], rotation, motion.R)
    return Pose(
        torch.where(failed[..., None, None], torch.nan, R),
        normalize(motion.t, dim=-1) * moved,
        motion.normal * moved,
        motion.ambiguous | still | failed,
        torch.where(failed, torch.nan, torch.where(still, _NO_DIRECTION, error).rad2deg()),
    )


class _Fit:
    """The inliers' squared transfer error near H, as a quadratic form in calibrated coordinates."""

    def __init__(
        self, motion: Motion, points: Tensor, inliers: Tensor, K1: Tensor, K2: Tensor
    ) -> None:
        self.H = motion.R + motion.t[..., :, None] * motion.normal[..., None, :]
        first = transfer(inverse_intrinsics(K1), points[..., :2])
        second = transfer(inverse_intrinsics(K2), points[..., 2:])
        depths = (homogeneous(first) @ self.H[..., 2, :, None])[..., 0]
        self.form = dlt_normal_matrix(first, second, torch.where(inliers, depths**-2, 0.0))
        self.count = inliers.sum(-1)

        squared_pixel = (K2[..., 2, 2].square() / (K2[..., 0, 0] * K2[..., 1, 1])).abs()
        redundancy = 2 * self.count - _POSE_AND_PLANE
        measured = self.squared_error(self.H) / redundancy
        variance = torch.where(redundancy > 0, measured, _USUAL_NOISE**2 * squared_pixel)
        self.variance = torch.maximum(variance, _LEAST_NOISE**2 * squared_pixel)

    def squared_error(self, H: Tensor) -> Tensor:
        entries = H.flatten(-2)[..., None]
        return (entries.mT @ self.form @ entries)[..., 0, 0]

    def best_rotation(self, R: Tensor) -> Tensor:
        """The rotation near R that maps the inliers best."""
        for _ in range(_ROTATION_STEPS):
            turns = _turned(R)
            slopes = turns.flatten(-2) @ self.form
            inverse = _inverse(slopes @ turns.flatten(-2).mT)
            step = -(inverse @ slopes @ R.flatten(-2)[..., None]).nan_to_num(0.0, 0.0, 0.0)
            # Cayley's form keeps R a rotation.
            half = (step[..., None] * turns).sum(-3) @ R.mT / 2
            identity = torch.eye(3, dtype=R.dtype, device=R.device)
            R = _inverse(identity - half) @ (identity + half) @ R
        return R

    def angular_variance(self, motion: Motion) -> Tensor:
        """The larger of R's and t's first-order variances in rad², with the plane unknown too."""
        direction = normalize(motion.t, dim=-1)
        plane = motion.normal * torch.linalg.vector_norm(motion.t, dim=-1, keepdim=True)
        axes = torch.eye(3, dtype=plane.dtype, device=plane.device)
        swung = perpendiculars(direction)[..., None] * plane[..., None, None, :]
        tilted = direction[..., None, :, None] * axes[:, None, :]
        jacobian = torch.cat([_turned(motion.R), swung, tilted], -3).flatten(-2)
        variances = _inverse(jacobian @ self.form @ jacobian.mT).diagonal(dim1=-2, dim2=-1).abs()
        largest = torch.maximum(variances[..., :3].sum(-1), variances[..., 3:5].sum(-1))
        unevenness = torch.minimum(self.count / _INDEPENDENT_INLIERS, motion.relief)
        return largest * self.variance * (1 + unevenness)


def _turned(R: Tensor) -> Tensor:
    """The derivatives (..., 3, 3, 3) of R as it is turned about each axis."""
    axes = torch.eye(3, dtype=R.dtype, device=R.device)[:, :, None]
    return torch.linalg.cross(*torch.broadcast_tensors(axes, R[..., None, :, :]), dim=-2)


def _inverse(matrix: Tensor) -> Tensor:
    # Unlike inv, this does not read its status back; a singular matrix gives infinities.
    return torch.linalg.inv_ex(matrix).inverse
