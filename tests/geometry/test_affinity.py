import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from hebtorch.data.synthetic_case import make_case
from hebtorch.geometry import transfer
from hebtorch.geometry.affinity import affinity_parts, local_affinity


def rotation(angle):
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def positive_q(A):
    Q, R = scipy.linalg.qr(A)
    return Q * np.sign(R.diagonal())


@given(st.integers(0, 10**6))
def test_the_affinity_is_the_jacobian(seed):
    item = make_case(seed, "flat", 8, 8)
    H, points = -3 * item["H"], item["matches"][:, :2].double()
    steps = 1e-3 * torch.eye(2, dtype=torch.float64)
    columns = [(transfer(H, points + step) - transfer(H, points - step)) / 2e-3 for step in steps]
    torch.testing.assert_close(
        local_affinity(H, points), torch.stack(columns, -1), rtol=0, atol=1e-7
    )


@given(st.floats(-2.2, 2.2), st.floats(0, math.pi), st.floats(1, 3), st.floats(0.1, 10))
def test_closed_forms_agree_with_scipy(turn, axis, condition, scale):
    A = scale * rotation(turn + axis) @ np.diag([condition, 1]) @ rotation(-axis)
    parts = affinity_parts(torch.tensor(A))
    U, values, Vt = scipy.linalg.svd(A)
    B = scipy.linalg.logm(A).real
    np.testing.assert_allclose(rotation(parts.qr), positive_q(A), atol=1e-9)
    np.testing.assert_allclose(rotation(parts.qr_transposed), positive_q(A.T).T, atol=1e-9)
    np.testing.assert_allclose(rotation(parts.svd), U @ Vt, atol=1e-9)
    shear = math.hypot(B[0, 0] - B[1, 1], B[0, 1] + B[1, 0]) / 2
    expected = (B[1, 0] - B[0, 1]) / 2, shear, values[0] / values[1], math.sqrt(values.prod())
    np.testing.assert_allclose(
        [parts.logm, parts.shear, parts.condition, parts.scale], expected, atol=1e-7
    )


def test_special_affinities():
    A = [[[1, 0.5], [0, 1]], [[2, 0], [0, 0.5]], [[-2, 0], [0, -0.5]], [[1, 0], [0, -1]]]
    parts = affinity_parts(torch.tensor(A, dtype=torch.float64))
    assert parts.logm[0] == pytest.approx(-0.25)
    assert parts.condition[1] == pytest.approx(math.exp(2 * parts.shear[1]))
    assert parts.logm[2].isnan()
    assert parts.svd[2].abs() == math.pi
    assert all(part[3].isnan() for part in parts)
