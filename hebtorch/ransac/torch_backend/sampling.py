"""Drawing minimal samples. All pairs share the random numbers, so none feels its batch."""

import torch
from torch import Tensor

from hebtorch.ransac.constants import DRIFT, LEAST_COSINE, MOST_ZOOM
from hebtorch.ransac.torch_backend.points import TURN_IMAGINARY, TURN_REAL, WEIGHT


class Dice:
    """Seeded numbers made on the CPU, so that every device draws the same samples."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.generator = torch.Generator().manual_seed(seed % 2**63)
        self.device = device

    def roll(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device="cpu").to(self.device)

    def split(self) -> "Dice":
        """Dice for a stage whose length depends on the batch, which must not shift later ones."""
        seed = torch.randint(2**62, (), generator=self.generator, device="cpu")
        return Dice(int(seed), self.device)


def draw(flags: Tensor, rolls: Tensor, leading: Tensor | None = None) -> Tensor:
    """(B, T, S, 4) different indices among each of (B, T, N) flags, from (T, S, 4) rolls.

    ``leading`` (B, T, S) confines a sample to that many of the first. Draws beyond the number of
    flags are meaningless, but in range.
    """
    running = flags.cumsum(-1, dtype=torch.int32)
    count = running[..., -1:] if leading is None else leading
    left = (count[..., None] - torch.arange(4, device=flags.device)).clamp(min=0)
    picks = (rolls * left).int()
    # Each draw skips the places of the earlier ones.
    for earlier in (2, 1, 0):
        picks[..., earlier + 1 :] += picks[..., earlier + 1 :] >= picks[..., earlier, None]
    indices = torch.searchsorted(running, picks.flatten(2), right=True)
    return indices.clamp(max=flags.shape[-1] - 1).view(picks.shape)


def take(points: Tensor, indices: Tensor) -> Tensor:
    """The columns of a point set at (B, ...) indices, as (B, ..., rows)."""
    flat = indices.flatten(1)[:, None].expand(-1, points.shape[1], -1)
    return points.gather(2, flat).mT.unflatten(1, indices.shape[1:])


def flag_neighbours(points: Tensor, anchors: Tensor, reach: Tensor) -> Tensor:
    """(B, T, N): near each anchor in both images, and moving, turning and zooming as it does."""
    own = take(points, anchors)[..., None]
    dx, dy, du, dv = (points[:, axis, None] - own[:, :, axis] for axis in range(4))
    re, im = own[:, :, TURN_REAL], own[:, :, TURN_IMAGINARY]
    its_re, its_im = points[:, TURN_REAL, None], points[:, TURN_IMAGINARY, None]
    zoom, its_zoom = re * re + im * im, its_re * its_re + its_im * its_im
    distance1, distance2 = dx * dx + dy * dy, du * du + dv * dv
    drift = (re * dx - im * dy - du).square() + (im * dx + re * dy - dv).square()
    aligned = its_re * re + its_im * im
    alike = (
        (drift < DRIFT**2 * distance2)
        & (aligned * aligned.abs() > LEAST_COSINE**2 * zoom * its_zoom)
        & (its_zoom < MOST_ZOOM**2 * zoom)
        & (zoom < MOST_ZOOM**2 * its_zoom)
    )
    near = (distance1 + distance2 < 2 * reach[:, None] ** 2) & (distance2 > 0)
    return near & (alike | (zoom == 0)) & (points[:, WEIGHT, None] > 0)
