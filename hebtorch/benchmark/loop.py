"""The one evaluation loop: file → batch → filter scores → estimator → errors → journal."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from hebtorch import __version__
from hebtorch.benchmark.estimators import PairByPair, estimator_of
from hebtorch.benchmark.filtering import PRECOMPUTED, Filtering, on_device
from hebtorch.benchmark.given import StoredHomographies, oracle
from hebtorch.benchmark.hardware import Hardware, processor, timed
from hebtorch.benchmark.journal import CRASHED, HUNG, RECORD, Journal, fingerprint
from hebtorch.benchmark.methods import ORACLE, STORED, Method, file_stamp
from hebtorch.benchmark.peers.catalogue import PEERS
from hebtorch.benchmark.plug_in import passing
from hebtorch.benchmark.workers import Workers
from hebtorch.data import collate
from hebtorch.data.cases import Cases
from hebtorch.filters.interface import score_batch
from hebtorch.metrics import pair_errors
from hebtorch.ransac import Result
from hebtorch.support.errors import InputError
from hebtorch.support.progress import progress, say

# A batch is cut short at this many padded rows for each pair of the batch size, so that a few
# huge pairs cannot multiply the memory.
_ROWS_PER_PAIR = 8192
# Cases are sorted by length within this many batches: little padding, yet reads stay close.
_BATCHES_PER_POOL = 32
_WARM_UP_PAIRS = 2


class Evaluator:
    """Runs methods on the cases of one dataset, and keeps every result in ``folder``.

    Work that is already there under the same data, settings, code and hardware is not repeated.
    A context manager, which owns the worker processes.
    """

    def __init__(self, data: Cases, hardware: Hardware, folder: Path) -> None:
        self.data, self.hardware, self.folder = data, hardware, folder
        self.workers = Workers(hardware.workers, hardware.timeout)
        self._data_key = fingerprint(
            [(scene.name, scene.scale, _stamps(scene.path)) for scene in data.scenes], len(data)
        )

    def __enter__(self) -> "Evaluator":
        return self

    def __exit__(self, *_: Any) -> None:
        self.workers.__exit__()

    def timing(self, method: Method) -> dict[str, Any]:
        """The conditions that belong beside the method's time."""
        hardware = self.hardware
        if method.estimator in PEERS:
            return _conditions("cpu", processor(), 1, 1, "the library call, after cuts and sorting")
        covers = "the estimator, with its cuts and sorting"
        if method.estimator == ORACLE:
            return self.batched_timing(covers) | {"threads": 1}
        if method.is_plug_in and hardware.workers and hardware.device == "cpu":
            return _conditions("cpu", processor(), 1, 1, covers)
        return self.batched_timing(covers)

    def batched_timing(self, covers: str) -> dict[str, Any]:
        at = self.hardware
        return _conditions(at.device, at.device_name, at.threads, at.batch_size, covers)

    def journal(self, method: Method, filtering: Filtering | None) -> Journal:
        # Times taken under other conditions must not be mixed into one mean.
        scores = filtering and (filtering.description["digest"], self.batched_timing(""))
        identity = method.estimator, method.options, method.origin(), self.timing(method)
        key = fingerprint(__version__, self._data_key, identity, scores, self.hardware.timeout)
        return Journal(self.folder, key)

    def run(
        self, requests: Sequence[tuple[Method, np.ndarray]], filtering: Filtering | None, label: str
    ) -> list[Journal]:
        """Complete each method's journal for its cases. A case is read and filtered only once."""
        journals = [self.journal(method, filtering) for method, _ in requests]
        tasks = [
            _Task(method, journal, journal.missing(cases))
            for (method, cases), journal in zip(requests, journals, strict=True)
        ]
        tasks = [task for task in tasks if len(task.cases)]
        if not tasks:
            say(f"{label}: using the saved results.")
            return journals
        left = functools.reduce(np.union1d, (task.cases for task in tasks))
        total = len(functools.reduce(np.union1d, (cases for _, cases in requests)))
        if len(left) < total:
            say(f"{label}: resuming after {total - len(left):,} of {total:,} pairs.")
        batches = list(_batches(left, self.data.lengths, self.hardware.batch_size))
        work = _Work(self.data, self.hardware, filtering, tasks, batches, label)
        if self.hardware.devices == 1:
            work.run(torch.device(self.hardware.device), self.workers)
        else:
            _spread(work)
        return journals


def _conditions(*values: Any) -> dict[str, Any]:
    keys = "device", "device_name", "threads", "batch_size", "time_covers"
    return dict(zip(keys, values, strict=True))


def _stamps(path: Path) -> list[str]:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [file_stamp(file) for file in files if file.is_file()]


def _batches(cases: np.ndarray, lengths: np.ndarray, size: int) -> Iterator[list[int]]:
    pools = np.arange(len(cases)) // (_BATCHES_PER_POOL * size)
    batch: list[int] = []
    longest = 0
    for case in cases[np.lexsort((lengths[cases], pools))].tolist():
        rows = (len(batch) + 1) * max(longest, lengths[case])
        if batch and (len(batch) == size or rows > size * _ROWS_PER_PAIR):
            yield batch
            batch, longest = [], 0
        batch.append(case)
        longest = max(longest, lengths[case])
    yield batch


@dataclass(frozen=True)
class _Task:
    method: Method
    journal: Journal
    cases: np.ndarray


@dataclass(frozen=True)
class _Work:
    data: Cases
    hardware: Hardware
    filtering: Filtering | None
    tasks: list[_Task]
    batches: list[list[int]]
    label: str

    @torch.no_grad()
    def run(self, device: torch.device, workers: Workers, rank: int = 0) -> None:
        with ExitStack() as stack:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            # Only timed calls get more: idle OpenMP threads spin on the cores that those need.
            torch.set_num_threads(1)
            if device.type == "cuda":
                stack.enter_context(torch.cuda.device(device))
            total = sum(map(len, self.batches))
            advance = None if rank else stack.enter_context(progress(self.label, total))
            stopwatch = functools.partial(_Stopwatch, device=device, threads=self.hardware.threads)
            runners = [_Runner(task.method, device, workers, stopwatch) for task in self.tasks]
            scorer = self.filtering and stopwatch(
                functools.partial(score_batch, self.filtering.network.to(device))
            )
            for cases, loaded in zip(self.batches, self._loader(device), strict=True):
                batch = on_device(loaded, device)
                scores, seconds = scorer(batch) if scorer else (None, 0.0)
                if self.filtering and self.filtering.name == PRECOMPUTED:
                    seconds = np.nan
                blank = _blank_records(cases, batch, seconds)
                for task, runner in zip(self.tasks, runners, strict=True):
                    places = task.cases.searchsorted(cases).clip(max=len(task.cases) - 1)
                    if rows := np.flatnonzero(task.cases[places] == cases).tolist():
                        part = _rows_of(batch | {"scores": scores}, rows)
                        task.journal.append(runner.fill(blank[rows], part), rank)
                if advance:
                    advance(len(cases))

    def _loader(self, device: torch.device) -> DataLoader:
        # On the CPU, reading ahead would take cores from the estimator that is being timed.
        on_gpu = device.type == "cuda"
        return DataLoader(
            self.data,
            batch_sampler=self.batches,
            collate_fn=collate,
            num_workers=self.hardware.workers if on_gpu else 0,
            pin_memory=on_gpu,
        )


def _rows_of(batch: dict[str, Any], rows: Sequence[int]) -> dict[str, Any]:
    if len(rows) >= len(batch["mask"]):
        return batch

    def part(value: Any) -> Any:
        return (
            value[list(rows)] if isinstance(value, Tensor) else value and [value[r] for r in rows]
        )

    return {key: part(value) for key, value in batch.items()}


def _blank_records(cases: list[int], batch: dict[str, Any], filter_seconds: float) -> np.ndarray:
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


class _Stopwatch:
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
            self.function(batch if on_gpu else _rows_of(batch, range(_WARM_UP_PAIRS)))
            self.is_warm = True
        answer = timed(self.device, self.function, batch)
        torch.set_num_threads(1)
        return answer


class _Runner:
    """Fills a batch's records for one method."""

    def __init__(
        self,
        method: Method,
        device: torch.device,
        workers: Workers,
        stopwatch: Callable[..., _Stopwatch],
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


def _spread(work: _Work) -> None:
    """One Lightning process for each device; the journals bring their results together."""
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment

    device, count = torch.device(work.hardware.device), work.hardware.devices
    first = device.index or 0
    fabric = Fabric(
        accelerator=device.type,
        devices=count if device.type == "cpu" else list(range(first, first + count)),
        strategy="ddp_spawn",
        # Under SLURM, Lightning would otherwise wait for processes that srun never started.
        plugins=[LightningEnvironment()],
    )
    try:
        # Bound, because Fabric takes its arguments apart and refuses frozen dataclasses.
        fabric.launch(functools.partial(_run_rank, work=work))
    except torch.multiprocessing.ProcessRaisedException as error:
        _, is_ours, message = str(error).rpartition("errors.InputError: ")
        if is_ours:
            raise InputError(message.strip()) from None
        raise


def _run_rank(fabric: Any, work: _Work) -> None:
    share = work.batches[fabric.global_rank :: fabric.world_size]
    label = f"{work.label} (device 1 of {fabric.world_size})"
    with Workers(work.hardware.workers, work.hardware.timeout) as workers:
        replace(work, batches=share, label=label).run(fabric.device, workers, fabric.global_rank)
