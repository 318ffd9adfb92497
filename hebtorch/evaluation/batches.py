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
    """Yields each case of ``groups`` once, as (case numbers, collated batch), also under workers.

    A batch holds cases of one group only, so that an earlier batch can be formed again.
    """

    def __init__(self, data: Cases, groups: list[np.ndarray], size: int) -> None:
        self.data, self.groups, self.size = data, groups, size

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        number, count = (worker.id, worker.num_workers) if worker else (0, 1)
        if len(self.groups) == 1:
            yield from self._of(np.array_split(self.groups[0], count)[number])
        else:
            for group in self.groups[number::count]:
                yield from self._of(group)

    def _of(self, share: np.ndarray) -> Iterator[Batch]:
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
