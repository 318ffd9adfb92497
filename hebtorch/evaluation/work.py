"""The one evaluation loop: file → batch → filter scores → estimator → errors → journal.

Reading, computing and writing overlap as far as the times that are reported allow. On a GPU, worker
processes read ahead, a stream uploads, and a thread collects and writes one batch while the next is
computed. On a CPU, nothing may run beside a timed call; between two of them, a thread judges and
writes one batch while the next is read.
"""

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader

from hebtorch.data.cases import Cases
from hebtorch.estimators.record import Method
from hebtorch.estimators.workers import Workers
from hebtorch.evaluation.batches import Batches, Loaded
from hebtorch.evaluation.filtering import PRECOMPUTED, Filtering
from hebtorch.evaluation.hardware import Hardware
from hebtorch.evaluation.journal import Journal
from hebtorch.evaluation.runner import (
    Answer,
    Batch,
    Runner,
    Seconds,
    Stopwatch,
    judge_scores,
    rows_of,
)
from hebtorch.evaluation.transfers import Download, uploaded
from hebtorch.filters.familiarity import warn_if_unfamiliar
from hebtorch.filters.interface import score_batch
from hebtorch.support.progress import progress


@dataclass(frozen=True)
class Task:
    """``cases`` are sorted."""

    method: Method
    journal: Journal
    cases: np.ndarray

    def rows_among(self, cases: np.ndarray) -> list[int]:
        places = self.cases.searchsorted(cases).clip(max=len(self.cases) - 1)
        return np.flatnonzero(self.cases[places] == cases).tolist()


class _Run(NamedTuple):
    """A task's answer for its ``rows`` of a batch."""

    journal: Journal
    runner: Runner
    rows: list[int]
    answer: Answer


@dataclass
class _Round:
    """All the answers for one batch, on their way to the journals."""

    batch: Batch
    filter_seconds: Seconds
    runs: list[_Run]
    rank: int

    @torch.no_grad()
    def judge(self) -> None:
        """Queue the errors, and one download of them all."""
        judged = [run.runner.judge(run.answer) for run in self.runs]
        self._download = Download([judge_scores(self.batch), *judged])

    def save(self) -> None:
        of_scores, *judged = self._download.result()
        for (journal, runner, rows, answer), fields in zip(self.runs, judged, strict=True):
            if runner.method.estimator.uses_scores:
                fields |= {name: column[rows] for name, column in of_scores.items()}
                answer.records["filter_seconds"] = self.filter_seconds()
            if answer.seconds is not None:
                answer.records["seconds"] = answer.seconds() / len(rows)
            for name, column in fields.items():
                answer.records[name] = column
            journal.append(answer.records, self.rank)

    def judge_and_save(self) -> None:
        self.judge()
        self.save()


@dataclass(frozen=True)
class Work:
    """Picklable. Cases of different ``groups`` never share a batch."""

    data: Cases
    hardware: Hardware
    filtering: Filtering | None
    tasks: list[Task]
    groups: list[np.ndarray]
    label: str
    unaided: bool

    def share(self, rank: int, count: int) -> "Work":
        groups = [np.array_split(group, count)[rank] for group in self.groups]
        return replace(self, groups=groups, label=f"{self.label} (device 1 of {count})")

    @torch.no_grad()
    def run(self, device: torch.device, workers: Workers, rank: int = 0) -> None:
        threads, on_gpu = self.hardware.threads, device.type == "cuda"
        with ExitStack() as stack:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            # Only timed calls get more: idle OpenMP threads spin on the cores that those need.
            torch.set_num_threads(1)
            if on_gpu:
                stack.enter_context(torch.cuda.device(device))
            total = sum(map(len, self.groups))
            advance = None if rank else stack.enter_context(progress(self.label, total))
            helper = stack.enter_context(_Helper(is_parallel=on_gpu or threads > 1))
            runners = [Runner(t.method, device, workers, threads, self.unaided) for t in self.tasks]
            scorer = None
            if self.filtering:
                score = functools.partial(score_batch, self.filtering.network.to(device))
                scorer = Stopwatch(score, device, threads)
                if not rank:
                    sample = self.data[0]["matches"][None]
                    warn_if_unfamiliar(self.filtering.network, sample, sample[..., 0].isfinite())
            for loaded in uploaded(self._batches(on_gpu), device):
                answered = self._answer(loaded, scorer, runners, rank, helper)
                if on_gpu:
                    answered.judge()
                helper.start(answered.save if on_gpu else answered.judge_and_save)
                if advance:
                    advance(len(loaded.records))
            helper.wait()

    def _batches(self, on_gpu: bool) -> Iterable[Loaded]:
        batches = Batches(self.data, self.groups, self.hardware.batch_size)
        if not on_gpu:
            return batches
        readers = self.hardware.workers
        return DataLoader(batches, None, num_workers=readers, collate_fn=_as_it_is, pin_memory=True)

    def _answer(
        self,
        loaded: Loaded,
        scorer: Stopwatch | None,
        runners: list[Runner],
        rank: int,
        helper: "_Helper",
    ) -> _Round:
        """The timed calls of one batch."""
        records, batch = loaded.records, loaded.batch | {"scores": None}
        runs = []

        def answer(uses_scores: bool) -> None:
            for task, runner in zip(self.tasks, runners, strict=True):
                rows = task.rows_among(records["case"])
                if rows and task.method.estimator.uses_scores == uses_scores:
                    found = runner.answer(records[rows], rows_of(batch, rows))
                    runs.append(_Run(task.journal, runner, rows, found))

        answer(uses_scores=False)  # These take one thread, which leaves the helper its core.
        if loaded.batch["mask"].is_cpu:
            helper.wait()
        batch["scores"], seconds = scorer(batch) if scorer else (None, lambda: 0.0)
        answer(uses_scores=True)
        is_stored = self.filtering is not None and self.filtering.name == PRECOMPUTED
        return _Round(batch, lambda: np.nan if is_stored else seconds() / len(records), runs, rank)


def _as_it_is(loaded: Any) -> Any:
    return loaded


class _Helper(ThreadPoolExecutor):
    """Runs one job at a time beside its caller, or in its place unless ``is_parallel``."""

    def __init__(self, is_parallel: bool) -> None:
        super().__init__(1)
        self._is_parallel = is_parallel
        self._running: Future[None] | None = None

    def start(self, job: Callable[[], None]) -> None:
        self.wait()
        if self._is_parallel:
            self._running = self.submit(job)
        else:
            job()

    def wait(self) -> None:
        if self._running is not None:
            self._running.result()
