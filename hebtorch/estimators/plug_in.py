"""A user's own estimator, given by class path."""

import functools
import inspect
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebtorch.estimators.peers.registry import CUTS
from hebtorch.filters.interface import Head
from hebtorch.ransac.result import Result
from hebtorch.support import columns
from hebtorch.support.errors import InputError, check_arguments, import_class


def passing(matches: Tensor, mask: Tensor, scores: Tensor | None, options: Mapping) -> Tensor:
    """The (B, N) mask of the rows that pass the cuts among ``options``."""
    has_ratios = matches.shape[-1] > columns.SNN
    ratios = matches[..., columns.SNN] if has_ratios else torch.zeros_like(matches[..., 0])
    if options.get("snn_threshold") is not None:
        mask = mask & ~(ratios >= options["snn_threshold"])
    head = Head(options.get("score_threshold"), options.get("top_k"))
    if head == Head():
        return mask
    # An unknown ratio ranks last.
    return head.keep(-ratios.nan_to_num(2.0) if scores is None else scores, mask)


class PlugIn:
    """Builds the user's class with the options, masks out what the cuts drop, checks the answer."""

    def __init__(self, path: str, options: Mapping[str, Any], device: torch.device) -> None:
        self.path, self.options = path, options
        target = import_class(path, "estimator")
        own = {key: value for key, value in options.items() if key not in CUTS}
        self.estimator: Any
        if inspect.isclass(target):
            try:
                inspect.signature(target).bind(**own)
            except TypeError as error:
                raise InputError(
                    f"Cannot make {path}: {error}. Use --option NAME=VALUE."
                ) from error
            self.estimator = target(**own)
        else:
            self.estimator = functools.partial(target, **own)
        if isinstance(self.estimator, torch.nn.Module):
            self.estimator.to(device).eval()
        if not callable(self.estimator):
            raise InputError(f"{path} needs __call__(self, matches, mask, scores, size1, size2).")
        is_module = isinstance(self.estimator, torch.nn.Module)
        called = self.estimator.forward if is_module else self.estimator
        check_arguments(called, path, "matches", "mask", "scores", "size1", "size2")

    @torch.no_grad()
    def __call__(
        self, matches: Tensor, mask: Tensor, scores: Tensor | None, size1: Tensor, size2: Tensor
    ) -> Result:
        if any(self.options.get(cut) is not None for cut in CUTS):
            mask = passing(matches, mask, scores, self.options)
        # Copies, so that an estimator that works in place cannot alter what it is scored on.
        answer = self.estimator(matches.clone(), mask.clone(), scores, size1, size2)
        try:
            parts = (answer.H, answer.inliers, answer.success)
            H, inliers, success = (torch.as_tensor(part, device=mask.device) for part in parts)
            found = H.shape, inliers.shape, success.shape
        except (AttributeError, TypeError, ValueError, RuntimeError):
            found = None
        if found != ((len(mask), 3, 3), mask.shape, mask.shape[:1]):
            raise InputError(
                f"{self.path} returned {found or type(answer).__name__}. Return a hebtorch.Result "
                "with H (B, 3, 3), inliers (B, N) and success (B,)."
            )
        inliers = inliers.bool()
        success = success.bool() & H.isfinite().all(-1).all(-1) & (inliers.sum(-1) >= 4)
        H = torch.where(success[:, None, None], H.double(), torch.nan)
        return Result(H, inliers & success[:, None], success)


class PlugInCall:
    """A plug-in as a job for ``workers.Workers``: it gets batches of one pair, on the CPU."""

    def __init__(self, path: str, options: Mapping[str, Any]) -> None:
        self.path, self.options = path, options
        self._is_warm = False

    def prepare(self) -> None:
        self._estimator = PlugIn(self.path, self.options, torch.device("cpu"))

    def __call__(
        self, matches: np.ndarray, scores: np.ndarray | None, size1: Any, size2: Any
    ) -> tuple[np.ndarray, np.ndarray, float]:
        parts = matches, np.ones(len(matches), bool), scores, size1, size2
        inputs: Any = [None if part is None else torch.from_numpy(part)[None] for part in parts]
        if not self._is_warm:
            self._is_warm = True
            self._estimator(*inputs)
        start = time.perf_counter()
        result = self._estimator(*inputs)
        return result.H[0].numpy(), result.inliers[0].numpy(), time.perf_counter() - start
