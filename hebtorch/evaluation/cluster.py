"""Sharing work among devices: in processes started here, or in those that srun or torchrun started.

Under a launcher, the first process runs the command and owns its output. The others only wait for
their share of each piece of work, so nothing above this module knows of them. No tensor passes
between the processes, so they need Gloo at most, and never NCCL.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import distributed

from hebtorch.estimators.workers import Workers
from hebtorch.evaluation.journal import Journal
from hebtorch.evaluation.work import Work
from hebtorch.support.errors import InputError

if TYPE_CHECKING:
    from lightning.fabric.plugins.environments import ClusterEnvironment

# A process waits this long for the others to start, and this long for them to finish their share.
_STARTING, _WORKING = timedelta(minutes=10), timedelta(days=7)


@dataclass
class _Launch:
    rank: int
    local_rank: int
    count: int
    group: Any
    is_working: bool = False

    def broadcast(self, work: Work | None = None) -> Work | None:
        message = [work]
        distributed.broadcast_object_list(message, 0, self.group)
        return message[0]

    def device(self, work: Work) -> torch.device:
        first = torch.device(work.hardware.device)
        if first.type == "cpu":
            return first
        # SLURM may show each task its own GPU alone.
        return torch.device(
            "cuda", ((first.index or 0) + self.local_rank) % torch.cuda.device_count()
        )


_launch: _Launch | None = None


def run_everywhere(work: Work, workers: Workers) -> None:
    """Complete the work's journals, on all the devices that there are."""
    if _launch is not None:
        _lead(_launch, work, workers)
    elif (count := work.hardware.devices) > 1:
        torch.multiprocessing.spawn(_run_local_share, (work,), count)
    else:
        work.run(torch.device(work.hardware.device), workers)


def _run_local_share(rank: int, work: Work) -> None:
    device = torch.device(work.hardware.device)
    if device.type == "cuda":
        device = torch.device("cuda", (device.index or 0) + rank)
    with Workers(work.hardware.workers, work.hardware.timeout) as workers:
        work.share(rank, work.hardware.devices).run(device, workers, rank)


def launched_processes() -> int | None:
    """How many a launcher started, if this is one of them."""
    return _launch.count if _launch else None


def run_or_serve(command: Callable[[], None]) -> None:
    """Run a command; in all but the first of a launcher's processes, do its shares instead."""
    if (environment := _environment()) is None:
        command()
        return
    with _joined(environment) as launch:
        if launch.rank > 0:
            _serve(launch)
            return
        try:
            command()
        finally:
            if not launch.is_working:
                with suppress(RuntimeError):  # They are gone already.
                    launch.broadcast(None)


def _environment() -> "ClusterEnvironment | None":
    """Lightning's, if a launcher started several processes. Lightning takes seconds to import."""
    by_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
    # The script of an sbatch job sees the job's tasks too, but srun has not started them.
    is_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    by_srun = "SLURM_PROCID" in os.environ and not is_script
    count = os.environ.get("WORLD_SIZE" if by_torchrun else "SLURM_NTASKS", "1")
    if not (by_torchrun or by_srun) or count == "1":
        return None
    from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

    if by_torchrun:
        return TorchElasticEnvironment()
    # Lightning insists on this for training's sake; shares of pairs may lie anywhere.
    os.environ.setdefault("SLURM_NTASKS_PER_NODE", count)
    return SLURMEnvironment(auto_requeue=False) if SLURMEnvironment.detect() else None


@contextmanager
def _joined(environment: "ClusterEnvironment") -> Iterator[_Launch]:
    global _launch
    address, port = environment.main_address, environment.main_port
    os.environ.update(MASTER_ADDR=address, MASTER_PORT=str(port))
    rank, count = environment.global_rank(), environment.world_size()
    try:
        distributed.init_process_group("gloo", rank=rank, world_size=count, timeout=_STARTING)
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"The {count} processes did not meet at {address}:{port} ({cause}). "
            "Run the same command in each, or set MASTER_ADDR and MASTER_PORT to a free place."
        ) from error
    _launch = _Launch(
        rank, environment.local_rank(), count, distributed.new_group(timeout=_WORKING)
    )
    try:
        yield _launch
    finally:
        _launch = None
        distributed.destroy_process_group()


def _lead(launch: _Launch, work: Work, workers: Workers) -> None:
    for task in work.tasks:
        task.journal.folder.mkdir(parents=True, exist_ok=True)
    launch.is_working = True
    with _lost_process():
        launch.broadcast(work)
    work.share(0, launch.count).run(launch.device(work), workers)
    reports: list[Any] = [None] * launch.count
    with _lost_process():
        distributed.gather_object(None, reports, 0, launch.group)
    launch.is_working = False
    for rank, report in enumerate(reports[1:], 1):
        if isinstance(report, str):
            raise InputError(f"In process {rank + 1} of {launch.count}: {report}")
        for task, records in zip(work.tasks, report, strict=True):
            # A node that does not see this folder could not write them itself.
            task.journal.append(records[np.isin(records["case"], task.journal.missing(task.cases))])


def _serve(launch: _Launch) -> None:
    with _lost_process():
        work = launch.broadcast()
    while work is not None:
        report: list[np.ndarray] | str
        try:
            report = _run_share(launch, work.share(launch.rank, launch.count))
        except (InputError, OSError) as error:
            report = str(error)
        with _lost_process():
            distributed.gather_object(report, None, 0, launch.group)
            work = launch.broadcast()


def _run_share(launch: _Launch, work: Work) -> list[np.ndarray]:
    """Its records, for each task. Where the journals' folder is shared, they go there as well."""
    with (
        tempfile.TemporaryDirectory(prefix="hebtorch-") as scratch,
        Workers(work.hardware.workers, work.hardware.timeout) as workers,
    ):
        tasks = [
            task
            if task.journal.folder.is_dir()
            else replace(task, journal=Journal(Path(scratch), task.journal.key))
            for task in work.tasks
        ]
        replace(work, tasks=tasks).run(launch.device(work), workers, launch.rank)
        return [task.journal.read(np.concatenate(work.groups)) for task in tasks]


@contextmanager
def _lost_process() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise InputError(
            "Another process of this job ended early; its own message says why. "
            "Run the command again, and it resumes."
        ) from error
