"""Where a run computes, and how its time is taken there."""

import functools
import os
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from hebtorch.estimators.workers import DEFAULT_TIMEOUT
from hebtorch.support.devices import open_device
from hebtorch.support.errors import InputError


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Hardware:
    """
    Attributes:
        device: Of the filter, our estimator, plug-ins and the metrics. Peers stay on the CPU.
        devices: Processes, one for each device, that share the pairs.
        threads: Of the filter and our estimator, in each of those processes.
        workers: Processes for peers and plug-ins; with none they run unguarded in this one.
        timeout: Seconds that a worker may spend on one pair.
    """

    device: str = "cpu"
    devices: int = 1
    threads: int = 1
    workers: int = 1
    batch_size: int = 64
    timeout: float = DEFAULT_TIMEOUT

    def __post_init__(self) -> None:
        for name in ("devices", "threads", "batch_size", "timeout"):
            if not 0 < getattr(self, name) < 1e9:
                raise InputError(f"{name} is {getattr(self, name)}. Give a positive number.")
        device = open_device(self.device)
        object.__setattr__(self, "device", str(device))
        if device.type == "cuda" and self.devices > 1:
            open_device(f"cuda:{(device.index or 0) + self.devices - 1}")

    @property
    def device_name(self) -> str:
        return processor() if self.device == "cpu" else torch.cuda.get_device_name(self.device)


@functools.cache
def processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.is_file() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def timed(device: torch.device, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function's answer and its seconds; on a GPU, between two CUDA events."""
    if device.type != "cuda":
        started = time.perf_counter()
        answer = function(*arguments)
        return answer, time.perf_counter() - started
    stream = torch.cuda.current_stream(device)
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    start.record(stream)
    answer = function(*arguments)
    end.record(stream)
    end.synchronize()
    return answer, start.elapsed_time(end) / 1000
