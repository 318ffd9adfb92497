"""The weighted, normalised direct linear transform.

kornia's is not used: padding enters its normalisation, it flags no degenerate input, and the
gradient of its SVD is not finite when any two singular values are equal.
"""

import math

import torch
from torch import Tensor

from hebtorch.geometry.mapping import adjugate, determinant, homogeneous, unit_norm
from hebtorch.geometry.precision import full_precision

# Below these, relative to the largest eigenvalue and to a unit-norm H, a fit is undetermined.
_LEAST_EIGENGAP = 1e-10
_LEAST_DETERMINANT = 1e-8


def similarity(scale: Tensor, centre: Tensor) -> Tensor:
    """The (..., 3, 3) map x ↦ scale · (x − centre), from (...) and (..., 2)."""
    zero, one = torch.zeros_like(scale), torch.ones_like(scale)
    x, y = (-scale[..., None] * centre).unbind(-1)
    return torch.stack([scale, zero, x, zero, scale, y, zero, zero, one], -1).unflatten(-1, (3, 3))


@full_precision
def normalise_points(
    points: Tensor, weights: Tensor, radius: float = math.sqrt(2)
) -> tuple[Tensor, Tensor]:
    """Hartley's conditioning: the weighted centroid to zero, the mean distance to ``radius``.

    Takes (..., N, 2) finite points and (..., N) weights or a mask. Returns the moved points and
    the (..., 3, 3) map that moves them. Points without spread are only shifted.
    """
    weights = weights.to(points.dtype)
    total = weights.sum(-1, keepdim=True)
    weights = weights / torch.where(total > 0, total, 1.0)
    centre = (weights[..., None] * points).sum(-2)
    centred = points - centre[..., None, :]
    spread = (weights * torch.linalg.vector_norm(centred, dim=-1)).sum(-1)
    scale = radius / torch.where(spread > 1e-9, spread, radius)
    return centred * scale[..., None, None], similarity(scale, centre)


def least_eigenvector(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The unit eigenvector of symmetric (..., D, D) with the least eigenvalue, and if it is unique.

    Its largest entry is positive. The gradient involves only the gaps to that eigenvalue, so it
    stays finite when others coincide; where the vector is not unique, the gradient is zero.
    """
    finite = matrix.isfinite().all(-1).all(-1)
    matrix = torch.where(finite[..., None, None], matrix, 0.0)
    values, vectors = torch.linalg.eigh(matrix.detach())
    gaps = values[..., 1:] - values[..., :1]
    unique = gaps[..., 0] > _LEAST_EIGENGAP * gaps[..., -1]
    least, others = vectors[..., :1], vectors[..., 1:]
    least = least * least.gather(-2, least.abs().argmax(-2, keepdim=True)).sign()
    if matrix.requires_grad:
        # First-order perturbation: zero in value, exact in gradient.
        inverse_gaps = torch.where(unique[..., None], 1 / gaps, 0.0)[..., None]
        least = least - others @ (inverse_gaps * (others.mT @ (matrix - matrix.detach()) @ least))
    return least[..., 0], unique


def dlt_normal_matrix(points1: Tensor, points2: Tensor, weights: Tensor) -> Tensor:
    """Σ w·aaᵀ, (..., 9, 9), over each match's rows (p, 0, −x₂p) and (0, p, −y₂p)."""
    p = homogeneous(points1)
    x, y = points2.unbind(-1)
    factors = torch.stack([weights, -weights * x, -weights * y, weights * (x * x + y * y)], -2)
    moments = factors @ (p[..., :, None] * p[..., None, :]).flatten(-2)
    return normal_matrix_from(moments)


def normal_matrix_from(moments: Tensor) -> Tensor:
    """The same from (..., 4, 9): Σ f·ppᵀ for f = w, −w·x₂, −w·y₂ and w·(x₂² + y₂²)."""
    plain, by_x, by_y, by_radius = moments.unflatten(-1, (3, 3)).unbind(-3)
    zero = torch.zeros_like(plain)
    blocks = ([plain, zero, by_x], [zero, plain, by_y], [by_x, by_y, by_radius])
    return torch.cat([torch.cat(row, -1) for row in blocks], -2)


@full_precision
def dlt(points1: Tensor, points2: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Fit homographies, image 1 to 2, to (..., N, 2) points. Solved in float64; differentiable.

    ``weights`` (..., N) multiply the squared residuals, and may be a mask. Rows of weight zero, and
    rows that are not finite, have no effect.

    Returns:
        H (..., 3, 3) at unit norm, and ``valid`` (...). Where the points do not determine a regular
        homography, ``valid`` is false and H is a finite placeholder without gradient.
    """
    dtype = torch.promote_types(points1.dtype, torch.float32)
    points = torch.cat([points1, points2], -1).double()
    weights = torch.ones_like(points[..., 0]) if weights is None else weights.double()
    usable = points.isfinite().all(-1) & weights.isfinite()
    points, weights = torch.where(usable[..., None], points, 0.0), torch.where(usable, weights, 0.0)
    moved1, map1 = normalise_points(points[..., :2], weights)
    moved2, map2 = normalise_points(points[..., 2:], weights)
    vector, valid = least_eigenvector(dlt_normal_matrix(moved1, moved2, weights))
    H = vector.unflatten(-1, (3, 3))
    valid = valid & (determinant(H).abs() > _LEAST_DETERMINANT)
    H = unit_norm(adjugate(map2) @ H @ map1)
    placeholder = torch.eye(3, dtype=H.dtype, device=H.device) / math.sqrt(3)
    return torch.where(valid[..., None, None], H, placeholder).to(dtype), valid
