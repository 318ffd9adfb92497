"""Features and matches of views, cached on disk under their content, so that a build resumes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hebtorch.builder.feature_cache import Entry, FeatureCache, checksum
from hebtorch.builder.photo_folder import PhotoFolder
from hebtorch.builder.views import View
from hebtorch.features.detection import Detector, Features
from hebtorch.features.matching import match_table, mutual_matches
from hebtorch.support.fingerprint import content_digest, fingerprint

# Part of every key: raise it when features or matches come out differently.
_CACHE_VERSION = 2
_VIEWS_IN_MEMORY = 64


class _Detected(NamedTuple):
    features: Features
    undistorted: Tensor
    # Matches are stored under this, since features that are detected again may differ.
    key: str


class Matcher:
    def __init__(self, photos: PhotoFolder, detector: Detector) -> None:
        self._photos, self._detector, self._cache = photos, detector, FeatureCache()
        self._views: dict[str, tuple[View, str]] = {}
        self._detected = lru_cache(_VIEWS_IN_MEMORY)(self._detect)

    @property
    def reused(self) -> int:
        """The number of views and pairs that came from the cache."""
        return len(self._cache.hits)

    def add(self, view: View) -> None:
        """Detect a view's features, unless they are cached."""
        content = content_digest(self._photos.path(view.photo))
        parts = content, view.photo.camera.size, view.framing, self._detector.identity
        self._views[view.name] = view, fingerprint(_CACHE_VERSION, *parts)
        self._detected(view.name)

    def match(self, first: View, second: View) -> Tensor:
        """The mutual matches of two added views, undistorted: (N, 9) float32, HEB's columns."""
        one, other = self._detected(first.name), self._detected(second.name)

        def compute() -> Entry:
            device = self._detector.device
            descriptors = (side.features.descriptors.to(device) for side in (one, other))
            indices, ratios = mutual_matches(*descriptors)
            return {"indices": indices.int().cpu(), "ratios": ratios.cpu()}

        found = self._cache.get(fingerprint(one.key, other.key), compute)
        table = match_table(one.undistorted, other.undistorted, found["indices"], found["ratios"])
        return table[table.isfinite().all(1)]

    def _detect(self, name: str) -> _Detected:
        view, key = self._views[name]

        def compute() -> Entry:
            found = self._detector(view.framing.apply(self._photos.read(view.photo)))
            return {"keypoints": found.keypoints, "descriptors": found.descriptors.half()}

        entry = self._cache.get(key, compute)
        undistorted = view.undistort(entry["keypoints"].numpy().astype(np.float64))
        key = fingerprint(key, checksum(entry))
        return _Detected(Features(**entry), torch.from_numpy(undistorted).float(), key)
