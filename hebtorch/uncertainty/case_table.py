"""For each case, what the choice of estimator and of weights does to precision."""

import torch
from torch import Tensor

from hebtorch.geometry.likelihood import Linearisation, Observations, maximise_likelihood
from hebtorch.geometry.mapping import squared_symmetric_error
from hebtorch.support import columns
from hebtorch.uncertainty.estimation import (
    algebraic_start,
    precision_loss,
    quadratic_residual,
    size_weights,
    variance_factor,
)

# Enough for the four decimals of the table.
_STEPS = 3
HOMOGRAPHIES = ("reference", "algebraic", "ml", "weighted_ml")
COLUMNS = (
    "inliers",
    "min_sigma_px",
    "max_sigma_px",
    "sigma_ratio",
    "sigma0_px",
    "weighted_sigma0_px",
    "algebraic_mean_loss",
    "algebraic_max_loss",
    "unweighted_mean_loss",
    "unweighted_max_loss",
    *(f"{kind}_{name}_px" for kind in ("rmse", "weighted_rmse") for name in HOMOGRAPHIES),
)


def case_table(H: Tensor, matches: Tensor, mask: Tensor) -> Tensor:
    """(B, len(COLUMNS)) from (B, N, 9) true matches and the (B, 3, 3) true H; NaN where undefined.

    The algebraic loss is against ML when all keypoints are equally precise. The unweighted loss is
    against weighted ML when a keypoint's standard deviation is proportional to its size.
    """
    points1, points2 = matches[..., columns.POINT1], matches[..., columns.POINT2]
    seen = Observations.of(points1, points2, mask, None)
    used = seen.used > 0
    weights = size_weights(matches[..., [columns.SIZE1, columns.SIZE2]], used)
    # A case with an unknown size gets no weighted figures, rather than figures from fewer matches.
    sized = ((weights > 0).all(-1) == used).all(-1)
    weights = torch.where(sized[:, None, None], weights, torch.nan)
    sigmas = weights.rsqrt()
    least = torch.where(used[..., None], sigmas, torch.inf).amin((-2, -1))
    most = torch.where(used[..., None], sigmas, 0.0).amax((-2, -1))

    algebraic = algebraic_start(seen)
    plain = maximise_likelihood(seen, algebraic, _STEPS)
    weighted = maximise_likelihood(seen.weighted(weights), algebraic, _STEPS)
    fits = [H, *map(seen.in_pixels, (algebraic, plain.H, weighted.H))]
    squares = torch.where(used, squared_symmetric_error(torch.stack(fits), points1, points2), 0.0)
    shares = torch.where(used, 1 / sigmas.square().sum(-1), 0.0)
    table = [
        seen.used.sum(-1),
        least,
        most,
        most / least,
        _sigma0(plain),
        _sigma0(weighted),
        *precision_loss(plain.algebraic_covariance(), plain.covariance(), plain.H),
        *precision_loss(weighted.unweighted_covariance(), weighted.covariance(), weighted.H),
        *quadratic_residual(squares, seen.used),
        *quadratic_residual(squares, shares),
    ]
    return torch.stack(table, -1).nan_to_num(torch.nan, torch.nan, torch.nan)


def _sigma0(state: Linearisation) -> Tensor:
    return torch.where(state.H[:, 0, 0].isnan(), torch.nan, variance_factor(state).sqrt())
