"""One method on one batch: its timed call, and the records that follow from it."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebtorch.estimators.pair_by_pair import PairByPair
from hebtorch.estimators.record import Inputs, Method
from hebtorch.estimators.workers import Fault, Workers
from hebtorch.evaluation.hardware import timed
from hebtorch.evaluation.journal import CRASHED, HUNG, RECORD
from hebtorch.metrics import pair_errors
from hebtorch.metrics.precision_recall import ranking_quality
from hebtorch.ransac import Result
from hebtorch.ransac.head import Head, passing

_WARM_UP_PAIRS = 2


def rows_of(batch: dict[str, Any], rows: Sequence[int]) -> dict[str, Any]:
    if len(rows) >= len(batch["mask"]):
        return batch

    def part(value: Any) -> Any:
        return (
            value[list(rows)] if isinstance(value, Tensor) else value and [value[r] for r in rows]
        )

    return {key: part(value) for key, value in batch.items()}


def blank_records(
    cases: list[int], batch: dict[str, Any], scores: Tensor | None, filter_seconds: float
) -> np.ndarray:
    records = np.zeros(len(cases), RECORD)
    records["case"], records["batch"] = cases, cases[0]
    for row, (scene, *images) in enumerate(
        zip(batch["scene"], batch["image1"], batch["image2"], strict=True)
    ):
        digest = hashlib.sha256(ascii((scene, sorted(images))).encode()).digest()
        records["image_pair"][row] = int.from_bytes(digest[:8])
    records["matches"] = batch["mask"].sum(-1).cpu()
    scored = batch["mask"] if scores is None else Head().keep(scores, batch["mask"])
    records["scored"] = scored.sum(-1).cpu()
    records["true_inliers"] = batch["inliers"].sum(-1).cpu()
    if scores is not None:
        records["ranking"] = ranking_quality(scores, batch["inliers"], batch["mask"]).cpu()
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
        self.method, self.cuts, self.has_warned = method, method.cuts, False
        estimator, options = method.estimator, method.options
        on_cases = estimator.start_on_cases(options)
        guard = workers if workers.count else None
        self.solver: Any = None if on_cases else estimator.start(options, device, guard)
        self.stopwatch = stopwatch(on_cases or self._solve)
        if not estimator.is_threaded:
            self.stopwatch.threads = 1

    def _solve(self, batch: dict[str, Any]) -> Result:
        return self.solver(Inputs(*(batch[key] for key in Inputs._fields)), self.cuts)

    def fill(self, records: np.ndarray, batch: dict[str, Any]) -> np.ndarray:
        estimator = self.method.estimator
        if isinstance(self.solver, PairByPair):
            result = self._solve(batch)
            records["seconds"] = self.solver.seconds
            self._note_faults(self.solver.faults, records, batch)
        else:
            result, seconds = self.stopwatch(batch)
            records["seconds"] = seconds / len(records) if estimator.is_timed else np.nan
        for name, error in pair_errors(result.H, result.success, batch).items():
            records[name] = error.cpu()
        records["H"] = result.H.cpu()
        records["success"] = result.success.cpu()
        kept = batch["mask"]
        if estimator.uses_scores:
            kept = passing(self.cuts, batch["matches"], kept, batch["scores"])
        else:
            records["filter_seconds"] = 0
        records["kept"] = kept.sum(-1).cpu()
        # As in the official tables, inliers are counted among the matches that pass the cuts.
        records["inliers"] = (result.inliers & kept & result.success[:, None]).sum(-1).cpu()
        return records

    def _note_faults(
        self, faults: dict[int, Fault], records: np.ndarray, batch: dict[str, Any]
    ) -> None:
        for row, fault in faults.items():
            records["fault"][row] = HUNG if fault.hung else CRASHED
            if not self.has_warned:
                self.has_warned = True
                warnings.warn(
                    f"{self.method.name} failed on {batch['scene'][row]}/{batch['name'][row]} "
                    f"({fault.reason}). Such pairs count as misses, and the run goes on.",
                    stacklevel=1,
                )
