"""What every estimator returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Result:
    """Homographies, batched as the input was: tensors for a tensor, arrays for an array.

    Attributes:
        H: (..., 3, 3) float64, image 1 to image 2, in pixels; NaN for a failure.
        inliers: (..., N) bool over all input rows: the one-way transfer error under ``H`` is at
            most the threshold. All false for a failure.
        success: (...) bool.
    """

    H: Any
    inliers: Any
    success: Any
