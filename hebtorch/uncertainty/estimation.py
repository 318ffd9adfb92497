"""Homographies with covariances, and ways to compare them.

Points are (..., N, 2) in pixels; ``mask`` (..., N) marks the rows to use, and rows that are not
finite are left out. ``weights`` (..., N, 2) are the inverse variances, in px⁻², of the keypoints in
images 1 and 2; by default all coordinates have a standard deviation of one pixel. A covariance is
(..., 9, 9) and of rank eight: that of H's entries, row by row, with H at Frobenius norm one.
Results are float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hebtorch.geometry.likelihood import Linearisation, Observations, maximise_likelihood
from hebtorch.geometry.linear import dlt
from hebtorch.geometry.mapping import squared_symmetric_error, unit_norm
from hebtorch.support.errors import InputError, choose

_COVARIANCES = {
    "ml": Linearisation.covariance,
    "algebraic": Linearisation.algebraic_covariance,
    "unweighted": Linearisation.unweighted_covariance,
}


class Fit(NamedTuple):
    """A homography and its precision. All is NaN where ``valid`` (...) is false.

    Attributes:
        H: (..., 3, 3), image 1 to 2, at unit norm.
        covariance: (..., 9, 9), if the weights are the true inverse variances.
        variance_factor: (...), σ₀² = Ω / (2N − 8); NaN for four matches. Times ``covariance``, it
            gives the covariance that the residuals support.
    """

    H: Tensor
    covariance: Tensor
    variance_factor: Tensor
    valid: Tensor


class Loss(NamedTuple):
    """Ratios of standard deviations, (...): their quadratic mean, and the largest."""

    mean: Tensor
    maximum: Tensor


def _observe(
    points1: Tensor, points2: Tensor, mask: Tensor | None, weights: Tensor | None
) -> Observations:
    shape = points1.shape
    if len(shape) < 2 or shape[-1] != 2 or points2.shape != shape:
        raise InputError(
            f"The points are {tuple(shape)} and {tuple(points2.shape)}. Give both as (..., N, 2)."
        )
    for name, given, wanted in (("mask", mask, shape[:-1]), ("weights", weights, shape)):
        if given is not None and given.shape != wanted:
            raise InputError(f"{name} has shape {tuple(given.shape)}. Give {tuple(wanted)}.")
    return Observations.of(points1, points2, mask, weights)


def algebraic_start(seen: Observations) -> Tensor:
    """The normalised DLT in conditioned coordinates; NaN where there is none."""
    H, valid = dlt(seen.points1, seen.points2, seen.used)
    return torch.where(valid[..., None, None], H, torch.nan)


def variance_factor(state: Linearisation) -> Tensor:
    redundancy = state.seen.redundancy
    return torch.where(redundancy > 0, state.cost() / redundancy, torch.nan)


def _fit(state: Linearisation, covariance: Tensor) -> Fit:
    covariance = state.seen.covariance_in_pixels(state.H, covariance)
    valid = covariance.isfinite().all(-1).all(-1)
    H = torch.where(valid[..., None, None], state.seen.in_pixels(state.H), torch.nan)
    return Fit(H, covariance, torch.where(valid, variance_factor(state), torch.nan), valid)


def algebraic_homography(
    points1: Tensor, points2: Tensor, mask: Tensor | None = None, weights: Tensor | None = None
) -> Fit:
    """The normalised DLT. It ignores the weights, which only describe the noise."""
    seen = _observe(points1, points2, mask, weights)
    state = Linearisation(seen, algebraic_start(seen))
    return _fit(state, state.algebraic_covariance())


def ml_homography(
    points1: Tensor, points2: Tensor, mask: Tensor | None = None, weights: Tensor | None = None
) -> Fit:
    """The H that needs the least weighted squared corrections in both images. It is not robust."""
    seen = _observe(points1, points2, mask, weights)
    state = maximise_likelihood(seen, algebraic_start(seen))
    return _fit(state, state.covariance())


def homography_covariance(
    H: Tensor,
    points1: Tensor,
    points2: Tensor,
    mask: Tensor | None = None,
    weights: Tensor | None = None,
    method: str = "ml",
) -> Tensor:
    """The covariance that a method would have at a given H; NaN where H is not determined.

    ``method`` is ``ml``, ``algebraic``, or ``unweighted`` for ML that ignores the weights.
    """
    seen = _observe(points1, points2, mask, weights)
    state = Linearisation(seen, seen.conditioned(H))
    covariance = _COVARIANCES[choose(method, _COVARIANCES, "method")](state)
    return seen.covariance_in_pixels(state.H, covariance)


def size_weights(sizes: Tensor, mask: Tensor | None = None) -> Tensor:
    """m² / s² for (..., N, 2) keypoint sizes s, of geometric mean m; zero for unused rows."""
    logarithms = sizes.double().log()
    used = logarithms.isfinite().all(-1, keepdim=True)
    used = used if mask is None else used & mask.bool()[..., None]
    mean = torch.where(used, logarithms, torch.nan).nanmean((-2, -1), keepdim=True)
    return torch.where(used, (2 * (mean - logarithms)).exp(), 0.0)


def precision_loss(covariance: Tensor, reference: Tensor, H: Tensor) -> Loss:
    """How many times less precise ``covariance`` is than ``reference``. Both must be taken at H.

    The mean loss is √(trace(Σ·Σ_ref⁻¹) / 8) and the maximum loss the root of that matrix's largest
    eigenvalue. NaN where the reference is not of rank eight.
    """
    h = unit_norm(H.double()).flatten(-2)
    identity = torch.eye(9, dtype=h.dtype, device=h.device)
    # Across H, eight entries determine the largest. Unlike an orthonormal basis, they do not mix
    # entries whose variances are many orders of magnitude apart.
    across = identity - h[..., :, None] * h[..., None, :]
    basis = across.take_along_dim(h.abs().argsort(-1)[..., :8, None], -2)
    reduced, reference = (basis @ matrix.double() @ basis.mT for matrix in (covariance, reference))
    factor, failed = torch.linalg.cholesky_ex(reference)
    half = torch.linalg.solve_triangular(factor, reduced, upper=False)
    ratios = torch.linalg.solve_triangular(factor, half.mT, upper=False)
    valid = (failed == 0) & ratios.isfinite().all(-1).all(-1)
    values = torch.linalg.eigvalsh(torch.where(valid[..., None, None], ratios, identity[:8, :8]))
    values = torch.where(valid[..., None], values, torch.nan)
    return Loss(values.mean(-1).sqrt(), values[..., -1].sqrt())


def symmetric_rmse(
    H: Tensor,
    points1: Tensor,
    points2: Tensor,
    mask: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """√(mean(‖H(x₁) − x₂‖² + ‖H⁻¹(x₂) − x₁‖²) / 8) in pixels, (...); NaN without any match.

    With ``weights``, each match counts by the inverse of the sum of its two variances.
    """
    squares = squared_symmetric_error(H.double(), points1, points2)
    shares = torch.ones_like(squares) if weights is None else 1 / weights.reciprocal().sum(-1)
    used = torch.cat([points1, points2], -1).isfinite().all(-1) & (shares > 0)
    used = used if mask is None else used & mask.bool()
    return quadratic_residual(torch.where(used, squares, 0.0), torch.where(used, shares, 0.0))


def quadratic_residual(squares: Tensor, shares: Tensor) -> Tensor:
    """The RMSE per coordinate, (...), from (..., N) squared symmetric errors and their weights."""
    return ((shares * squares).sum(-1) / (8 * shares.sum(-1))).sqrt()
