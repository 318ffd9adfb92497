"""Keypoint noise statistics; covariances of homographies, and their comparison."""

from hebtorch.uncertainty.estimation import (
    Fit,
    algebraic_homography,
    homography_covariance,
    ml_homography,
    precision_loss,
    size_weights,
    symmetric_rmse,
)
from hebtorch.uncertainty.propagation import error_ellipses, result_covariance

__all__ = [
    "Fit",
    "algebraic_homography",
    "error_ellipses",
    "homography_covariance",
    "ml_homography",
    "precision_loss",
    "result_covariance",
    "size_weights",
    "symmetric_rmse",
]
