"""A benchmark's saved results, and the leaderboard that follows from them."""

import functools
import json
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hebtorch.benchmark.statistics import bootstrap
from hebtorch.support.errors import InputError
from hebtorch.support.files import atomic_path, check_version, read_text, write_json
from hebtorch.support.formatting import is_known

VERSION = 1
METRICS = {"pose_maa": "Pose mAA", "reprojection_maa": "Reprojection mAA"}


@dataclass(frozen=True)
class Estimate:
    """A figure with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Standing:
    """A row of the leaderboard, at the method's largest iteration limit.

    Attributes:
        row: The method as saved, with one of ``points`` for each iteration limit.
        hits: (N, 2), what each case adds to the two ``METRICS``, as a mean over seeds.
        maa, difference: By metric; the latter is paired, against the recipe's first method.
    """

    row: dict[str, Any]
    hits: np.ndarray
    maa: dict[str, Estimate]
    difference: dict[str, Estimate]

    @property
    def label(self) -> str:
        return self.row["label"]

    @property
    def final(self) -> dict[str, Any]:
        return self.row["points"][-1]

    @property
    def is_oracle(self) -> bool:
        return self.row["estimator"] == "oracle"

    @property
    def faults(self) -> int:
        """Crashes and time-outs, over the whole sweep."""
        total = sum(point["crashes"] + point["timeouts"] for point in self.row["points"])
        return round(total * self.row["seeds"])

    def curve(self, key: str) -> np.ndarray:
        return np.array([point[key] for point in self.row["points"]], float)

    def times(self, with_filter: bool) -> np.ndarray:
        """Milliseconds a pair; NaN where the homographies or the scores were computed elsewhere."""
        return self.curve("ms_per_pair") + (self.curve("filter_ms_per_pair") if with_filter else 0)


@dataclass(frozen=True)
class Saved:
    """``results.json`` and ``results.npz``."""

    summary: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def write(self, folder: Path) -> None:
        with atomic_path(folder / "results.npz") as partial:
            np.savez_compressed(partial, allow_pickle=False, **self.arrays)
        write_json(folder / "results.json", {"version": VERSION, **self.summary})

    @classmethod
    def read(cls, folder: Path) -> "Saved":
        try:
            summary = json.loads(read_text(folder / "results.json"))
            with np.load(folder / "results.npz") as file:
                arrays = dict(file)
            version = summary["version"]
        except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{folder} holds no whole benchmark results ({error}). Run it with --config first."
            ) from error
        check_version(version, VERSION, folder / "results.json")
        return cls(summary, arrays)

    @property
    def reference(self) -> str:
        return self.summary["rows"][0]["label"]

    @property
    def title(self) -> str:
        data = self.summary["data"]
        share = "" if data["cases"] == data["of"] else f" of {data['of']:,}"
        name = (
            data["name"]
            if data["name"] == "synthetic"
            else data["name"][:1].upper() + data["name"][1:]
        )
        return f"{name} {data['split']}, {data['cases']:,}{share} cases"

    @functools.cached_property
    def metrics(self) -> dict[str, str]:
        """Those of ``METRICS`` that the data allows. The first one ranks."""
        point = self.summary["rows"][0]["points"][-1]
        return {key: name for key, name in METRICS.items() if is_known(point[key])} or METRICS

    @functools.cached_property
    def standings(self) -> list[Standing]:
        """Best first, with the oracle on top."""
        hits = self.arrays["hits"].astype(float)
        columns = hits.transpose(1, 0, 2).reshape(hits.shape[1], -1)
        resampled = bootstrap(columns, self.arrays["scene"], self.arrays["image_pair"])
        resampled = resampled.reshape(-1, len(hits), len(METRICS))
        rows = self.summary["rows"]
        values = np.array([[row["points"][-1][key] for key in METRICS] for row in rows], float)
        standings = [
            Standing(
                row,
                hits[number],
                _estimates(values[number], resampled[:, number]),
                _estimates(values[number] - values[0], resampled[:, number] - resampled[:, 0]),
            )
            for number, row in enumerate(rows)
        ]
        ranking = next(iter(self.metrics))
        return sorted(standings, key=lambda s: -math.inf if s.is_oracle else -s.maa[ranking].value)

    @property
    def ranked(self) -> list[Standing]:
        return self.standings[1:]


def _estimates(values: np.ndarray, resampled: np.ndarray) -> dict[str, Estimate]:
    bounds = np.percentile(resampled, [2.5, 97.5], axis=0)
    parts = np.column_stack([values, *bounds]).tolist()
    return {key: Estimate(*part) for key, part in zip(METRICS, parts, strict=True)}
