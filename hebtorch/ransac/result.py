"""What every estimator returns."""

from dataclasses import dataclass
from typing import Generic

from hebtorch.support.arrays import ArrayT


@dataclass(frozen=True)
class Result(Generic[ArrayT]):
    """Homographies, batched as the input was: tensors for a tensor, arrays for an array.

    Attributes:
        H: (..., 3, 3) float64, image 1 to image 2, in pixels; NaN for a failure.
        inliers: (..., N) bool over all input rows: the one-way transfer error under ``H`` is at
            most the threshold. All false for a failure.
        success: (...) bool.
    """

    H: ArrayT
    inliers: ArrayT
    success: ArrayT
