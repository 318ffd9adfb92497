"""What remains to be computed of some methods, and under which key it is kept."""

import functools
import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hebtorch.data.cases import Cases
from hebtorch.estimators.record import Method
from hebtorch.estimators.workers import Workers
from hebtorch.evaluation.cluster import run_everywhere
from hebtorch.evaluation.filtering import Filtering
from hebtorch.evaluation.hardware import Hardware, processor
from hebtorch.evaluation.journal import Journal
from hebtorch.evaluation.saved_work import agree, journal_key, sample_batches
from hebtorch.evaluation.work import Task, Work
from hebtorch.support.fingerprint import fingerprint, stamp
from hebtorch.support.progress import say


class Evaluator:
    """Runs methods on the cases of one dataset, and keeps every result in ``folder``.

    Work that is already there under the same data, settings, code and hardware is not repeated;
    that of a user's code, only if a sample of it comes out the same again.
    A context manager, which owns the worker processes. ``unaided`` adds the errors of the pose that
    is chosen without the truth.
    """

    def __init__(
        self, data: Cases, hardware: Hardware, folder: Path, unaided: bool = False
    ) -> None:
        self.data, self.hardware, self.folder = data, hardware, folder
        self.unaided = unaided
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
        return Journal(
            self.folder, journal_key(method, self._data_key, scores, conditions, self.unaided)
        )

    def run(
        self, requests: Sequence[tuple[Method, np.ndarray]], filtering: Filtering | None, label: str
    ) -> list[Journal]:
        """Complete each method's journal for its cases. A case is read and filtered only once."""
        journals = [self.journal(method, filtering) for method, _ in requests]
        self._check_saved(
            dict(zip(journals, (m for m, _ in requests), strict=True)), filtering, label
        )
        tasks = [
            Task(method, journal, journal.missing(cases))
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
        work = Work(self.data, self.hardware, filtering, tasks, [left], label, self.unaided)
        run_everywhere(work, self.workers)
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
                tasks[journal] = Task(methods[journal], Journal(Path(scratch), journal.key), cases)
            note = f"{label}, checking the saved results"
            work = Work(
                self.data, self.hardware, filtering, list(tasks.values()), groups, note, False
            )
            work.run(torch.device(self.hardware.device), self.workers)
            stale = [j for j, task in tasks.items() if not agree(saved[j], task.journal.read())]
        for journal in stale:
            journal.clear()
        if stale:
            say(f"{label}: the saved results do not come out again, so they are recomputed.")


def _conditions(*values: Any) -> dict[str, Any]:
    keys = "device", "device_name", "threads", "batch_size", "time_covers"
    return dict(zip(keys, values, strict=True))
