"""Moving batches to a device, and times and results back, without making it wait for the host."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebtorch.evaluation.batches import Loaded


def on_device(batch: dict[str, Any], device: torch.device) -> dict[str, Any]:
    return {
        key: value.to(device, non_blocking=True) if isinstance(value, Tensor) else value
        for key, value in batch.items()
    }


def uploaded(batches: Iterable[Loaded], device: torch.device) -> Iterator[Loaded]:
    """On a GPU, a stream of its own copies each batch while the one before is being computed."""
    if device.type != "cuda":
        yield from batches
        return
    copying, computing = torch.cuda.Stream(device), torch.cuda.current_stream(device)
    for records, pinned in batches:
        with torch.cuda.stream(copying):
            batch = on_device(pinned, device)
        computing.wait_stream(copying)
        for value in batch.values():
            if isinstance(value, Tensor):
                value.record_stream(computing)  # Its memory must outlast the work queued there.
        yield Loaded(records, batch)


class Moment:
    """Now; on a GPU, the time at which the work queued so far will have ended."""

    def __init__(self, device: torch.device) -> None:
        self._clock = time.perf_counter()
        self._event = None
        if device.type == "cuda":
            self._event = torch.cuda.Event(enable_timing=True, blocking=True)
            self._event.record(torch.cuda.current_stream(device))

    def wait(self) -> None:
        if self._event is not None:
            self._event.synchronize()

    def since(self, earlier: "Moment") -> float:
        """Seconds. On a GPU, only once this moment has passed."""
        if self._event is None or earlier._event is None:
            return self._clock - earlier._clock
        return earlier._event.elapsed_time(self._event) / 1000


class Download:
    """Some dictionaries of tensors on their way to the host, as one float64 copy."""

    def __init__(self, parts: list[dict[str, Tensor]]) -> None:
        self._shapes = [{name: value.shape for name, value in part.items()} for part in parts]
        joined = torch.cat([value.double().flatten() for part in parts for value in part.values()])
        self._values = joined.to("cpu", non_blocking=True)
        self._arrival = Moment(joined.device)

    def result(self) -> list[dict[str, np.ndarray]]:
        """Waits for the copy."""
        self._arrival.wait()
        ends = np.cumsum([shape.numel() for part in self._shapes for shape in part.values()])
        pieces = iter(np.split(self._values.numpy(), ends))
        return [
            {name: next(pieces).reshape(shape) for name, shape in part.items()}
            for part in self._shapes
        ]
