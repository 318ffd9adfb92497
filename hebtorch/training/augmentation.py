"""Random changes to a collated batch, on its device. Labels stay true throughout."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hebtorch.filters.interface import marked_unknown
from hebtorch.geometry.epipolar import on_epipolar_lines
from hebtorch.geometry.linear import similarity
from hebtorch.geometry.mapping import adjugate, homogeneous, transfer, unit_norm
from hebtorch.support import columns
from hebtorch.support.errors import InputError

Batch = Mapping[str, Any]
_COLUMNS_OF_IMAGE = {
    1: (columns.POINT1, columns.ANGLE1, columns.SIZE1),
    2: (columns.POINT2, columns.ANGLE2, columns.SIZE2),
}
# Of the pairs, for each kind of hardening, so that easy pairs stay well represented.
_UNTOUCHED_SHARE = 0.2
# A case of the benchmark has at least so many.
_LEAST_INLIERS = 10
_CORRECT_PX = 4.0
_TOGETHER_SHARE = 0.5


@dataclass(frozen=True)
class Augmentation:
    """Hardens and subsamples the matches, swaps the images and warps each. Zero is off.

    Args:
        max_matches: Keep a random subset of at most so many matches of a pair; null keeps all.
        swap: Probability of exchanging the two images.
        mirror: Probability of mirroring both images.
        rotation: Largest turn of an image, in degrees.
        scale: Largest change of an image's size, in octaves.
        stretch: Largest change of an image's aspect ratio, in octaves.
        perspective: Largest relative change of depth from an image's centre to its edge.
        thinning: Largest share of a pair's correct matches that is dropped. Ten inliers stay.
        ratio_power: Wrong matches' SNN ratios are raised to powers from 1 to at most 1 plus this,
            which makes them look better, as repeated structure does.
        blanking: Probability of making a pair's angles unknown, and likewise its sizes and its
            ratios. In half of the pairs, the three go together.
    """

    max_matches: int | None = 2000
    swap: float = 0.5
    mirror: float = 0.5
    rotation: float = 10.0
    scale: float = 0.3
    stretch: float = 0.1
    perspective: float = 0.05
    thinning: float = 0.0
    ratio_power: float = 0.0
    blanking: float = 0.0

    def __post_init__(self) -> None:
        limits = {"swap": 1, "mirror": 1, "rotation": 180, "scale": 4, "perspective": 0.4}
        limits |= {"stretch": 2, "thinning": 1, "ratio_power": 10, "blanking": 1}
        for name, limit in limits.items():
            if not 0 <= (value := getattr(self, name)) <= limit:
                raise InputError(f"The augmentation's {name} is {value}. Give 0 to {limit}.")
        if self.max_matches is not None and self.max_matches < 4:
            raise InputError(f"max_matches is {self.max_matches}. Give at least 4, or null.")

    def __call__(self, batch: Batch, seed: int) -> dict[str, Any]:
        """A new batch; equal seeds give equal ones."""
        uniform = _uniform_draws(batch["mask"], seed)
        # Hardening or a warp would make a constant column look informative.
        known = marked_unknown(batch["matches"], batch["mask"])[0].mT.isfinite()
        if self.blanking:
            known &= self._spared_columns(uniform)[:, None]
        matches = batch["matches"].masked_fill(~known & batch["mask"][..., None], math.nan)
        batch = self._hardened({**batch, "matches": matches}, uniform)
        mask = batch["mask"]
        if self.max_matches is not None and self.max_matches < mask.shape[1]:
            batch = take_rows(batch, (uniform(mask.shape[1]) + mask).topk(self.max_matches).indices)
        batch = swap_images(batch, uniform() < self.swap)
        if self.mirror or self.rotation or self.scale or self.stretch or self.perspective:
            mirrored = uniform() < self.mirror
            for image in (1, 2):
                warp = self._random_warp(batch[f"size{image}"].double(), mirrored, uniform)
                batch = warp_image(batch, image, warp)
        return batch

    def harden(self, batch: Batch, seed: int) -> dict[str, Any]:
        """The thinning and the corruption of the ratios alone."""
        return self._hardened(batch, _uniform_draws(batch["mask"], seed))

    def _hardened(self, batch: Batch, uniform: Callable[..., Tensor]) -> dict[str, Any]:
        if not (self.thinning or self.ratio_power):
            return dict(batch)
        correct, length = correct_matches(batch), batch["mask"].shape[1]
        strengths = ((uniform(2) - _UNTOUCHED_SHARE) / (1 - _UNTOUCHED_SHARE)).relu()
        powers = 1 + self.ratio_power * strengths[:, :1] * uniform(length) * ~correct
        matches = batch["matches"].clone()
        matches[..., columns.SNN] **= powers.to(matches.dtype)
        dropped = self.thinning * strengths[:, 1:]
        return thin({**batch, "matches": matches}, correct, dropped, uniform(length))

    def _spared_columns(self, uniform: Callable[..., Tensor]) -> Tensor:
        """(B, 9): those that blanking leaves."""
        draws = uniform(3)
        draws = torch.where(uniform(1) < _TOGETHER_SHARE, draws[:, :1], draws)
        angles, sizes, ratios = (draws >= self.blanking).unbind(1)
        points = [torch.ones_like(angles)] * columns.WITH_POINTS
        return torch.stack([*points, angles, angles, sizes, sizes, ratios], 1)

    def _random_warp(
        self, size: Tensor, mirrored: Tensor, uniform: Callable[..., Tensor]
    ) -> Tensor:
        """(B, 3, 3) about the image's centre."""
        turn, zoom, stretch, tilt_x, tilt_y = (2 * uniform(5) - 1).unbind(-1)
        turn, zoom = turn * math.radians(self.rotation), 2 ** (zoom * self.scale)
        stretch = 2 ** (stretch * self.stretch / 2)
        wide, tall = zoom * stretch * (1 - 2 * mirrored.double()), zoom / stretch
        tilt_x, tilt_y = (torch.stack([tilt_x, tilt_y]) * 2 * self.perspective / size.T).unbind()
        zero, one = torch.zeros_like(turn), torch.ones_like(turn)
        entries = [
            *(wide * turn.cos(), -tall * turn.sin(), zero),
            *(wide * turn.sin(), tall * turn.cos(), zero),
            *(tilt_x, tilt_y, one),
        ]
        return torch.stack(entries, -1).unflatten(-1, (3, 3)) @ similarity(one, size / 2)


def _uniform_draws(mask: Tensor, seed: int) -> Callable[..., Tensor]:
    """A function from a shape to float64 draws of that shape for each pair, on their device."""
    generator = None if mask.is_meta else torch.Generator(mask.device).manual_seed(seed % 2**63)

    def uniform(*shape: int) -> Tensor:
        size = (len(mask), *shape)
        return torch.rand(size, generator=generator, device=mask.device, dtype=torch.float64)

    return uniform


def correct_matches(batch: Batch) -> Tensor:
    """(B, N): the inliers, and the matches on their true epipolar lines where there is a pose."""
    pose, K1, K2 = batch["pose"], batch["K1"], batch["K2"]
    rigid = on_epipolar_lines(batch["matches"], pose, K1, K2, _CORRECT_PX)
    return batch["mask"] & (batch["inliers"] | rigid)


def thin(batch: Batch, correct: Tensor, share: Tensor, draws: Tensor) -> dict[str, Any]:
    """Mask the (B, N) correct rows whose uniform draw is below their pair's (B, 1) share."""
    inliers = batch["inliers"]
    luckiest = (draws + inliers).topk(min(_LEAST_INLIERS, draws.shape[1])).indices
    spared = torch.zeros_like(inliers).scatter(1, luckiest, True) & inliers
    mask = batch["mask"] & (spared | ~correct | (draws >= share))
    matches = torch.where(mask[..., None], batch["matches"], 0)
    return {**batch, "matches": matches, "mask": mask, "inliers": inliers & mask}


def take_rows(batch: Batch, rows: Tensor) -> dict[str, Any]:
    """The batch with only the (B, K) given rows of each pair."""
    taken = {key: batch[key].gather(1, rows) for key in ("mask", "inliers")}
    return {**batch, **taken, "matches": batch["matches"].take_along_dim(rows[..., None], 1)}


def swap_images(batch: Batch, chosen: Tensor) -> dict[str, Any]:
    """Exchange the images of the (B,) chosen pairs. Ratios and names stay as they were."""
    x1, y1, x2, y2, angle1, angle2, diameter1, diameter2, ratio = batch["matches"].unbind(-1)
    rotation, translation = batch["pose"].split(3, -1)
    swapped = {
        "matches": torch.stack([x2, y2, x1, y1, angle2, angle1, diameter2, diameter1, ratio], -1),
        "H": unit_norm(adjugate(batch["H"])),
        "pose": torch.cat([rotation.mT, -rotation.mT @ translation], -1),
        **{
            f"{key}{image}": batch[f"{key}{3 - image}"] for key in ("K", "size") for image in (1, 2)
        },
    }
    for key, value in swapped.items():
        swapped[key] = torch.where(chosen.view(-1, *[1] * (value.ndim - 1)), value, batch[key])
    return {**batch, **swapped}


def warp_image(batch: Batch, image: int, warp: Tensor) -> dict[str, Any]:
    """Map image 1 or 2 by (B, 3, 3) float64, onto a canvas that just holds it.

    Angles turn as image gradients do, and sizes follow the local change of area. The intrinsics
    absorb the warp, so the pose stays; they are then no longer triangular.
    """
    size = batch[f"size{image}"]
    corners = torch.stack([size * 0, size, size * torch.eye(2, device=size.device)[0]], 1)
    corners = transfer(warp, torch.cat([corners, size[:, None] - corners[:, 2:]], 1))
    low, high = corners.aminmax(dim=1)
    warp = similarity(torch.ones_like(low[:, 0]), low) @ warp

    point, angle, diameter = _COLUMNS_OF_IMAGE[image]
    table = batch["matches"].to(torch.float64, copy=True)
    mapped = homogeneous(table[..., point]) @ warp.mT
    moved = mapped[..., :2] / mapped[..., 2:]
    jacobian = warp[:, None, :2, :2] - moved[..., None] * warp[:, None, 2:, :2]
    a, b, c, d = (jacobian.flatten(-2) / mapped[..., 2:]).unbind(-1)
    area = a * d - b * c
    cos, sin = table[..., angle].deg2rad().cos(), table[..., angle].deg2rad().sin()
    turned = torch.atan2((a * sin - b * cos) / area, (d * cos - c * sin) / area)
    table[..., point], table[..., angle] = moved, turned.rad2deg() % 360
    table[..., diameter] *= area.abs().sqrt()
    return {
        **batch,
        "matches": torch.where(batch["mask"][..., None], table, 0).to(batch["matches"].dtype),
        "H": unit_norm(batch["H"] @ adjugate(warp) if image == 1 else warp @ batch["H"]),
        f"K{image}": warp @ batch[f"K{image}"],
        f"size{image}": (high - low).to(size.dtype),
    }
