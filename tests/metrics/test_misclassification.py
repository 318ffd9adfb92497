import numpy as np
import pytest

from hebtorch.metrics.misclassification import misclassification

TRUTH = np.array([-1, -1, 0, 0, 0, 0, 1, 1])


@pytest.mark.parametrize(
    ("labels", "wrong"),
    [
        ([-1, -1, 7, 7, 7, 7, 0, 0], 0),
        ([-1, -1, 0, 0, 2, 2, 1, 1], 2),
        ([-1, -1, 0, 0, 0, 0, 0, 0], 2),
        ([-1] * 8, 4),
        (range(8), 5),
    ],
)
def test_classes_are_paired_one_to_one(labels, wrong):
    assert misclassification(np.array(labels), TRUTH) == pytest.approx(wrong / 8)
