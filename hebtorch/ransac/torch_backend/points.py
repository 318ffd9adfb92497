"""Point sets: (B, rows, N) normalised matches, best first. Padding is all zeros."""

from typing import NamedTuple

import torch
from torch import Tensor

from hebtorch.ransac.constants import Recipe
from hebtorch.support import columns

# The rows after x1, y1, x2, y2. TURN is the keypoints' similarity as a complex number, or zero.
WEIGHT, TURN_REAL, TURN_IMAGINARY = 4, 5, 6


class Frame(NamedTuple):
    """Normalised = (pixels − centre) · scale, both (B, 4) over x1, y1, x2, y2."""

    centre: Tensor
    scale: Tensor

    def place(self, table: Tensor) -> Tensor:
        """(B, N, C) pixels to (B, 4, N)."""
        points = table[..., columns.POINTS].mT.contiguous()
        return (points - self.centre[..., None]) * self.scale[..., None]


class Ranked(NamedTuple):
    """A batch's matches at the sizes that the stages work on."""

    order: Tensor  # (B, N) rows of the table
    search: Tensor  # the only one with turns
    judges: Tensor
    everything: Tensor
    precise: Tensor  # everything in float64, with large keypoints trusted less


def frame_of(table: Tensor, kept: Tensor) -> Frame:
    share = (kept.double() / kept.sum(1, keepdim=True).clamp(min=1))[:, None]
    points = table[..., columns.POINTS].mT.contiguous()
    centre = (points * share).sum(2)
    deviation = ((points - centre[..., None]).abs() * share).sum(2)
    spread = deviation.unflatten(1, (2, 2)).mean(2).clamp(min=1e-9)
    return Frame(centre, 1 / spread[:, :, None].expand(-1, -1, 2).flatten(1))


def places(like: Tensor) -> Tensor:
    """0, 1, … along the last dimension."""
    return torch.arange(like.shape[-1], device=like.device)


def flagged_first(flags: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, N) order that brings the flagged to the front, and their (B, 1) count."""
    return (~flags).byte().argsort(stable=True), flags.sum(1, keepdim=True)


def among(points: Tensor, flags: Tensor) -> Tensor:
    """The flagged of a point set, as a narrower one."""
    order, count = flagged_first(flags)
    order = order[:, : max(1, int(count.max()))]
    chosen = points.gather(2, order[:, None].expand(-1, points.shape[1], -1))
    return chosen * (places(order) < count)[:, None]


def _shared_weights(points: Tensor, real: Tensor) -> Tensor:
    """Matches that end in one point share one unit; else squeezing the image into it would win."""
    u, v = points[:, 2:4].view(torch.int32).long().unbind(1)
    keys = torch.where(real, u * 2**32 + (v & 0xFFFFFFFF), -1)
    ordered, order = keys.sort()
    group = (ordered != ordered.roll(1, 1)).cumsum(1) % keys.shape[1]
    sizes = torch.zeros_like(keys).scatter_add_(1, group, torch.ones_like(keys))
    return real / keys.scatter(1, order, sizes.gather(1, group))


def _best(points: Tensor, count: Tensor, size: int) -> Tensor:
    """The best ``size`` points; spaced out where they would be only the tip of a large set.

    The width is fixed, because sums round by their length and a pair must not feel its batch.
    """
    index = torch.arange(size, device=points.device) * (count // (4 * size)).clamp(min=1)
    inside = index.clamp(max=points.shape[-1] - 1)[:, None].expand(-1, points.shape[1], -1)
    return points.gather(2, inside) * (index < count)[:, None]


def _turns(table: Tensor, frame: Frame) -> Tensor:
    zoom = table[..., columns.SIZE2] / table[..., columns.SIZE1]
    zoom = zoom * (frame.scale[:, 2:3] / frame.scale[:, :1])
    angle = torch.deg2rad(table[..., columns.ANGLE2] - table[..., columns.ANGLE1])
    known = (zoom > 1e-3) & (zoom < 1e3) & angle.isfinite()
    return torch.where(
        known[:, None], torch.stack([angle.cos(), angle.sin()], 1) * zoom[:, None], 0
    )


def arrange(
    table: Tensor,
    order: Tensor,
    count: Tensor,
    frame: Frame,
    half_weight_rank: float,
    recipe: Recipe,
) -> Ranked:
    """The point sets of the first ``count`` (B, 1) rows of ``order``, from a (B, N, 9) table."""
    order = order[:, : max(1, int(count.max()))]
    table = table.gather(1, order[..., None].expand(-1, -1, table.shape[-1]))
    real = places(order) < count
    exact = frame.place(table) * real[:, None]
    points = exact.float()
    weights = _shared_weights(points, real)[:, None] / (1 + places(order) / half_weight_rank)
    area = (table[..., columns.SIZE1] * table[..., columns.SIZE2]).nan_to_num(0).clamp(min=0)
    precise = torch.cat([exact, weights / (1 + recipe.size_weight * area[:, None])], 1)
    everything = torch.cat([points, weights], 1)
    turns = _turns(table, frame).float() * recipe.shapes
    search = _best(torch.cat([everything, turns], 1), count, recipe.search_size)
    return Ranked(order, search, _best(everything, count, recipe.judge_size), everything, precise)
