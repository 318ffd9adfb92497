"""The one evaluation loop: file → batch → filter scores → estimator → errors → journal."""

import functools
import itertools
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from hebtorch.data.cases import Cases
from hebtorch.estimators.record import Method
from hebtorch.estimators.workers import Workers
from hebtorch.evaluation.batches import Batches
from hebtorch.evaluation.filtering import PRECOMPUTED, Filtering, on_device
from hebtorch.evaluation.hardware import Hardware, processor
from hebtorch.evaluation.journal import Journal
from hebtorch.evaluation.runner import Runner, Stopwatch, blank_records, rows_of
from hebtorch.evaluation.saved_work import agree, journal_key, sample_batches
from hebtorch.filters.interface import score_batch
from hebtorch.support.fingerprint import fingerprint, stamp
from hebtorch.support.progress import progress, say


class Evaluator:
    """Runs methods on the cases of one dataset, and keeps every result in ``folder``.

    Work that is already there under the same data, settings, code and hardware is not repeated;
    that of a user's code, only if a sample of it comes out the same again.
    A context manager, which owns the worker processes.
    """

    def __init__(self, data: Cases, hardware: Hardware, folder: Path) -> None:
        self.data, self.hardware, self.folder = data, hardware, folder
        self.workers = Workers(hardware.workers, hardware.timeout)
        self._data_key = fingerprint(
            [(scene.name, scene.scale, stamp(scene.path)) for scene in data.scenes], len(data)
        )
        self._trusted: set[Journal] = set()

    def __enter__(self) -> "Evaluator":
        return self

    def __exit__(self, *_: Any) -> None:
        self.workers.__exit__()

    def timing(self, method: Method) -> dict[str, Any]:
        """The conditions that belong beside the method's time."""
        estimator, device = method.estimator, torch.device(self.hardware.device)
        if estimator.is_pair_by_pair(device, self.hardware.workers > 0):
            return _conditions("cpu", processor(), 1, 1, estimator.pair_time_covers)
        timing = self.batched_timing("the estimator, with its cuts and sorting")
        return timing if estimator.is_threaded else timing | {"threads": 1}

    def batched_timing(self, covers: str) -> dict[str, Any]:
        at = self.hardware
        return _conditions(at.device, at.device_name, at.threads, at.batch_size, covers)

    def journal(self, method: Method, filtering: Filtering | None) -> Journal:
        scores = (
            filtering.description["digest"] if filtering and method.estimator.uses_scores else None
        )
        # Times taken under other conditions must not be mixed into one mean.
        conditions = self.timing(method), scores and self.batched_timing(""), self.hardware.timeout
        return Journal(self.folder, journal_key(method, self._data_key, scores, conditions))

    def run(
        self, requests: Sequence[tuple[Method, np.ndarray]], filtering: Filtering | None, label: str
    ) -> list[Journal]:
        """Complete each method's journal for its cases. A case is read and filtered only once."""
        journals = [self.journal(method, filtering) for method, _ in requests]
        self._check_saved(
            dict(zip(journals, (m for m, _ in requests), strict=True)), filtering, label
        )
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
        work = _Work(self.data, self.hardware, filtering, tasks, [left], label)
        if self.hardware.devices == 1:
            work.run(torch.device(self.hardware.device), self.workers)
        else:
            _spread(work)
        return journals

    def _check_saved(
        self, methods: dict[Journal, Method], filtering: Filtering | None, label: str
    ) -> None:
        """Recompute some batches of what a user's code left, and drop it all if they differ."""
        opaque_scores = filtering is not None and filtering.is_opaque
        saved = {
            journal: journal.finished()
            for journal, method in methods.items()
            if journal not in self._trusted
            and (method.estimator.is_opaque or (opaque_scores and method.estimator.uses_scores))
        }
        self._trusted.update(methods)
        # Methods that ran together are checked together, so that a filter scores each batch once.
        sharing: dict[tuple[int, ...], list[Journal]] = {}
        for journal, records in saved.items():
            for batch in sample_batches(records):
                sharing.setdefault(tuple(batch.tolist()), []).append(journal)
        if not sharing:
            return
        groups = [np.array(cases) for cases in sharing]
        with tempfile.TemporaryDirectory(prefix="hebtorch-") as scratch:
            tasks = {}
            for journal in dict.fromkeys(itertools.chain(*sharing.values())):
                cases = np.sort(np.concatenate(sample_batches(saved[journal])))
                tasks[journal] = _Task(methods[journal], Journal(Path(scratch), journal.key), cases)
            note = f"{label}, checking the saved results"
            work = _Work(self.data, self.hardware, filtering, list(tasks.values()), groups, note)
            work.run(torch.device(self.hardware.device), self.workers)
            stale = [j for j, task in tasks.items() if not agree(saved[j], task.journal.read())]
        for journal in stale:
            journal.clear()
        if stale:
            say(f"{label}: the saved results do not come out again, so they are recomputed.")


def _conditions(*values: Any) -> dict[str, Any]:
    keys = "device", "device_name", "threads", "batch_size", "time_covers"
    return dict(zip(keys, values, strict=True))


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
    groups: list[np.ndarray]  # Cases of different groups never share a batch.
    label: str

    @torch.no_grad()
    def run(self, device: torch.device, workers: Workers, rank: int = 0) -> None:
        with ExitStack() as stack:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            # Only timed calls get more: idle OpenMP threads spin on the cores that those need.
            torch.set_num_threads(1)
            if device.type == "cuda":
                stack.enter_context(torch.cuda.device(device))
            advance = (
                None
                if rank
                else stack.enter_context(progress(self.label, sum(map(len, self.groups))))
            )
            stopwatch = functools.partial(Stopwatch, device=device, threads=self.hardware.threads)
            runners = [Runner(task.method, device, workers, stopwatch) for task in self.tasks]
            scorer = self.filtering and stopwatch(
                functools.partial(score_batch, self.filtering.network.to(device))
            )
            for cases, loaded in self._loader(device):
                batch = on_device(loaded, device)
                scores, seconds = scorer(batch) if scorer else (None, 0.0)
                if self.filtering and self.filtering.name == PRECOMPUTED:
                    seconds = np.nan
                blank = blank_records(cases, batch, scores, seconds)
                for task, runner in zip(self.tasks, runners, strict=True):
                    places = task.cases.searchsorted(cases).clip(max=len(task.cases) - 1)
                    if rows := np.flatnonzero(task.cases[places] == cases).tolist():
                        part = rows_of(batch | {"scores": scores}, rows)
                        task.journal.append(runner.fill(blank[rows], part), rank)
                if advance:
                    advance(len(cases))

    def _loader(self, device: torch.device) -> DataLoader:
        # On the CPU, reading ahead would take cores from the estimator that is being timed.
        on_gpu = device.type == "cuda"
        return DataLoader(
            Batches(self.data, self.groups, self.hardware.batch_size),
            batch_size=None,
            num_workers=self.hardware.workers if on_gpu else 0,
            pin_memory=on_gpu,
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
    # Bound, because Fabric takes its arguments apart and refuses frozen dataclasses.
    fabric.launch(functools.partial(_run_rank, work=work))


def _run_rank(fabric: Any, work: _Work) -> None:
    share = [np.array_split(g, fabric.world_size)[fabric.global_rank] for g in work.groups]
    label = f"{work.label} (device 1 of {fabric.world_size})"
    with Workers(work.hardware.workers, work.hardware.timeout) as workers:
        replace(work, groups=share, label=label).run(fabric.device, workers, fabric.global_rank)
