"""The options that both back ends share. Defaults were tuned on Facades train."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from hebtorch.support.errors import InputError
from hebtorch.support.limits import MAX_ITERATIONS


@dataclass(frozen=True)
class Options:
    """Checked settings of one call; :func:`hebtorch.estimate` describes them."""

    threshold: float = 3.5
    snn_threshold: float | None = 0.95
    score_threshold: float | None = None
    top_k: int | None = None
    max_iterations: int = 1000
    confidence: float = 0.999
    seed: int = 0
    epipolar: bool = False
    half_weight_rank: float | None = None

    def __post_init__(self) -> None:
        if not (_is_number(self.threshold) and 0 < self.threshold < math.inf):
            self._refuse("threshold", "a positive number of pixels")
        if self.snn_threshold is not None and not (
            _is_number(self.snn_threshold) and self.snn_threshold > 0
        ):
            self._refuse("snn_threshold", "a positive ratio, or None for no cut")
        if self.score_threshold is not None and not _is_number(self.score_threshold):
            self._refuse("score_threshold", "a number, or None for no cut")
        if self.top_k is not None and not (_is_whole(self.top_k) and self.top_k >= 4):
            self._refuse("top_k", "a whole number of at least 4, or None for no cut")
        if not (_is_whole(self.max_iterations) and 1 <= self.max_iterations <= MAX_ITERATIONS):
            self._refuse("max_iterations", f"a whole number from 1 to {MAX_ITERATIONS:,}")
        if not (_is_number(self.confidence) and 0 < self.confidence <= 1):
            self._refuse("confidence", "above 0 and at most 1, where 1 never stops early")
        if self.half_weight_rank is not None and not (
            _is_number(self.half_weight_rank) and self.half_weight_rank >= 1
        ):
            self._refuse("half_weight_rank", "at least 1, or None for equal weights")
        if not _is_whole(self.seed):
            self._refuse("seed", "a whole number")

    def _refuse(self, name: str, wanted: str) -> None:
        raise InputError(f"{name} is {getattr(self, name)!r}, but must be {wanted}.")


def _is_number(value: Any) -> bool:
    # The built-in types come first because the abstract check is slow.
    is_real = isinstance(value, (float, int, Real)) and not isinstance(value, bool)
    return is_real and not math.isnan(value)


def _is_whole(value: Any) -> bool:
    return isinstance(value, (int, Integral)) and not isinstance(value, bool)
