"""Batches of similar length from cases read in file order, which keeps a cold disk streaming."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch.utils.data import IterableDataset, get_worker_info

from hebtorch.data import collate
from hebtorch.data.cases import Cases, Item

# So that a few huge pairs cannot multiply the memory, a batch is cut short at this many padded
# rows for each pair of the batch size.
_ROWS_PER_PAIR = 8192
# Cases are sorted within pools that hold at most this many, or this many rows (150 MB).
_POOL_CASES, _POOL_ROWS = 1024, 1 << 22

Batch = tuple[list[int], dict[str, Any]]


class Batches(IterableDataset[Batch]):
    """Yields each of ``cases`` once, as (case numbers, collated batch), also under workers."""

    def __init__(self, data: Cases, cases: np.ndarray, size: int) -> None:
        self.data, self.cases, self.size = data, cases, size

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        share = np.array_split(self.cases, worker.num_workers)[worker.id] if worker else self.cases
        pool: dict[int, Item] = {}
        rows = 0
        for case in share.tolist():
            pool[case] = self.data[case]
            rows += len(pool[case]["matches"])
            if len(pool) >= max(_POOL_CASES, self.size) or rows >= _POOL_ROWS:
                yield from self._drain(pool)
                rows = 0
        yield from self._drain(pool)

    def _drain(self, pool: dict[int, Item]) -> Iterator[Batch]:
        longest_first = sorted(pool, key=lambda case: -len(pool[case]["matches"]))
        while longest_first:
            longest = max(len(pool[longest_first[0]]["matches"]), 1)
            count = min(max(self.size * _ROWS_PER_PAIR // longest, 1), self.size)
            cases, longest_first = longest_first[:count], longest_first[count:]
            yield cases, collate([pool.pop(case) for case in cases])
