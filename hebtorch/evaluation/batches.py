"""Batches of similar length from cases met in file order, which keeps a cold disk streaming."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import IterableDataset, get_worker_info

from hebtorch.data.batch_reader import batch_reader
from hebtorch.data.cases import Cases
from hebtorch.evaluation.journal import blank_records

# So that a few huge pairs cannot multiply the memory, a batch is cut short at this many padded
# rows for each pair of the batch size.
_ROWS_PER_PAIR = 8192
# Cases are sorted within pools that hold at most this many, or this many rows (170 MB).
_POOL_CASES, _POOL_ROWS = 1024, 1 << 22


class _Located(NamedTuple):
    case: int
    length: int
    handle: Any


class Loaded(NamedTuple):
    """A batch, and its journal records with all that is known before any estimator runs."""

    records: np.ndarray
    batch: dict[str, Any]


class Batches(IterableDataset[Loaded]):
    """Yields each case of ``groups`` once, also under workers.

    A batch holds cases of one group only, so that an earlier batch can be formed again.
    """

    def __init__(self, data: Cases, groups: list[np.ndarray], size: int) -> None:
        self.reader, self.groups, self.size = batch_reader(data), groups, size

    def __iter__(self) -> Iterator[Loaded]:
        worker = get_worker_info()
        number, count = (worker.id, worker.num_workers) if worker else (0, 1)
        if len(self.groups) == 1:
            yield from self._of(np.array_split(self.groups[0], count)[number])
        else:
            for group in self.groups[number::count]:
                yield from self._of(group)

    def _of(self, cases: np.ndarray) -> Iterator[Loaded]:
        # One pool drains while the next fills, so that every batch costs the same to get, and the
        # disk has a whole pool's time to fetch what has been located.
        draining: deque[list[_Located]] = deque()
        filling: list[_Located] = []
        rows = 0
        for case in cases.tolist():
            filling.append(_Located(case, *self.reader.locate(case)))
            rows += filling[-1].length
            if draining and len(filling) % self.size == 0:
                yield self._load(draining.popleft())
            if len(filling) >= max(_POOL_CASES, self.size) or rows >= _POOL_ROWS:
                while draining:
                    yield self._load(draining.popleft())
                draining.extend(self._batched(filling))
                filling, rows = [], 0
        draining.extend(self._batched(filling))
        del filling
        while draining:
            yield self._load(draining.popleft())

    def _batched(self, pool: list[_Located]) -> Iterator[list[_Located]]:
        longest_first = sorted(pool, key=lambda located: -located.length)
        while longest_first:
            longest = max(longest_first[0].length, 1)
            count = min(max(self.size * _ROWS_PER_PAIR // longest, 1), self.size)
            yield longest_first[:count]
            longest_first = longest_first[count:]

    def _load(self, members: list[_Located]) -> Loaded:
        batch = self.reader.load([located.handle for located in members])
        return Loaded(blank_records([located.case for located in members], batch), batch)
