"""Linear fits of many homographies to one cloud, as matrix products."""

import torch
from torch import Tensor, nn

from hebtorch.filters.hebnet.cloud import Cloud

LARGEST_ENTRY = 1e3


def outer(first: Tensor, second: Tensor) -> Tensor:
    """(B, P, N) and (B, Q, N) to (B, P·Q, N)."""
    return (first[:, :, None] * second[:, None]).flatten(1, 2)


def rays(cloud: Cloud) -> tuple[Tensor, Tensor]:
    """The (B, 3, N) homogeneous points of both images; zero for padding."""
    points, real = cloud.points, cloud.real
    return torch.cat([points[:, :2], real], 1), torch.cat([points[:, 2:], real], 1)


def transfer_forms(cloud: Cloud) -> Tensor:
    """(B, 9, 3, N). Times H, they give the two algebraic errors and the depth per pixel."""
    first = rays(cloud)[0]
    forms = first.new_zeros(len(first), 3, 3, 3, first.shape[-1])
    forms[:, 0, :, 0] = forms[:, 1, :, 1] = first
    forms[:, 2, :, :2] = first[:, :, None] * -cloud.points[:, None, 2:]
    forms[:, 2, :, 2] = first / cloud.pixels
    return forms.flatten(1, 2)


def normal_equations(forms: Tensor) -> Tensor:
    """(B, N, 72): each match's part in the first eight rows of the normal matrix of H."""
    across, down, _ = forms.unbind(2)
    return outer(across[:, :8], across).add_(outer(down[:, :8], down)).mT.contiguous()


def solve(equations: Tensor) -> Tensor:
    """(B, K, 72), eight rows of the normal matrix, to (B, K, 9) finite homographies."""
    normal = equations.unflatten(-1, (8, 9))
    H = torch.linalg.solve_ex(normal[..., :8], -normal[..., 8:])[0][..., 0]
    H = H.nan_to_num(0).clamp_(-LARGEST_ENTRY, LARGEST_ENTRY)
    return nn.functional.pad(H, (0, 1), value=1.0)
