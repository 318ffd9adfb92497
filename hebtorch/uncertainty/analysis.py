"""One pass over a dataset that measures keypoint noise and the precision of its homographies."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from hebtorch.data import collate
from hebtorch.data.cases import Cases, Item, inliers_only
from hebtorch.metrics.errors import pair_errors
from hebtorch.support.errors import InputError
from hebtorch.support.progress import progress
from hebtorch.uncertainty.case_table import COLUMNS, case_table
from hebtorch.uncertainty.keypoint_noise import SIZE_EDGES, Filters, KeypointNoise

# Cases are sorted by inlier count within a pool, so that batches need little padding.
_POOL_CASES, _POOL_ROWS = 8192, 1_000_000
_BATCH_ROWS = 16_384


class Analysis:
    """Accumulates cases. Memory follows the number of cases, never that of correspondences.

    Attributes:
        ids: the (scene, name) of each row of ``table()``.
        dropped: how many cases lack a true H or inliers, or are too far from their pose.
    """

    def __init__(self, filters: Filters) -> None:
        self.filters = filters
        self.scenes: dict[str, KeypointNoise] = {}
        self.ids: list[tuple[str, str]] = []
        self.dropped = 0
        self._tables: list[np.ndarray] = []

    def add(self, items: Iterable[Item]) -> None:
        for scene, of_scene in itertools.groupby(items, key=lambda item: item["scene"]):
            noise = self.scenes.setdefault(scene, KeypointNoise())
            for pool in _pools(map(inliers_only, of_scene)):
                rows: dict[str, np.ndarray] = {}
                for batch in map(collate, _batches(pool)):
                    rows |= self._measure(batch, noise)
                kept = [item["name"] for item in pool if item["name"] in rows]
                self.dropped += len(pool) - len(kept)
                self.ids += [(scene, name) for name in kept]
                self._tables.append(np.array([rows[n] for n in kept]).reshape(-1, len(COLUMNS)))

    def _measure(self, batch: dict[str, Any], noise: KeypointNoise) -> dict[str, np.ndarray]:
        errors = pair_errors(batch["H"], torch.ones(len(batch["H"])), batch)
        angle = torch.fmax(errors["rotation_deg"], errors["translation_deg"])
        too_far = angle > self.filters.max_pose_error_deg
        too_far |= errors["translation_m"] > self.filters.max_pose_error_m
        kept = errors["reprojection_px"].isfinite() & batch["mask"].any(-1) & ~too_far
        if not kept.any():
            return {}
        H, matches, mask = batch["H"][kept], batch["matches"][kept].double(), batch["mask"][kept]
        noise.add(H, matches, mask, self.filters)
        names = itertools.compress(batch["name"], kept.tolist())
        return dict(zip(names, case_table(H, matches, mask).numpy(), strict=True))

    def noise(self) -> KeypointNoise:
        """Of all scenes together."""
        pooled = KeypointNoise()
        for noise in self.scenes.values():
            pooled.merge(noise)
        return pooled

    def table(self) -> dict[str, np.ndarray]:
        return dict(zip(COLUMNS, np.concatenate(self._tables).T, strict=True))

    def summary(self) -> dict[str, Any]:
        noise = self.noise()
        sigmas, counts = noise.sigma_by_size()
        by_size = {"size_edges_px": SIZE_EDGES, "sigma_px": sigmas, "correspondences": counts}
        return {
            "cases": len(self.ids),
            "dropped_cases": self.dropped,
            **noise.summary(),
            "estimation": {name: _describe(column) for name, column in self.table().items()},
            "position_by_size": {name: table.tolist() for name, table in by_size.items()},
            "scenes": {name: of_scene.summary() for name, of_scene in self.scenes.items()},
            "filters": asdict(self.filters),
        }


def analyse(data: Cases, filters: Filters) -> Analysis:
    def items() -> Iterator[Item]:
        for index in range(len(data)):
            yield data[index]
            advance(1)

    analysis = Analysis(filters)
    with progress(f"Measuring {data.label} {data.split}", len(data)) as advance:
        analysis.add(items())
    if not analysis.ids:
        raise InputError(
            f"None of the {len(data):,} cases has inliers and a true homography near its pose. "
            "Run 'hebtorch check', or raise --max_pose_error_deg and --max_pose_error_m."
        )
    return analysis


def _describe(column: np.ndarray) -> dict[str, float]:
    known = column[np.isfinite(column)]
    figures = (known.mean(), np.median(known), known.max()) if len(known) else (math.nan,) * 3
    named = zip(("mean", "median", "max"), map(float, figures), strict=True)
    return {**dict(named), "cases": len(known)}


def _pools(items: Iterable[Item]) -> Iterator[list[Item]]:
    pool: list[Item] = []
    rows = 0
    for item in items:
        pool.append(item)
        rows += item["matches"].shape[0]
        if len(pool) == _POOL_CASES or rows >= _POOL_ROWS:
            yield pool
            pool, rows = [], 0
    if pool:
        yield pool


def _batches(pool: list[Item]) -> Iterator[list[Item]]:
    ordered = sorted(pool, key=lambda item: -item["matches"].shape[0])
    while ordered:
        size = max(_BATCH_ROWS // max(len(ordered[0]["matches"]), 16), 1)
        yield ordered[:size]
        ordered = ordered[size:]
