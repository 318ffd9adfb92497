"""Scoring models against matches: the one step whose cost is pairs × models × matches."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from hebtorch.ransac.torch_backend.points import WEIGHT

Scorer = Callable[[Tensor, Tensor, Tensor], Tensor]

# Residuals held at once: on a CPU, what stays in the cache.
_RESIDUALS_ON_CPU, _RESIDUALS_ELSEWHERE = 2**15, 2**23


def linear(row: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """(B, K, 3) coefficients on (B, 1, N) coordinates. A matrix product might round as TF32."""
    return (row[..., :1] * x).add_(row[..., 2:]).addcmul_(row[..., 1:2], y)


def project(H: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mapped u and v, and the inverse depth, each (B, K, N) and finite for a finite H."""
    x, y = points[:, :1], points[:, 1:2]
    inverse = linear(H[..., 2, :], x, y).reciprocal_().clamp_(-1e8, 1e8)
    return (
        linear(H[..., 0, :], x, y).mul_(inverse),
        linear(H[..., 1, :], x, y).mul_(inverse),
        inverse,
    )


def squared_errors(H: Tensor, points: Tensor) -> Tensor:
    """(B, K, N) for (B, K, 3, 3) models."""
    u, v, _ = project(H, points)
    v.sub_(points[:, 3:4])
    return u.sub_(points[:, 2:3]).square_().addcmul_(v, v)


def margins(squared: Tensor, points: Tensor, threshold: Tensor) -> Tensor:
    """weight · max(0, threshold² − squared), in place; ``threshold`` is (B)."""
    limit = threshold.square().to(squared.dtype)[:, None, None]
    return squared.neg_().add_(limit).clamp_(min=0).mul_(points[:, WEIGHT, None])


def flag_inliers(H: Tensor, points: Tensor, width: Tensor) -> Tensor:
    close = squared_errors(H, points) < width.square()[:, None, None]
    return close & (points[:, WEIGHT, None] > 0)


def support(H: Tensor, points: Tensor, threshold: Tensor) -> Tensor:
    """Σ weight · max(0, 1 − (error / threshold)²), the truncated quadratic: higher is better.

    Takes finite (B, K, 3, 3) models, a point set and (B) thresholds. Returns (B, K).
    """
    return in_chunks(_margin_sums, H, points, threshold) / threshold.square()[:, None]


def _margin_sums(H: Tensor, points: Tensor, threshold: Tensor) -> Tensor:
    return margins(squared_errors(H, points), points, threshold).sum(2)


def in_chunks(
    function: Callable[..., Tensor], models: Tensor, points: Tensor, *rest: Tensor
) -> Tensor:
    """``function(models, points, *rest)``, (B, K, ...), on a few pairs or models at a time."""
    budget = _RESIDUALS_ON_CPU if models.is_cpu else _RESIDUALS_ELSEWHERE
    models_at_once = max(1, budget // points.shape[-1])
    pairs_at_once = max(1, models_at_once // models.shape[1])
    groups = zip(*(part.split(pairs_at_once) for part in (models, points, *rest)), strict=True)
    return torch.cat(
        [
            torch.cat([function(some, *others) for some in group.split(models_at_once, 1)], 1)
            for group, *others in groups
        ]
    )


@functools.cache
def scorer_for(device: torch.device) -> Scorer:
    """The fused kernel on a GPU where it compiles and agrees with :func:`support`, else that."""
    return checked_fused_support(device) if device.type == "cuda" else support


def checked_fused_support(device: torch.device) -> Scorer:
    generator = torch.Generator().manual_seed(0)
    H = (torch.eye(3) + 0.1 * torch.randn(2, 37, 3, 3, generator=generator)).to(device)
    points = torch.rand(2, WEIGHT + 1, 300, generator=generator).to(device)
    threshold = torch.full((2,), 0.3, device=device)
    try:
        from hebtorch.ransac.triton_backend.scoring import fused_support

        fused = fused_support(H, points, threshold)
        if torch.allclose(fused, support(H, points, threshold), rtol=1e-3, atol=1e-3):
            return fused_support
        reason = "its scores are wrong"
    except Exception as error:  # Triton's compilers and drivers share no exception type.
        reason = f"{type(error).__name__}: {str(error).strip()[:200]}"
    warnings.warn(
        f"Triton cannot score on {device} ({reason}). Using torch operations, which are slower.",
        stacklevel=2,
    )
    return support
