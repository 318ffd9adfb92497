"""``scoring.support`` as one Triton kernel, which never stores a residual."""

from contextlib import nullcontext

import torch
import triton
import triton.language as tl
from torch import Tensor

MODELS_PER_BLOCK, MATCHES_PER_BLOCK = 16, 64


@triton.jit
def support_kernel(  # type: ignore[no-untyped-def]
    models, points, thresholds, totals, model_count, match_count, pair_stride,
    MODELS: tl.constexpr, MATCHES: tl.constexpr,
):  # fmt: skip
    """One program scores a block of one pair's models against all of its matches."""
    pair = tl.program_id(0).to(tl.int64)
    model = tl.program_id(1) * MODELS + tl.arange(0, MODELS)
    # Lanes past the end repeat the last model, and are not stored.
    h = (models + (pair * model_count + tl.minimum(model, model_count - 1)) * 9)[:, None]
    h0, h1, h2 = tl.load(h), tl.load(h + 1), tl.load(h + 2)
    h3, h4, h5 = tl.load(h + 3), tl.load(h + 4), tl.load(h + 5)
    h6, h7, h8 = tl.load(h + 6), tl.load(h + 7), tl.load(h + 8)
    threshold = tl.load(thresholds + pair)
    limit = threshold * threshold
    total = tl.zeros((MODELS, MATCHES), tl.float32)
    for start in range(0, match_count, MATCHES):
        match = (start + tl.arange(0, MATCHES))[None, :]
        real, column = match < match_count, points + pair * pair_stride + match
        x, y = tl.load(column, real, 0.0), tl.load(column + match_count, real, 0.0)
        inverse = tl.minimum(tl.maximum(1 / (h6 * x + h7 * y + h8), -1e8), 1e8)
        du = (h0 * x + h1 * y + h2) * inverse - tl.load(column + 2 * match_count, real, 0.0)
        dv = (h3 * x + h4 * y + h5) * inverse - tl.load(column + 3 * match_count, real, 0.0)
        margin = limit - du * du - dv * dv
        total += tl.maximum(margin, 0.0) * tl.load(column + 4 * match_count, real, 0.0)
    tl.store(totals + pair * model_count + model, tl.sum(total, 1) / limit, model < model_count)


def fused_support(H: Tensor, points: Tensor, threshold: Tensor) -> Tensor:
    """(B, K) supports of (B, K, 3, 3) models, all in float32."""
    pairs, count = H.shape[:2]
    points, totals = points.contiguous(), H.new_empty(pairs, count)
    # Triton launches on the current device, whichever the tensors are on.
    with torch.cuda.device(H.device) if H.is_cuda else nullcontext():
        support_kernel[pairs, triton.cdiv(count, MODELS_PER_BLOCK)](
            H.contiguous(),
            points,
            threshold.contiguous(),
            totals,
            count,
            points.shape[-1],
            points.stride(0),
            MODELS=MODELS_PER_BLOCK,
            MATCHES=MATCHES_PER_BLOCK,
        )
    return totals
