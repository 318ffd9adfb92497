"""The robust estimator."""

from typing import TYPE_CHECKING

from hebtorch.ransac.api import estimate
from hebtorch.ransac.result import Result
from hebtorch.support.lazy import lazy_exports

if TYPE_CHECKING:
    from hebtorch.ransac.differentiable import DifferentiableRansac

__all__ = ["DifferentiableRansac", "Result", "estimate"]

__getattr__ = lazy_exports(__name__, {"DifferentiableRansac": ".differentiable"})
