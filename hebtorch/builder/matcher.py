"""Features and matches of views, cached on disk under their content, so that a build resumes."""

import hashlib
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from hebtorch.builder.photo_folder import PhotoFolder
from hebtorch.builder.views import View
from hebtorch.features.detection import Detector
from hebtorch.features.matching import match_table, mutual_matches
from hebtorch.support.files import atomic_path, cache_folder

# Part of every key: raise it when features or matches come out differently.
_CACHE_VERSION = 1
_VIEWS_IN_MEMORY = 64


class Matcher:
    """``reused`` counts the views and pairs that came from the cache."""

    def __init__(self, photos: PhotoFolder, detector: Detector) -> None:
        self.reused = 0
        self._photos = photos
        self._detector = detector
        self._views: dict[str, tuple[View, str]] = {}
        self._keypoints = lru_cache(_VIEWS_IN_MEMORY)(self._undistorted_keypoints)

    def add(self, view: View) -> None:
        """Detect a view's features, unless they are cached."""
        with self._photos.path(view.photo).open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        detector = self._detector.name, self._detector.max_keypoints
        self._views[view.name] = view, _key(content, view.photo.camera.size, view.framing, detector)
        self.reused += self._features(view.name)[1]

    def match(self, first: View, second: View) -> Tensor:
        """The mutual matches of two added views, undistorted: (N, 9) float32, HEB's columns."""
        names = first.name, second.name

        def compute() -> dict[str, Tensor]:
            device = self._detector.device
            descriptors = (self._features(name)[0]["descriptors"].to(device) for name in names)
            indices, ratios = mutual_matches(*descriptors)
            return {"indices": indices.int().cpu(), "ratios": ratios.cpu()}

        found, reused = _cached(_key(*(self._views[name][1] for name in names)), compute)
        self.reused += reused
        keypoints1, keypoints2 = map(self._keypoints, names)
        table = match_table(keypoints1, keypoints2, found["indices"], found["ratios"])
        return table[table.isfinite().all(1)]

    def _features(self, name: str) -> tuple[dict[str, Tensor], bool]:
        view, key = self._views[name]

        def compute() -> dict[str, Tensor]:
            keypoints, descriptors = self._detector(
                view.framing.apply(self._photos.read(view.photo))
            )
            return {"keypoints": keypoints, "descriptors": descriptors.half()}

        return _cached(key, compute)

    def _undistorted_keypoints(self, name: str) -> Tensor:
        keypoints = self._features(name)[0]["keypoints"].numpy().astype(np.float64)
        return torch.from_numpy(self._views[name][0].undistort(keypoints)).float()


def _key(*parts: object) -> str:
    return hashlib.sha256(repr((_CACHE_VERSION, parts)).encode()).hexdigest()[:32]


def _cached(key: str, compute: Callable[[], dict[str, Tensor]]) -> tuple[dict[str, Tensor], bool]:
    """The tensors stored under ``key``, and whether they were; a damaged entry is made again."""
    path = cache_folder() / "build" / key[:2] / f"{key}.safetensors"
    try:
        return load(path.read_bytes()), True
    except (FileNotFoundError, SafetensorError):
        tensors = compute()
    with atomic_path(path) as partial:
        partial.write_bytes(save(tensors))
    return tensors, False
