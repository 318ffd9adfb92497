"""Which rows take part, how crowded each is, and the frame that normalises them."""

import torch
from torch import Tensor

from hebtorch.ransac import constants as c
from hebtorch.ransac.stages import ABSENT, ASIDE, CUT, KEPT, SCALE1, SCALE2, Pairs, Screened
from hebtorch.support import columns
from hebtorch.support.limits import MAX_COORDINATE

_NO_CELL = -(2**63)
_HIGH_HALF = -(2**16)


def cell_keys(points: Tensor, cells_per_pixel: float) -> Tensor:
    """A number for the cell that holds each of (..., 2) finite float64 points."""
    u, v = (points * cells_per_pixel).floor().long().unbind(-1)
    return u * c.GOLDEN_LONG + v


def _median(values: Tensor, flags: Tensor) -> Tensor:
    """The lower medians of the flagged (B, N, C) float32 values, cut to the high half of bits."""
    middle = torch.where(flags[..., None], values, torch.nan).nanmedian(1, keepdim=True).values
    return (middle.view(torch.int32) & _HIGH_HALF).view(torch.float32)


def _near_the_median(points: Tensor, kept: Tensor, threshold: float) -> Tensor:
    """(B, N): which of (B, N, 4) float32 pixels are not far from those that are kept."""
    distances = (points - _median(points, kept)).abs_().amax(-1, keepdim=True)
    near = distances <= c.FAR * _median(distances, kept).clamp(min=c.LEAST_USUAL_WIDTH * threshold)
    return near[..., 0] | (kept.sum(1, keepdim=True) < c.FAR_LEAST_MATCHES)


def sort_out(pairs: Pairs[Tensor], threshold: float) -> tuple[Tensor, Tensor]:
    """The (B, N) statuses, and the crowds in image 2."""
    points = pairs.table[..., columns.POINTS].double()
    real = points.abs().sum(-1) < MAX_COORDINATE
    real = real if pairs.mask is None else real & pairs.mask
    kept = real if pairs.kept is None else real & pairs.kept
    points = torch.where(real[..., None], points, 0)

    cells = cell_keys(points.unflatten(-1, (2, 2)), 1 / (c.CROWD_WIDTH * threshold)).mT
    keys = torch.where(real[:, None], kept[:, None].add(cells, alpha=2), _NO_CELL).contiguous()
    ordered = keys.sort().values
    crowds = torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)
    count = kept.sum(1)[:, None, None]
    occupied = (kept[:, None] / crowds.double()).sum(2, keepdim=True).round().long().clamp(min=1)
    largest = torch.maximum(c.PILE_BASE + c.PILE_FACTOR * count // occupied, count // c.PILE_SHARE)
    piled, crowd = (crowds > largest).any(1), crowds[:, 1]
    kept = kept & ~piled

    far = ~_near_the_median(points.float(), kept, threshold)
    status = torch.where(kept, KEPT, CUT).masked_fill(piled | far, ASIDE).masked_fill(~real, ABSENT)
    return status.to(torch.int8), (crowd * real).int()


def screen(pairs: Pairs[Tensor], threshold: float) -> Screened[Tensor]:
    status, crowd = sort_out(pairs, threshold)
    kept = (status == KEPT)[..., None]
    points = torch.where(kept, pairs.table[..., columns.POINTS].double(), 0)
    shares = torch.where(kept, 1 / crowd[..., None].double(), 0)
    shares = shares / shares.sum(1, keepdim=True).clamp(min=1e-300)
    centre = (points * shares).sum(1)
    spread = ((points - centre[:, None]).abs() * shares).sum(1).unflatten(1, (2, 2)).mean(2)
    scales = 1 / (spread + c.LEAST_SPREAD)
    return Screened(status, crowd, torch.cat([centre, scales, threshold * scales[:, 1:]], 1))


def normalised(table: Tensor, frame: Tensor) -> Tensor:
    """(B, N, C) pixels to (B, 4, N) float64."""
    scales = frame[:, SCALE1 : SCALE2 + 1].repeat_interleave(2, 1)
    return (table[..., columns.POINTS].mT - frame[:, :4, None]) * scales[..., None]
