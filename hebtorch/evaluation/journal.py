"""Per-pair results on disk, appended batch by batch, so that a killed run resumes."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hebtorch.metrics.errors import ERRORS

# Part of every journal's name, so that one of another version is never read.
VERSION = 1
CRASHED, HUNG = 1, 2
RECORD = np.dtype(
    [
        ("case", "<i8"),
        ("image_pair", "<u8"),
        ("H", "<f8", (3, 3)),
        *((name, "<f8") for name in ERRORS),
        ("seconds", "<f8"),
        ("filter_seconds", "<f8"),
        ("matches", "<i4"),
        ("true_inliers", "<i4"),
        ("inliers", "<i4"),
        ("success", "?"),
        ("fault", "u1"),
        # Last, so that a record which a power cut left as zeros does not pass for whole.
        ("seal", "<u2"),
    ]
)
_SEAL = 0xA55A


def fingerprint(*parts: Any) -> str:
    text = json.dumps([VERSION, *parts], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Journal:
    """The records of one configuration, whose fingerprint is ``key``; one file for each rank."""

    folder: Path
    key: str

    def append(self, records: np.ndarray, rank: int = 0) -> None:
        records["seal"] = _SEAL
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / f"{self.key}.{rank}.records").open("ab") as file:
            if torn := file.tell() % RECORD.itemsize:
                file.truncate(file.tell() - torn)
            file.write(records.tobytes())

    def files(self) -> list[Path]:
        return sorted(self.folder.glob(f"{self.key}.*.records"))

    def read(self, cases: np.ndarray) -> np.ndarray:
        """The records that it holds of these cases, once each, in the dataset's order."""
        parts = [
            np.fromfile(path, RECORD, path.stat().st_size // RECORD.itemsize)
            for path in self.files()
        ]
        records = np.concatenate([np.empty(0, RECORD), *parts])
        records = records[(records["seal"] == _SEAL) & np.isin(records["case"], cases)]
        return records[np.unique(records["case"], return_index=True)[1]]

    def missing(self, cases: np.ndarray) -> np.ndarray:
        return np.setdiff1d(cases, self.read(cases)["case"])
