"""The epipolar geometry of a known pose."""

import torch
from torch import Tensor

from hebtorch.geometry.mapping import adjugate, homogeneous
from hebtorch.support import columns


def on_epipolar_lines(
    matches: Tensor, pose: Tensor, K1: Tensor, K2: Tensor, pixels: float
) -> Tensor:
    """(B, N): the (B, N, C) matches whose point in image 2 is within ``pixels`` of its line.

    ``pose`` (B, 3, 4) is [R | t], from camera 1 to camera 2. None is if it is NaN or t is zero.
    """
    rotation, translation = pose.split(3, -1)
    essential = torch.linalg.cross(translation.expand_as(rotation), rotation, dim=-2)
    F = adjugate(K2).mT @ essential @ adjugate(K1)
    points = matches.to(F.dtype)
    lines = homogeneous(points[..., columns.POINT1]) @ F.mT
    misses = (lines * homogeneous(points[..., columns.POINT2])).sum(-1).abs()
    return misses < pixels * lines[..., :2].norm(dim=-1)
