"""A picture of two matched photos: the inliers, and one photo laid over the other."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch
from scipy.ndimage import map_coordinates

from hebtorch.features.photos import resizing_map, shrink_to

_DRAWN_PIXELS = 1_000_000
_MOST_LINES = 40


def draw_match(
    photos: Sequence[np.ndarray], names: Sequence[str], H: np.ndarray, inliers: np.ndarray
) -> Figure:
    """Draw two grey (H, W) photos, H from the first to the second, and (N, 4) inliers, N > 0."""
    small = [shrink_to(photo, _DRAWN_PIXELS) for photo in photos]
    sizes = [(photo.shape[1], photo.shape[0]) for photo in photos]
    aspects = [float(np.clip(width / height, 0.3, 3)) for width, height in (*sizes, sizes[1])]
    figure = Figure(figsize=(16, 15.6 / sum(aspects) + 0.7), layout="constrained")
    panels = figure.subplots(1, 3, width_ratios=aspects)

    points = inliers[np.argsort(inliers[:, 1])].reshape(-1, 2, 2)
    colours = colormaps["turbo"](np.linspace(0.1, 0.9, len(points)))
    for side, (width, height) in enumerate(sizes):
        extent = (-0.5, width - 0.5, height - 0.5, -0.5)
        panels[side].imshow(small[side], cmap="gray", vmin=0, vmax=255, extent=extent)
        panels[side].scatter(*points[:, side].T, s=7, c=colours, lw=0)
        panels[side].set_title(names[side], parse_math=False)
    for row in np.unique(np.linspace(0, len(points) - 1, _MOST_LINES).astype(int)):
        ends = (*points[row], panels[0].transData, panels[1].transData)
        figure.add_artist(ConnectionPatch(*ends, color=colours[row], lw=0.6, in_layout=False))

    first, second = (
        resizing_map(size, (photo.shape[1], photo.shape[0]))
        for size, photo in zip(sizes, small, strict=True)
    )
    # At this sign, the points on the plane's visible side of the horizon have a positive depth.
    facing = H * np.sign(np.median(points[:, 0] @ H[2, :2] + H[2, 2]))
    panels[2].imshow(_overlay(small[0], small[1], second @ facing @ np.linalg.inv(first)))
    panels[2].set_title("first (magenta) over second (green)")
    for axes in panels:
        axes.set_axis_off()
    figure.suptitle(f"{len(points):,} inliers")
    return figure


def _overlay(first: np.ndarray, second: np.ndarray, H: np.ndarray) -> np.ndarray:
    """RGB in the second photo's frame: grey where the two agree, dimmed outside the first."""
    y, x = np.indices(second.shape)
    source = np.tensordot(np.linalg.inv(H), [x, y, np.ones_like(x)], 1)
    rows_columns = source[1::-1] / np.maximum(source[2], 1e-12)
    warped = map_coordinates(first / 255, rows_columns, order=1, cval=np.nan)
    covered = np.isfinite(warped) & (source[2] > 0)
    green = second / 255
    magenta = green.copy()
    if covered.any():
        # Equal exposure, so that colour means misalignment.
        ours, theirs = warped[covered], green[covered]
        magenta[covered] = (ours - ours.mean()) * theirs.std() / (ours.std() or 1) + theirs.mean()
    return np.dstack([magenta, green, magenta]).clip(0, 1) * np.where(covered, 1, 0.45)[..., None]
