import pytest
import torch

from hebtorch.geometry.singular import right_singular


@pytest.mark.parametrize(
    "values", [(3, 2, 1), (1, 1, 1), (2, 1, 1), (2, 2, 1e-9), (1 + 1e-9, 1, 1 - 1e-9), (1, 1e-7, 0)]
)
def test_it_is_precise_however_close_or_far_the_values_are(values):
    generator = torch.Generator().manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, 50, 3, 3, generator=generator).double()).Q
    values = torch.tensor(values, dtype=torch.float64).expand(50, 3)
    matrix = left @ values.diag_embed() @ right
    found, rows = right_singular(matrix)
    precisely = {"atol": 1e-13, "rtol": 0}
    torch.testing.assert_close(found, values, **precisely)
    torch.testing.assert_close(rows @ rows.mT, torch.ones_like(values).diag_embed(), **precisely)
    torch.testing.assert_close(
        rows @ matrix.mT @ matrix @ rows.mT, values.square().diag_embed(), **precisely
    )
