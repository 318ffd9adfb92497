import numpy as np
import pytest
import torch

from hebtorch import HEB
from hebtorch.data.synthetic import write_cases
from hebtorch.data.synthetic_case import make_case
from hebtorch.inspection.stats import case_statistics, overview


def test_backing_away_sliding_and_approaching(tmp_path):
    items = []
    for plane, t in enumerate(torch.tensor([[0, 0, 0.2], [0.2, 0, 0], [0, 0, -0.2]]).double()):
        item = make_case(0, "flat", 100, 10, noise=0)
        R = item["pose"][:, :3]
        H = item["K2"] @ R @ (torch.eye(3) + t[:, None] * torch.eye(3)[2]) @ item["K1"].inverse()
        items.append(item | {"H": -H, "pose": torch.column_stack([R, R @ t]), "name": f"_{plane}"})
    write_cases(tmp_path, "Wall", "train", items)
    statistics = case_statistics(HEB(tmp_path))
    np.testing.assert_allclose(statistics["motion_angle_deg"], [0, 90, 180], atol=1e-3)
    assert list(overview(statistics).values()) == pytest.approx([3, 100, 10, 1, 1])
