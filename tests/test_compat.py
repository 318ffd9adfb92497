import cv2
import numpy as np
import pytest

from hebtorch import InputError
from hebtorch.compat import findHomography

H = np.array([[0.9, -0.15, 60.0], [0.12, 1.05, -30.0], [6e-4, -5e-5, 1.0]])
RNG = np.random.default_rng(0)
SOURCE = RNG.uniform(0, 800, (200, 1, 2)).astype(np.float32)
CLEAN = cv2.perspectiveTransform(SOURCE, H) + RNG.normal(0, 0.4, SOURCE.shape).astype(np.float32)
TARGET = np.r_[CLEAN[:140], SOURCE[:60]]


def distance(first, second):
    return np.abs(
        np.subtract(*(cv2.perspectiveTransform(SOURCE, h) for h in (first, second)))
    ).max()


def usac(**fields):
    params = cv2.UsacParams()
    for name, value in fields.items():
        setattr(params, name, value)
    return params


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((cv2.RANSAC,), {}),
        ((cv2.RANSAC, 5.0, None, 500, 0.99), {}),
        ((cv2.RANSAC, None, None, None, None), {}),
        ((cv2.RANSAC,), {"maxIters": 10**8}),
        ((cv2.LMEDS, 0), {}),
        ((), {"method": cv2.RHO, "ransacReprojThreshold": 4, "maxIters": 900, "confidence": 0.9}),
        ((cv2.USAC_MAGSAC, 3.0), {"mask": None}),
        ((usac(threshold=3.0),), {}),
        ((), {"params": usac(threshold=3.0, randomGeneratorState=4)}),
    ],
)
def test_a_call_means_what_it_does_to_opencv(arguments, named):
    theirs = cv2.findHomography(SOURCE, TARGET, *arguments, **named)
    ours = findHomography(SOURCE, TARGET, *arguments, **named)
    assert [(part.shape, part.dtype) for part in ours] == [(p.shape, p.dtype) for p in theirs]
    assert ours[0][2, 2] == 1
    assert distance(ours[0], H) < 0.6
    np.testing.assert_array_equal(ours[1], theirs[1])


def test_the_default_is_least_squares_on_all_points():
    ours, theirs = (
        f(srcPoints=SOURCE, dstPoints=CLEAN) for f in (findHomography, cv2.findHomography)
    )
    assert distance(ours[0], theirs[0]) < 0.02
    np.testing.assert_array_equal(ours[1], theirs[1])
    assert distance(findHomography(SOURCE, TARGET)[0], H) > 10


@pytest.mark.parametrize(
    "form",
    [
        lambda p: p[:, 0],
        lambda p: p.reshape(1, -1, 2),
        lambda p: 2 * cv2.convertPointsToHomogeneous(p),
    ],
)
def test_opencvs_other_layouts(form):
    expected = findHomography(SOURCE, TARGET, cv2.RANSAC)[0]
    np.testing.assert_array_equal(
        findHomography(form(SOURCE), form(TARGET), cv2.RANSAC)[0], expected
    )


def test_a_given_mask_is_written_and_not_read():
    mask = np.zeros((200, 1), np.uint8)
    findHomography(SOURCE, TARGET, cv2.RANSAC, 3.0, mask)
    assert mask.ravel().tolist() == [1] * 140 + [0] * 60


@pytest.mark.parametrize("method", [0, cv2.RANSAC])
def test_four_corners_are_exact(method):
    corners = np.float32([[0, 0], [640, 0], [640, 480], [0, 480]])
    moved = np.float32([[10, 20], [600, 50], [620, 400], [30, 470]])
    found, mask = findHomography(corners, moved, method)
    assert distance(found, cv2.getPerspectiveTransform(corners, moved)) < 1e-3
    assert mask.all()


@pytest.mark.parametrize("method", [0, cv2.RANSAC])
@pytest.mark.parametrize("points", [SOURCE[:0], SOURCE[:3], SOURCE[..., [0, 0]], 0 * SOURCE])
def test_a_failure_is_none_and_an_empty_mask(method, points):
    found, mask = findHomography(points, points, method)
    assert found is None
    assert (mask.shape, mask.dtype, mask.sum()) == ((len(points), 1), np.uint8, 0)


def test_a_threshold_in_place_of_the_method_is_explained():
    with pytest.raises(InputError, match="the threshold comes after it"):
        findHomography(SOURCE, TARGET, 5.0)


@pytest.mark.parametrize(("unit", "noise"), [(1000, 0), (100, 0), (1, 8)])
def test_lmeds_needs_no_threshold(unit, noise):
    target = TARGET + np.random.default_rng(1).normal(0, noise, TARGET.shape)
    pixels = np.diag([unit, unit, 1.0])
    theirs, ours = (
        distance(
            pixels @ find(SOURCE / unit, target / unit, cv2.LMEDS)[0] @ np.linalg.inv(pixels), H
        )
        for find in (cv2.findHomography, findHomography)
    )
    assert ours < 1.5 * theirs


def test_a_umat_and_no_method_are_taken():
    found, _ = findHomography(cv2.UMat(SOURCE), cv2.UMat(CLEAN), None)
    np.testing.assert_array_equal(found, findHomography(SOURCE, CLEAN)[0])
