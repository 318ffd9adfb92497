"""Mapping points through homographies. H maps image 1 to image 2, at any scale and sign."""

import torch
from torch import Tensor

from hebtorch.geometry.precision import full_precision

# Least depth, relative to the mapped point's other coordinates, and at all: keeps values and
# gradients finite on the horizon. Relative to H it would bite far from the origin, where H is huge.
_LEAST_DEPTH, _LEAST_OF_ALL = 1e-12, 1e-30


def homogeneous(points: Tensor) -> Tensor:
    """(..., 2) to (..., 3), with a last coordinate of one."""
    return torch.nn.functional.pad(points, (0, 1), value=1.0)


def adjugate(matrix: Tensor) -> Tensor:
    """The inverse of (..., 3, 3) times its determinant: as a homography, the inverse."""
    return torch.linalg.cross(matrix.roll(-1, -1), matrix.roll(-2, -1), dim=-2).mT


def determinant(matrix: Tensor) -> Tensor:
    """(..., 3, 3) to (...), in closed form, so that a GPU is not synchronised."""
    first, second, third = matrix.unbind(-2)
    return (first * torch.linalg.cross(second, third)).sum(-1)


def unit_norm(matrix: Tensor) -> Tensor:
    """(..., 3, 3) at Frobenius norm one; zero stays zero."""
    norm = torch.linalg.vector_norm(matrix, dim=(-2, -1), keepdim=True)
    return matrix / torch.where(norm > 0, norm, 1.0)


@full_precision
def transfer(H: Tensor, points: Tensor) -> Tensor:
    """Map (..., N, 2) points by (..., 3, 3). A point on the horizon lands far away, but finite."""
    mapped = homogeneous(points.to(H.dtype)) @ unit_norm(H).mT
    plane, depth = mapped[..., :2], mapped[..., 2:]
    least = plane.detach().abs().amax(-1, keepdim=True).mul_(_LEAST_DEPTH).add_(_LEAST_OF_ALL)
    return plane / torch.where(depth.abs() < least, least, depth)


@full_precision
def transfer_error(H: Tensor, points1: Tensor, points2: Tensor) -> Tensor:
    """‖H(x₁) − x₂‖ in image 2, (..., N), in the units of the (..., N, 2) points. NaN if H is."""
    return torch.linalg.vector_norm(transfer(H, points1) - points2, dim=-1)


@full_precision
def squared_symmetric_error(H: Tensor, points1: Tensor, points2: Tensor) -> Tensor:
    """‖H(x₁) − x₂‖² + ‖H⁻¹(x₂) − x₁‖², (..., N). Unbounded near the horizon: clamp it in a loss."""
    forward = transfer(H, points1) - points2
    backward = transfer(adjugate(unit_norm(H)), points2) - points1
    return (forward.square() + backward.square()).sum(-1)
