import math

import numpy as np
import pytest
import scipy.optimize
import torch

from hebtorch import InputError, estimate
from hebtorch.geometry import dlt, transfer
from hebtorch.geometry.mapping import unit_norm
from hebtorch.uncertainty import (
    algebraic_homography,
    error_ellipses,
    homography_covariance,
    ml_homography,
    precision_loss,
    result_covariance,
    size_weights,
    symmetric_rmse,
)

# Strong perspective, so that the algebraic fit is clearly the worse one.
H = unit_norm(torch.tensor([[1.4, 0.3, 300], [-0.2, 1.1, 500], [2e-3, 4e-4, 1]]).double())
SIGMA = 0.3


def observe(runs, count=20, sized=True, seed=0):
    """True points, (runs, count, 4) noisy copies, and the true weights."""
    generator = torch.Generator().manual_seed(seed)
    points = 1000 * torch.rand(count, 2, generator=generator).double()
    truth = torch.cat([points, transfer(H, points)], -1)
    sizes = (sized * 2 * torch.rand(count, 2, generator=generator)).exp()
    weights = size_weights(sizes) / SIGMA**2
    noise = torch.randn(runs, count, 4, generator=generator).double()
    return truth, truth + noise * weights.rsqrt().repeat_interleave(2, -1), weights


def halves(points):
    return points[..., :2], points[..., 2:]


def sample_covariance(estimates):
    h = estimates.flatten(-2)
    return (h * (h @ H.flatten()).sign()[:, None]).T.cov()


@pytest.mark.parametrize("method", ["algebraic", "ml", "unweighted"])
def test_covariances_agree_with_monte_carlo(method):
    truth, noisy, weights = observe(4000)
    if method == "algebraic":
        fit = algebraic_homography(*halves(noisy))
    else:
        fit = ml_homography(
            *halves(noisy), weights=weights.expand(4000, -1, -1) if method == "ml" else None
        )
    predicted = homography_covariance(H, *halves(truth), weights=weights, method=method)
    observed = sample_covariance(fit.H)
    for pair in ((observed, predicted), (predicted, observed)):
        loss = precision_loss(*pair, H)
        assert loss.mean == pytest.approx(1, abs=0.02)
        assert loss.maximum < 1.08
    if method == "ml":
        assert fit.variance_factor.mean().sqrt() == pytest.approx(1, abs=0.01)
    else:
        assert (
            precision_loss(
                predicted, homography_covariance(H, *halves(truth), None, weights), H
            ).mean
            > 1.2
        )


@pytest.mark.parametrize(
    ("fit", "method"), [(algebraic_homography, "algebraic"), (ml_homography, "ml")]
)
def test_a_fit_carries_its_rank_eight_covariance(fit, method):
    truth, _, weights = observe(1)
    found = fit(*halves(truth), weights=weights)
    expected = homography_covariance(H, *halves(truth), weights=weights, method=method)
    assert torch.stack(precision_loss(found.covariance, expected, H)).tolist() == pytest.approx(
        [1, 1]
    )
    assert (found.covariance @ H.flatten()).norm() < 1e-12 * found.covariance.norm()


def test_ml_is_the_minimum_that_scipy_finds():
    _, (noisy,), weights = observe(1, count=10)
    scales = weights.sqrt().repeat_interleave(2, -1)

    def residuals(values):
        values = torch.tensor(values)
        points = values[9:].view(-1, 2)
        corrected = torch.cat([points, transfer(H * (1 + values[:9].view(3, 3)), points)], -1)
        return np.append(((corrected - noisy) * scales).flatten(), values[8])

    best = scipy.optimize.least_squares(
        residuals, np.append(np.zeros(9), noisy[:, :2]), method="lm"
    )
    fit = ml_homography(*halves(noisy), weights=weights)
    assert fit.variance_factor.item() * 12 == pytest.approx(2 * best.cost, rel=1e-6)
    expected = transfer(H * (1 + torch.tensor(best.x[:9]).view(3, 3)), noisy[:, :2])
    torch.testing.assert_close(transfer(fit.H, noisy[:, :2]), expected, rtol=0, atol=1e-3)


def test_the_algebraic_fit_is_the_dlt():
    noisy = observe(1)[1]
    product = (algebraic_homography(*halves(noisy)).H * dlt(*halves(noisy))[0]).sum()
    assert product.abs() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("fit", [algebraic_homography, ml_homography])
def test_padding_and_degenerate_neighbours_change_nothing(fit):
    noisy = observe(1)[1][0]
    batch, mask = (
        torch.full((5, 30, 4), 1e30, dtype=torch.float64),
        torch.zeros(5, 30, dtype=torch.bool),
    )
    batch[:, :20], batch[0, 20], batch[2, :20] = noisy, math.nan, torch.arange(20.0)[:, None]
    for row, count in enumerate((21, 3, 20, 0, 4)):
        mask[row, :count] = True
    together, alone = fit(*halves(batch), mask), fit(*halves(noisy))
    assert together.valid.tolist() == [True, False, False, False, True]
    assert together.H[1:4].isnan().all()
    assert together.variance_factor[1:].isnan().all()
    for ours, expected in zip(together, alone, strict=True):
        torch.testing.assert_close(ours[0], expected, rtol=1e-6, atol=0)


def test_losses_are_ratios_of_standard_deviations():
    corner = torch.zeros(3, 3).index_put((torch.tensor(2), torch.tensor(2)), torch.tensor(1.0))
    reference = torch.diag(torch.tensor([1.0] * 8 + [0]))
    loss = precision_loss(torch.diag(torch.tensor([9.0] + [1] * 7 + [0])), reference, corner)
    assert (loss.mean, loss.maximum) == pytest.approx((math.sqrt(2), 3))
    assert precision_loss(reference, 0 * reference, corner).mean.isnan()


def test_weights_and_rmse():
    weights = size_weights(torch.tensor([[1.0, 1], [4, 4], [math.nan, 9]]))
    assert weights.flatten().tolist() == pytest.approx([4, 4, 0.25, 0.25, 0, 0])
    points = torch.eye(3), torch.zeros(3, 2), torch.tensor([[2.0, 0], [0, 4], [math.nan, 0]])
    assert symmetric_rmse(*points) == pytest.approx(math.sqrt(2.5))
    assert symmetric_rmse(*points, weights=weights) == pytest.approx(math.sqrt(20 / 17))


def test_ellipses_of_the_estimator_hold_the_truth_as_often_as_they_say():
    noisy = observe(1500, count=60, sized=False)[1]
    outliers = 1000 * torch.rand(1500, 40, 4, generator=torch.Generator().manual_seed(1))
    matches = torch.cat([noisy, outliers], 1).numpy()
    result = estimate(matches, threshold=3.0)
    corners = np.array([[0.0, 0], [1000, 0], [0, 1000], [500, 500]])
    ellipses = error_ellipses(result.H, result_covariance(result, matches), corners, confidence=0.9)
    offsets = (transfer(H, torch.tensor(corners)).numpy() - ellipses.centres) @ [1, 1j]
    offsets = offsets * np.exp(-1j * np.radians(ellipses.angles))
    inside = (
        np.hypot(
            offsets.real / ellipses.semi_axes[..., 0], offsets.imag / ellipses.semi_axes[..., 1]
        )
        < 1
    )
    np.testing.assert_allclose(inside.mean(0), 0.9, atol=0.05)


def test_a_points_own_noise_widens_its_ellipse():
    stretch = torch.diag(torch.tensor([1.0, 3, 1]))
    found = error_ellipses(
        stretch, torch.zeros(9, 9), torch.ones(1, 2), 1 - math.exp(-0.5), sigma=2
    )
    assert [*found.semi_axes[0], found.angles[0].abs()] == pytest.approx([6, 2, 90])


def test_results_without_redundancy():
    four = torch.tensor([[0.0, 0, 1, 1], [90, 0, 95, 3], [0, 80, 2, 77], [100, 100, 104, 99]])
    assert result_covariance(estimate(four[:3]), four[:3], sigma=1).isnan().all()
    assert result_covariance(estimate(four), four).isnan().all()
    assert result_covariance(estimate(four), four, sigma=1).isfinite().all()
    with pytest.raises(InputError, match="matches that the estimator got"):
        result_covariance(estimate(four), four[:3])
