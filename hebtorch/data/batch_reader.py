"""Reading cases for evaluation: first their lengths, so that they can be sorted, then a batch.

A batch is that of `collate`, and has ``true_points`` too: (B, M, 4), the points of each case's true
inliers, padded with NaN, and the list of their ``true_counts``. They are a few per cent of the
rows, and packing them here spares the metrics a pass over all rows. It may lack ``H``, which no
error needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hebtorch.data.batching import collate
from hebtorch.data.cases import Cases, Item
from hebtorch.data.hdf5 import LOCK
from hebtorch.data.heb import HEB
from hebtorch.data.scene_file import LocatedCase
from hebtorch.support import columns


@dataclass(frozen=True)
class BatchReader:
    """For any dataset, by way of its items."""

    data: Cases

    def locate(self, case: int) -> tuple[int, Any]:
        """The case's number of matches, and what `load` needs to know of it."""
        item = self.data[case]
        return len(item["matches"]), item

    def load(self, located: Sequence[Item]) -> dict[str, Any]:
        batch = collate(located)
        points = [item["matches"][item["inliers"]][:, columns.POINTS].numpy() for item in located]
        return batch | _truth(points)


@dataclass(frozen=True)
class SceneBatchReader(BatchReader):
    """Reads each table straight into its place in the batch, in under half the time."""

    data: HEB

    def locate(self, case: int) -> tuple[int, LocatedCase]:
        number, name = self.data.place_of(case)
        with LOCK:
            located = self.data.open_scene(number).locate(name)
        return located.length, located

    def load(self, located: Sequence[Any]) -> dict[str, Any]:
        lengths = np.array([case.length for case in located])
        matches = np.empty((len(located), lengths.max(), columns.WITH_SNN), np.float32)
        inliers = np.zeros(matches.shape[:2], bool)
        points = []
        for case, rows, flags in zip(located, matches, inliers, strict=True):
            table = case.table()
            rows[: case.length], rows[case.length :] = table[:, : columns.INLIER], 0
            np.greater(table[:, columns.INLIER], 0, out=flags[: case.length])
            points.append(rows.take(flags.nonzero()[0], 0)[:, columns.POINTS])
        arrays = {
            "matches": matches,
            "inliers": inliers,
            "mask": np.arange(matches.shape[1]) < lengths[:, None],
            **_stacked(located, ("pose", "K1", "K2", "scale"), np.float64),
            **_stacked(located, ("size1", "size2"), np.float32),
        }
        names = ("scene", "name", "image1", "image2")
        return {
            **{key: torch.from_numpy(array) for key, array in arrays.items()},
            **{key: [getattr(case, key) for case in located] for key in names},
            **_truth(points),
        }


def batch_reader(data: Cases) -> BatchReader:
    return SceneBatchReader(data) if type(data) is HEB and not data.transform else BatchReader(data)


def _stacked(
    cases: Sequence[LocatedCase], keys: Sequence[str], dtype: type
) -> dict[str, np.ndarray]:
    return {key: np.array([getattr(case, key) for case in cases], dtype) for key in keys}


def _truth(points: list[np.ndarray]) -> dict[str, Any]:
    padded = np.full((len(points), max(map(len, points)), columns.WITH_POINTS), np.nan)
    for rows, found in zip(padded, points, strict=True):
        rows[: len(found)] = found
    return {"true_points": torch.from_numpy(padded), "true_counts": list(map(len, points))}
