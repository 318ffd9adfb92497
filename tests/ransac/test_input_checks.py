import numpy as np
import pytest
import torch

import hebtorch
from hebtorch import InputError

TABLE = np.random.default_rng(0).uniform(0, 500, (100, 4))


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ((TABLE[:, :2], TABLE[:, 2:]), "find_homography"),
        ((TABLE[:, None, :2], TABLE[:, None, 2:]), "find_homography"),
        (((TABLE[:, :2], TABLE[:, 2:]),), "find_homography"),
        ((TABLE[:, :2].T, TABLE[:, 2:].T), "find_homography"),
        ((TABLE.T,), "Transpose"),
        ((np.c_[TABLE, TABLE[:, 0]],), "as scores="),
    ],
)
@pytest.mark.parametrize("filter", [None, "snn"])
def test_another_layout_gets_its_own_advice(arguments, advice, filter):
    with pytest.raises(InputError, match=advice):
        hebtorch.estimate(*arguments, filter=filter)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
@pytest.mark.parametrize("confidences", [TABLE[:, 0] / 500, TABLE[:, 0].astype(int)])
def test_confidences_as_the_mask_get_a_warning(kind, confidences):
    with pytest.warns(UserWarning, match="pass them as scores="):
        hebtorch.estimate(kind(TABLE), kind(confidences))
    with pytest.warns(UserWarning, match="pass them as scores="):
        hebtorch.find_planes(*np.hsplit(TABLE, 2), mask=kind(confidences))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("true", [True, 1.0, 1, np.uint8(255)])
def test_a_mask_of_any_type_gets_none(true):
    mask = (np.arange(100) < 50) * true
    assert not hebtorch.estimate(TABLE, mask).inliers[50:].any()


def test_opencvs_joined_points_get_a_warning():
    with pytest.warns(UserWarning, match=r"100 pairs of one match.*reshape\(-1, 4\)"):
        hebtorch.estimate(TABLE[:, None])


@pytest.mark.parametrize(
    ("name", "advice"), [("treshold", "Did you mean 'threshold'"), ("method", "compat")]
)
def test_an_unknown_option_is_named(name, advice):
    with pytest.raises(InputError, match=advice):
        hebtorch.find_homography(*np.hsplit(TABLE, 2), **{name: 8})
