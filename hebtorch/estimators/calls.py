"""The one estimator interface: ``estimator(matches, mask, scores, size1, size2) -> Result``.

The arguments are a padded batch: (B, N, C) matches, a (B, N) mask, (B, N) scores or ``None``, and
two (B, 2) image sizes (width, height).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebtorch.estimators.methods import OURS, Method, settle
from hebtorch.estimators.peers.registry import PEERS, Call
from hebtorch.estimators.plug_in import PlugIn, PlugInCall
from hebtorch.estimators.workers import Fault, Job, Workers, attempt
from hebtorch.filters.interface import Head
from hebtorch.ransac import Result, estimate
from hebtorch.support import columns
from hebtorch.support.errors import InputError

Estimator = Callable[..., Result]


def build_estimator(name: str, **options: Any) -> Estimator:
    """An estimator by name or class path, which runs in this process.

    Options that are left out take its tuned values. Naming ``score_threshold`` or ``top_k``, even
    as ``None``, says that it will be given scores, and so turns the default SNN cut off.
    """
    head = Head() if "score_threshold" in options or "top_k" in options else None
    return estimator_of(settle(name, options, head), torch.device("cpu"))


def estimator_of(method: Method, device: torch.device, workers: Workers | None = None) -> Estimator:
    """Peers, and plug-ins on the CPU, run in ``workers`` if there are any."""
    name, options = method.estimator, method.options
    if name in OURS:
        return Hebtorch(method)
    if name in PEERS:
        return PairByPair(Call(name, options), workers)
    if not method.is_plug_in:
        raise InputError(f"The {name} row needs a case's labels. Run it with hebtorch evaluate.")
    if workers is not None and device.type == "cpu":
        return PairByPair(PlugInCall(name, options), workers)
    return PlugIn(name, options, device)


class Hebtorch:
    def __init__(self, method: Method) -> None:
        self.options = {**method.options, "epipolar": method.estimator == "hebtorch_epipolar"}

    def __call__(
        self,
        matches: Any,
        mask: Any = None,
        scores: Any = None,
        size1: Any = None,
        size2: Any = None,
    ) -> Result:
        has_ratios = np.shape(matches)[-1] == columns.WITH_SNN
        options = self.options if has_ratios else self.options | {"snn_threshold": None}
        return estimate(matches, mask, scores, **options)


class PairByPair:
    """Runs a job on each pair of a batch.

    Attributes:
        seconds: (B,) of the last call, as the job itself measured them.
        faults: Those of the last call, by position in the batch.
    """

    def __init__(self, job: Job, workers: Workers | None) -> None:
        self.job, self.workers = job, workers
        self.seconds = np.zeros(0)
        self.faults: dict[int, Fault] = {}
        if workers is None:
            job.prepare()

    def __call__(
        self,
        matches: Any,
        mask: Any = None,
        scores: Any = None,
        size1: Any = None,
        size2: Any = None,
    ) -> Result:
        tables, scores, size1, size2 = map(_array, (matches, scores, size1, size2))
        if tables.ndim != 3 or tables.shape[-1] < columns.WITH_POINTS:
            raise InputError(f"matches has shape {tables.shape}. Give a batch, (B, N, C).")
        real = np.ones(tables.shape[:2], bool) if mask is None else _array(mask).astype(bool)
        tasks = [
            (
                tables[pair, rows],
                None if scores is None else scores[pair, rows],
                *(None if size is None else size[pair] for size in (size1, size2)),
            )
            for pair, rows in enumerate(real)
        ]
        if self.workers is None:
            answers = [attempt(self.job, *task) for task in tasks]
        else:
            answers = self.workers.map(self.job, tasks)

        H, inliers = np.full((len(real), 3, 3), np.nan), np.zeros_like(real)
        self.seconds, self.faults = np.zeros(len(real)), {}
        for pair, answer in enumerate(answers):
            if isinstance(answer, Fault):
                self.faults[pair], self.seconds[pair] = answer, answer.seconds
            else:
                H[pair], inliers[pair, real[pair]], self.seconds[pair] = answer
        parts = H, inliers, np.isfinite(H).all((1, 2))
        if isinstance(matches, Tensor):
            return Result(*(torch.from_numpy(part).to(matches.device) for part in parts))
        return Result(*parts)


def _array(values: Any) -> Any:
    if isinstance(values, Tensor):
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    return None if values is None else np.asarray(values)
