"""One method on one batch: its timed call, and the records that follow from it."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebtorch.estimators.calls import PairByPair, estimator_of
from hebtorch.estimators.given import StoredHomographies, oracle
from hebtorch.estimators.methods import ORACLE, STORED, Method
from hebtorch.estimators.plug_in import passing
from hebtorch.estimators.workers import Workers
from hebtorch.evaluation.hardware import timed
from hebtorch.evaluation.journal import CRASHED, HUNG, RECORD
from hebtorch.metrics import pair_errors
from hebtorch.ransac import Result

_WARM_UP_PAIRS = 2


def rows_of(batch: dict[str, Any], rows: Sequence[int]) -> dict[str, Any]:
    if len(rows) >= len(batch["mask"]):
        return batch

    def part(value: Any) -> Any:
        return (
            value[list(rows)] if isinstance(value, Tensor) else value and [value[r] for r in rows]
        )

    return {key: part(value) for key, value in batch.items()}


def blank_records(cases: list[int], batch: dict[str, Any], filter_seconds: float) -> np.ndarray:
    records = np.zeros(len(cases), RECORD)
    records["case"] = cases
    for row, (scene, *images) in enumerate(
        zip(batch["scene"], batch["image1"], batch["image2"], strict=True)
    ):
        digest = hashlib.sha256(ascii((scene, sorted(images))).encode()).digest()
        records["image_pair"][row] = int.from_bytes(digest[:8])
    records["matches"] = batch["mask"].sum(-1).cpu()
    records["true_inliers"] = batch["inliers"].sum(-1).cpu()
    records["filter_seconds"] = filter_seconds / len(cases)
    return records


class Stopwatch:
    """Times a function of a batch, after one call that pays for compiling and loading."""

    def __init__(
        self, function: Callable[[dict[str, Any]], Any], device: torch.device, threads: int
    ) -> None:
        self.function, self.device, self.threads = function, device, threads
        self.is_warm = False

    def __call__(self, batch: dict[str, Any]) -> tuple[Any, float]:
        torch.set_num_threads(self.threads)
        if not self.is_warm:
            # A GPU also needs its memory pool grown to a whole batch.
            on_gpu = self.device.type == "cuda"
            self.function(batch if on_gpu else rows_of(batch, range(_WARM_UP_PAIRS)))
            self.is_warm = True
        answer = timed(self.device, self.function, batch)
        torch.set_num_threads(1)
        return answer


class Runner:
    """Fills a batch's records for one method."""

    def __init__(
        self,
        method: Method,
        device: torch.device,
        workers: Workers,
        stopwatch: Callable[..., Stopwatch],
    ) -> None:
        self.method, self.has_warned = method, False
        self.estimator: Any = None
        if method.estimator == ORACLE:
            self.stopwatch = stopwatch(oracle, threads=1)
        elif method.estimator == STORED:
            self.stopwatch = stopwatch(StoredHomographies(**method.options), threads=1)
        else:
            self.estimator = estimator_of(method, device, workers if workers.count else None)
            self.stopwatch = stopwatch(self._estimate)

    def _estimate(self, batch: dict[str, Any]) -> Result:
        """An estimator never sees labels, poses or names."""
        keys = "matches", "mask", "scores", "size1", "size2"
        return self.estimator(*(batch[key] for key in keys))

    def fill(self, records: np.ndarray, batch: dict[str, Any]) -> np.ndarray:
        if isinstance(self.estimator, PairByPair):
            result = self._estimate(batch)
            records["seconds"] = self.estimator.seconds
            self._note_faults(records, batch)
        else:
            result, seconds = self.stopwatch(batch)
            is_stored = self.method.estimator == STORED
            records["seconds"] = np.nan if is_stored else seconds / len(records)
        for name, error in pair_errors(result.H, result.success, batch).items():
            records[name] = error.cpu()
        records["H"] = result.H.cpu()
        records["success"] = result.success.cpu()
        records["inliers"] = self._counted(result, batch).sum(-1).cpu()
        return records

    def _counted(self, result: Result, batch: dict[str, Any]) -> Tensor:
        """As in the official tables, inliers are counted among the matches that pass the cuts."""
        kept = passing(batch["matches"], batch["mask"], batch["scores"], self.method.options)
        return result.inliers & kept & result.success[:, None]

    def _note_faults(self, records: np.ndarray, batch: dict[str, Any]) -> None:
        for row, fault in self.estimator.faults.items():
            records["fault"][row] = HUNG if fault.hung else CRASHED
            if not self.has_warned:
                self.has_warned = True
                warnings.warn(
                    f"{self.method.estimator} failed on {batch['scene'][row]}/{batch['name'][row]} "
                    f"({fault.reason}). Such pairs count as misses, and the run goes on.",
                    stacklevel=1,
                )
