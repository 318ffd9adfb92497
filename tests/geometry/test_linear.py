import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hebtorch.geometry import dlt, squared_symmetric_error, transfer, transfer_error
from hebtorch.geometry.linear import least_eigenvector, least_eigenvector_by_squaring
from hebtorch.geometry.minimal import four_point

SQUARE = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=torch.float64)


def problem(seed, count, extent=1.0):
    generator = torch.Generator().manual_seed(seed)
    H = torch.eye(3) + 0.1 * torch.randn(3, 3, generator=generator, dtype=torch.float64)
    points = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    return H, points * extent, transfer(H, points) * extent


@given(st.integers(0, 10**6), st.integers(6, 50), st.sampled_from([1.0, 1e3, 1e5]))
def test_the_dlt_recovers_an_exact_homography(seed, count, extent):
    _, points1, points2 = problem(seed, count, extent)
    H, valid = dlt(points1, points2)
    assert valid
    assert transfer_error(H, points1, points2).max() < 1e-8 * extent


@given(st.integers(0, 10**6))
def test_four_points_are_mapped_exactly(seed):
    H, jitter, _ = problem(seed, 4)
    points1 = SQUARE + 0.3 * jitter
    solved, valid = four_point(points1, transfer(H, points1))
    assert valid
    torch.testing.assert_close(solved / solved[2, 2], H / H[2, 2])


@pytest.mark.parametrize("other", [SQUARE[[0, 1, 3, 2]], SQUARE * torch.tensor([1, 0]), SQUARE * 0])
def test_twisted_and_flat_samples_are_invalid(other):
    H, valid = four_point(SQUARE, other)
    assert not valid
    assert H.isfinite().all()


@given(st.integers(0, 10**6), st.sampled_from([-1e6, -1.0, 1e-6]))
def test_errors_ignore_the_scale_and_sign_of_h(seed, factor):
    H, points1, points2 = problem(seed, 5)
    points2 = points2 + 0.01
    backward = transfer_error(H.inverse(), points2, points1)
    expected = 2 * 0.01**2 + backward.square()
    torch.testing.assert_close(squared_symmetric_error(factor * H, points1, points2), expected)


def test_padding_and_broken_rows_change_nothing():
    _, points1, points2 = problem(0, 30, 1000)
    points2 = points2.round()
    junk = torch.tensor([[1e6, 3.0], [torch.nan, 0.0], [torch.inf, 1.0]])
    weights = torch.cat([torch.ones(30), torch.tensor([0.0, 1.0, 1.0])])
    padded, _ = dlt(torch.cat([points1, junk]), torch.cat([points2, junk]), weights)
    torch.testing.assert_close(padded, dlt(points1, points2)[0])


def test_half_precision_and_autocast_are_solved_in_full():
    _, points1, points2 = problem(0, 50, 1500)
    points1, points2 = points1.half(), points2.half()
    with torch.autocast("cpu", torch.bfloat16):
        errors = transfer_error(dlt(points1, points2)[0], points1, points2)
    assert torch.equal(errors, transfer_error(dlt(points1, points2)[0], points1, points2))
    assert errors.dtype == torch.float32
    assert errors.max() < 1.5


def test_the_gradient_is_right_where_singular_values_coincide():
    inputs = (SQUARE.clone().requires_grad_(), (100 * SQUARE).requires_grad_())
    assert torch.autograd.gradcheck(lambda a, b: transfer(dlt(a, b)[0], SQUARE / 3), inputs)


def test_gradcheck_over_a_hundred_seeds():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.rand(100, 10, 5, generator=generator, dtype=torch.float64).requires_grad_()

    def fit(table):
        return dlt(table[..., :2], table[..., 2:4], table[..., 4])

    assert fit(inputs)[1].all()
    assert torch.autograd.gradcheck(lambda table: fit(table)[0], inputs, fast_mode=True)


def test_ill_posed_pairs_are_flagged_and_spoil_no_gradient():
    _, points1, points2 = problem(0, 20)
    line = torch.arange(20.0)[:, None] * torch.tensor([10.0, 5.0])
    first = torch.stack([points1, points1, line, points1 * 0]).requires_grad_()
    second = torch.stack([points2, points2, 0.9 * line + 5, points2 * 0])
    weights = torch.tensor([1.0, 0, 1, 1])[:, None].repeat(1, 20).requires_grad_()
    H, valid = dlt(first, second, weights)
    H.sum().backward()
    assert valid.tolist() == [True, False, False, False]
    assert weights.grad.isfinite().all()
    assert first.grad[0].abs().sum() > 0
    assert first.grad[1:].abs().sum() == 0


def test_squaring_finds_the_eigenvector_and_the_gradient_that_eigh_does():
    torch.manual_seed(0)
    bases = torch.linalg.qr(torch.randn(6, 9, 9, dtype=torch.float64)).Q
    lowest = [[0, 1e-7], [1e-3, 1.001e-3], [0.5, 1], [0, 0], [0.5, 0.5], [0, 1]]
    values = torch.cat([torch.tensor(lowest).double(), torch.arange(2.0, 9).expand(6, 7)], 1)
    roots = (bases * values.sqrt()[:, None]).requires_grad_()
    sizes = torch.tensor([1, 1e6, 1e-6, 1, 1, 0]).view(6, 1, 1)
    outcomes = []
    for solve in (least_eigenvector, least_eigenvector_by_squaring):
        vectors, unique = solve(sizes * roots @ roots.mT)
        assert unique.tolist() == [True] * 3 + [False] * 3
        outcomes.append((vectors[:3], *torch.autograd.grad(vectors.sum(), roots)))
    torch.testing.assert_close(*outcomes, rtol=1e-4, atol=1e-7)
