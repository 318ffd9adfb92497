"""A picture of one case: its matches, its true plane, and where an estimate puts that plane."""

import functools
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull, QhullError

from hebtorch.geometry.mapping import transfer
from hebtorch.support import columns
from hebtorch.support.errors import InputError
from hebtorch.support.files import PathLike

_OTHER, _TRUE, _ESTIMATED = "#9aa0a6", "#009e73", "#d55e00"
_PHOTO_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".tif", ".tiff", ".bmp", ".webp")


def draw_case(
    item: Mapping[str, Any],
    H: Any = None,
    inliers: Any = None,
    images: PathLike | None = None,
    title: str | None = None,
) -> Figure:
    """Both images side by side, with the true inliers and their outline.

    Args:
        item: a dataset's item.
        H: an estimate, (3, 3), image 1 to 2. Lines lead from the true inliers in image 2 to where
            it maps them. One that is not finite is a failure and draws nothing.
        inliers: the estimate's (N,) flags.
        images: a folder that holds the photos at any depth. Without it the canvases are blank.
    """
    points = np.asarray(item["matches"], float)[:, columns.POINTS].reshape(-1, 2, 2)
    finite = np.isfinite(points).all((1, 2))
    true = np.asarray(item["inliers"], bool) & finite
    sizes = [np.fmax(np.asarray(item[key], float), 1) for key in ("size1", "size2")]
    aspects = [float(np.clip(width / height, 0.3, 3)) for width, height in sizes]
    figure = Figure(figsize=(11, 10.6 / sum(aspects) + 1.1), layout="constrained")
    panels = figure.subplots(1, 2, width_ratios=aspects)
    outline = _outline(points[true, 0])
    for side, axes in enumerate(panels):
        _draw_canvas(axes, item[f"image{side + 1}"], sizes[side], images, item["scene"])
        others, on_plane = points[finite & ~true, side], points[true, side]
        axes.scatter(*others.T, s=3, c=_OTHER, lw=0, label=f"other matches ({len(others):,})")
        axes.scatter(*on_plane.T, s=14, c=_TRUE, lw=0, label=f"true inliers ({len(on_plane):,})")
        if inliers is not None:
            chosen = points[np.asarray(inliers, bool)[: len(points)], side]
            label = f"estimate's inliers ({len(chosen):,})"
            axes.scatter(*chosen.T, s=34, fc="none", ec=_ESTIMATED, lw=0.7, label=label)
    panels[0].plot(*outline.T, c=_TRUE, lw=1.2)
    panels[1].plot(*_mapped(item["H"], outline).T, c=_TRUE, lw=1.2, label="outline by the true H")
    if H is not None and np.isfinite(np.asarray(H, float)).all():
        style = {"c": _ESTIMATED, "lw": 1.2, "ls": "--"}
        panels[1].plot(*_mapped(H, outline).T, label="outline by the estimate", **style)
        errors = np.stack([points[true, 1], _mapped(H, points[true, 0])], 1)
        panels[1].add_collection(LineCollection(list(errors), colors=_ESTIMATED, lw=0.6))
    handles, labels = panels[1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    figure.suptitle(title or f"{item['scene']}: {item['name']}", parse_math=False)
    return figure


def _mapped(H: Any, points: np.ndarray) -> np.ndarray:
    return transfer(torch.as_tensor(H).double().cpu(), torch.from_numpy(points)).numpy()


def _outline(points: np.ndarray) -> np.ndarray:
    """The closed convex hull, or nothing if the points span no area."""
    try:
        corners = ConvexHull(points).vertices
    except (QhullError, ValueError):
        return np.empty((0, 2))
    return points[[*corners, corners[0]]]


def _draw_canvas(
    axes: Axes, image: str, size: np.ndarray, folder: PathLike | None, scene: str
) -> None:
    frame = (-0.5, size[0] - 0.5, size[1] - 0.5, -0.5)
    if folder is not None and (path := _find_photo(Path(folder).expanduser(), image, scene)):
        from hebtorch.features.photos import read_photo

        # COLMAP, and so the keypoints, ignore the EXIF rotation.
        photo = read_photo(path, upright=False)
        axes.imshow(photo, cmap="gray", vmin=0, vmax=255, alpha=0.6, extent=frame)
    axes.set(xlim=frame[:2], ylim=frame[2:], aspect="equal", xticks=[], yticks=[])
    axes.set_title(f"{image} ({size[0]:.0f}×{size[1]:.0f})", fontsize=9, parse_math=False)


@functools.lru_cache(maxsize=2)
def _photos_in(folder: Path) -> list[Path]:
    files = (Path(place, name) for place, _, names in os.walk(folder) for name in names)
    return sorted(file for file in files if file.suffix.casefold() in _PHOTO_SUFFIXES)


def _find_photo(folder: Path, image: str, scene: str) -> Path | None:
    """Matched against the folder's listing, so that a name cannot lead out of the folder."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that holds the photos.")
    ending = f"/{image}".casefold()
    found = [
        path
        for path in _photos_in(folder)
        if any(form.as_posix().casefold().endswith(ending) for form in (path, path.with_suffix("")))
    ]
    if not found:
        warnings.warn(f"No photo {image!r} in {folder}; its canvas stays blank.", stacklevel=2)
    return min(found, key=lambda path: scene not in path.parts, default=None)
