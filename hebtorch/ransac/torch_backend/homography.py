"""Solving and refining (B, K, 3, 3) homographies, free or within an epipolar geometry."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vecdot

from hebtorch.geometry.linear import normal_matrix_from
from hebtorch.geometry.mapping import adjugate, determinant, homogeneous, unit_norm
from hebtorch.geometry.minimal import LEAST_AREA, four_point
from hebtorch.ransac.constants import Schedule
from hebtorch.ransac.torch_backend.scoring import in_chunks, margins, project


class Family(NamedTuple):
    """The planes base + epipole·vᵀ that agree with one F: (B, 3, 3) and (B, 3), float64."""

    base: Tensor
    epipole: Tensor


def widths(schedule: Schedule) -> Iterator[float]:
    first, last, steps = schedule
    return (first + (last - first) * step / max(steps - 1, 1) for step in range(steps))


def _three_point(samples: Tensor, family: Family) -> tuple[Tensor, Tensor]:
    p, q = homogeneous(samples[..., :2]), homogeneous(samples[..., 2:])
    base, epipole = family.base[:, None], family.epipole[:, None, None].expand_as(p)
    mapped = p @ base.mT
    # Each match fixes v·p, such that it maps to the foot of q on its epipolar line.
    line = cross(epipole, mapped)
    normal = line[..., :2]
    foot = homogeneous(q[..., :2] - (vecdot(line, q) / vecdot(normal, normal))[..., None] * normal)
    along = cross(foot, epipole)
    depths = -vecdot(cross(foot, mapped), along) / vecdot(along, along)
    area = determinant(p)
    v = vecdot(adjugate(p), depths[..., None, :]) / area[..., None]
    H = unit_norm(base + epipole[..., 0, :, None] * v[..., None, :])
    return H.nan_to_num(0, 0, 0), (area.abs() > LEAST_AREA) & H.isfinite().all(-1).all(-1)


def solve_samples(samples: Tensor, family: Family | None) -> tuple[Tensor, Tensor]:
    """Finite float32 models and their validity for (B, K, 4, 4) samples of x1, y1, x2, y2."""
    samples = samples.double()
    if family is None:
        H, valid = four_point(samples[..., :2], samples[..., 2:])
    else:
        H, valid = _three_point(samples[..., 1:, :], family)
    return H.float(), valid


def solve_damped(matrix: Tensor, right: Tensor, damping: float) -> Tensor:
    """(..., D) solutions of normal equations, without a host read; zero where there is none."""
    damped = matrix + torch.diag_embed(damping * matrix.diagonal(dim1=-2, dim2=-1))
    solution = torch.linalg.solve_ex(damped, right[..., None]).result[..., 0]
    return torch.where(solution.isfinite().all(-1, keepdim=True), solution, 0)


def spring(matrix: Tensor, direction: Tensor) -> Tensor:
    """A term as stiff as (..., 9, 9) normal equations, against steps in a (..., 3, 3) direction."""
    vector = unit_norm(direction).flatten(-2)
    stiffness = matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return stiffness * vector[..., :, None] * vector[..., None, :]


def _moments(H: Tensor, points: Tensor, outer: Tensor, width: Tensor) -> Tensor:
    """(B, K, 7, 9) sums of factor · ppᵀ: four for the normal matrix, three for the gradient.

    The Jacobian is the DLT's two rows at the mapped point, over the depth.
    """
    u, v, inverse = project(H, points)
    du, dv = points[:, 2:3] - u, points[:, 3:4] - v
    once = margins(torch.addcmul(du * du, dv, dv), points, width).mul_(inverse)
    twice, du, dv, u, v = inverse.mul_(once), du.mul_(once), dv.mul_(once), u.neg_(), v.neg_()
    by_u, by_v = twice * u, twice * v
    factors = (twice, by_u, by_v, (by_u * u).addcmul_(by_v, v), du, dv, u.mul_(du).addcmul_(dv, v))
    return torch.stack([factor.double() @ outer for factor in factors], 2)


def refine(
    H: Tensor, points: Tensor, threshold: Tensor, schedule: Schedule, family: Family | None
) -> Tensor:
    """Gauss-Newton on the transfer error, with weights that fall to zero at a shrinking width."""
    p = torch.nn.functional.pad(points[:, :2].double(), (0, 0, 0, 1), value=1.0)
    outer = (p[:, :, None] * p[:, None]).flatten(1, 2).mT
    damping = 8 * torch.finfo(points.dtype).eps
    for width in widths(schedule):
        moments = in_chunks(_moments, H, points, outer, threshold * width)
        matrix, right = normal_matrix_from(moments[:, :, :4]), moments[:, :, 4:, 6:].flatten(-2)
        if family is None:
            step = solve_damped(matrix + spring(matrix, H.double()), right, damping / 100)
        else:
            eye = torch.eye(3, dtype=p.dtype, device=p.device)
            basis = (family.epipole[:, :, None, None] * eye).flatten(1, 2)[:, None]
            v = solve_damped(
                basis.mT @ matrix @ basis, vecdot(basis.mT, right[..., None, :]), damping
            )
            step = vecdot(basis, v[..., None, :])
        H = unit_norm(H + step.unflatten(-1, (3, 3))).to(H.dtype)
    return H
