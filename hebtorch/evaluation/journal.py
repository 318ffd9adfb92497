"""Per-pair results on disk, appended batch by batch, so that a killed run resumes."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hebtorch.metrics.errors import ERRORS
from hebtorch.metrics.precision_recall import RECALLS
from hebtorch.metrics.unaided import UNAIDED_ERRORS
from hebtorch.support.files import naming_faults

# Part of every journal's name, so that one of another version is never read.
VERSION = 3
CRASHED, HUNG = 1, 2
RECORD = np.dtype(
    [
        ("case", "<i8"),
        ("batch", "<i8"),  # The first case of the batch that it was computed in.
        ("image_pair", "<u8"),
        ("H", "<f8", (3, 3)),
        *((name, "<f8") for name in (*ERRORS, *UNAIDED_ERRORS)),
        ("seconds", "<f8"),
        ("filter_seconds", "<f8"),
        ("matches", "<i4"),
        ("scored", "<i4"),  # Matches whose score is neither NaN nor −inf.
        ("kept", "<i4"),  # Matches that pass the cuts.
        ("true_inliers", "<i4"),
        ("inliers", "<i4"),
        ("ranking", "<f4", (1 + len(RECALLS),)),  # `ranking_quality` of a filter's scores.
        ("success", "?"),
        ("fault", "u1"),
        # Last, so that a record which a power cut left as zeros does not pass for whole.
        ("seal", "<u2"),
    ]
)
_SEAL = 0xA55A


def blank_records(cases: list[int], batch: dict[str, Any]) -> np.ndarray:
    """With what is known of a batch on the host, before any method has run."""
    records = np.zeros(len(cases), RECORD)
    records["case"], records["batch"] = cases, cases[0]
    records["image_pair"] = list(map(_image_pair, batch["scene"], batch["image1"], batch["image2"]))
    lengths = list(map(np.count_nonzero, np.asarray(batch["mask"])))  # Far faster than a sum.
    records["matches"] = records["scored"] = records["kept"] = lengths
    records["true_inliers"] = batch["true_counts"]
    for name in UNAIDED_ERRORS:
        records[name] = np.nan
    return records


def _image_pair(scene: str, *images: str) -> int:
    return int.from_bytes(hashlib.sha256(ascii((scene, sorted(images))).encode()).digest()[:8])


@dataclass(frozen=True)
class Journal:
    """The records of one configuration, whose fingerprint is ``key``; one file for each rank."""

    folder: Path
    key: str

    def append(self, records: np.ndarray, rank: int = 0) -> None:
        records["seal"] = _SEAL
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{self.key}.{rank}.records"
        with naming_faults(path), path.open("ab") as file:
            if torn := file.tell() % RECORD.itemsize:
                file.truncate(file.tell() - torn)
            file.write(records.tobytes())

    def files(self) -> list[Path]:
        return sorted(self.folder.glob(f"{self.key}.*.records"))

    def clear(self) -> None:
        for path in self.files():
            path.unlink()

    def read(self, cases: np.ndarray | None = None) -> np.ndarray:
        """The records that it holds, or those of these cases: once each, in the dataset's order."""
        parts = [
            np.fromfile(path, RECORD, path.stat().st_size // RECORD.itemsize)
            for path in self.files()
        ]
        records = np.concatenate([np.empty(0, RECORD), *parts])
        wanted = records["seal"] == _SEAL
        rows = np.flatnonzero(wanted if cases is None else wanted & np.isin(records["case"], cases))
        # Of several attempts at a case, one that ended well counts; failing that, the latest.
        rows = rows[np.lexsort((-rows, records["fault"][rows] > 0))]
        return records[rows[np.unique(records["case"][rows], return_index=True)[1]]]

    def finished(self) -> np.ndarray:
        """The records worth keeping: the cause of a crash or a hang may be gone by the next run."""
        records = self.read()
        return records[records["fault"] == 0]

    def missing(self, cases: np.ndarray) -> np.ndarray:
        return np.setdiff1d(cases, self.finished()["case"])
