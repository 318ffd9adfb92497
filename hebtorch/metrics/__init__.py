"""Per-pair errors, and torchmetrics classes over them."""

from typing import TYPE_CHECKING

from hebtorch.metrics.errors import pair_errors
from hebtorch.support.lazy import lazy_exports

if TYPE_CHECKING:
    from hebtorch.metrics.accumulators import HomographyMAA, MeanErrors, MedianErrors

__all__ = ["HomographyMAA", "MeanErrors", "MedianErrors", "pair_errors"]

# torchmetrics takes seconds to import.
__getattr__ = lazy_exports(
    __name__, dict.fromkeys(("HomographyMAA", "MeanErrors", "MedianErrors"), ".accumulators")
)
