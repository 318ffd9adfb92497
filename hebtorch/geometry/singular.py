"""The SVD of 3×3 matrices in closed form. torch's makes the host wait for the device."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hebtorch.geometry.mapping import adjugate, determinant, unit_norm


def right_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of finite (..., 3, 3): the singular values (..., 3), falling, and the right vectors as rows.

    The cubic's roots are imprecise where two coincide, so it gives only the one that stands apart.
    A plane rotation then separates the other two.
    """
    identity = torch.eye(3, dtype=matrix.dtype, device=matrix.device)
    gram = matrix.mT @ matrix
    mean = gram.diagonal(dim1=-2, dim2=-1).mean(-1)
    # At this scale the eigenvalues are 2·cos(θ + 2πk/3), and the determinant is 2·cos(3θ).
    spread = unit_norm(gram - mean[..., None, None] * identity) * 6**0.5
    cosine = (determinant(spread) / 2).clamp(-1, 1)
    root = (2 * (cosine.abs().acos() / 3).cos()).copysign(cosine)
    multiples = adjugate(spread - root[..., None, None] * identity)
    longest = multiples.square().sum(-1).argmax(-1)[..., None, None]
    apart = normalize(multiples.take_along_dim(longest, -2), dim=-1)

    others = perpendiculars(apart[..., 0, :])
    first, second = (others @ matrix.mT).unbind(-2)
    turn = torch.atan2(2 * (first * second).sum(-1), (first.square() - second.square()).sum(-1)) / 2
    rotation = torch.stack([turn.cos(), turn.sin(), -turn.sin(), turn.cos()], -1)
    rows = torch.cat([apart, rotation.unflatten(-1, (2, 2)) @ others], -2)
    values, order = torch.linalg.vector_norm(rows @ matrix.mT, dim=-1).sort(descending=True)
    return values, rows.take_along_dim(order[..., None], -2)


def perpendiculars(direction: Tensor) -> Tensor:
    """Two rows (..., 2, 3) that complete a (..., 3) unit vector to an orthonormal frame."""
    axes = torch.eye(3, dtype=direction.dtype, device=direction.device)
    axis = axes.expand(*direction.shape, 3).take_along_dim(
        direction.abs().argmin(-1)[..., None, None], -2
    )
    first = normalize(torch.linalg.cross(direction, axis[..., 0, :]), dim=-1)
    return torch.stack([first, torch.linalg.cross(direction, first)], -2)
