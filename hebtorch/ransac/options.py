"""The options that all back ends share. Defaults were tuned on Facades train."""

import math
from dataclasses import dataclass

from hebtorch.ransac.head import Cuts
from hebtorch.support.checks import is_number, is_whole, refuse
from hebtorch.support.limits import MAX_ITERATIONS


@dataclass(frozen=True, kw_only=True)
class Options(Cuts):
    """Checked settings of one call; :func:`hebtorch.estimate` describes them."""

    threshold: float = 3.5
    max_iterations: int = 1000
    confidence: float = 0.999
    seed: int = 0
    epipolar: bool = False

    def __post_init__(self) -> None:
        if not (is_number(self.threshold) and 0 < self.threshold < math.inf):
            refuse(self, "threshold", "a positive number of pixels")
        super().__post_init__()
        if not (is_whole(self.max_iterations) and 1 <= self.max_iterations <= MAX_ITERATIONS):
            refuse(self, "max_iterations", f"a whole number from 1 to {MAX_ITERATIONS:,}")
        if not (is_number(self.confidence) and 0 < self.confidence <= 1):
            refuse(self, "confidence", "above 0 and at most 1, where 1 never stops early")
        if not is_whole(self.seed):
            refuse(self, "seed", "a whole number")
