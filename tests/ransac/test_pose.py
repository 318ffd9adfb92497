from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.utils._python_dispatch import TorchDispatchMode

import hebtorch
from hebtorch import InputError, Result
from hebtorch.geometry import dlt

K1 = np.array([[900.0, 0, 500], [0, 900, 400], [0, 0, 1]])
K2 = np.array([[700.0, 0, 450], [0, 720, 380], [0, 0, 1]])


class Scene:
    """A plane, rigid points off it and wrong matches, in that order, with a fit to the plane."""

    def __init__(self, seed, on=80, off=40, wrong=100, noise=0.3, baseline=0.25, field=150):
        rng = np.random.default_rng(seed)
        self.R = Rotation.from_rotvec(rng.normal(0, 0.1, 3)).as_matrix()
        self.t = unit(rng.normal(size=3) * [1, 1, 0.7])
        self.normal = unit(np.r_[rng.uniform(-0.5, 0.5, 2), 1])
        pixels = np.r_[
            rng.uniform(-field, field, (on, 2)), rng.uniform(-400, 400, (off + wrong, 2))
        ] + [500, 400]
        rays = np.c_[pixels, np.ones(len(pixels))] @ np.linalg.inv(K1).T
        depths = 1 / (rays @ self.normal)
        depths[on:] *= rng.uniform(1.2, 2, off + wrong)
        seen = (rays * depths[:, None] @ self.R.T + baseline * self.t) @ K2.T
        self.first = pixels
        self.second = seen[:, :2] / seen[:, 2:] + rng.normal(0, noise, pixels.shape)
        self.second[on + off :] = rng.uniform(0, 900, (wrong, 2))
        H, _ = dlt(torch.tensor(self.first[:on]), torch.tensor(self.second[:on]))
        self.result = Result(H.numpy(), np.arange(len(pixels)) < on, True)

    def pose(self):
        return hebtorch.relative_pose(self.result, self.first, self.second, K1, K2)

    def error(self, pose):
        return max(turn(pose.R, self.R), degrees(pose.t, self.t))


def unit(vector):
    return vector / np.linalg.norm(vector)


def degrees(first, second):
    return np.degrees(np.arccos(np.clip(first @ second, -1, 1)))


def turn(first, second):
    return np.degrees(Rotation.from_matrix(first @ second.T).magnitude())


@pytest.mark.parametrize("seed", range(20))
def test_matches_off_the_plane_give_the_true_motion_with_its_sign(seed):
    scene = Scene(seed, noise=0)
    pose = scene.pose()
    assert scene.error(pose) < 1e-4
    assert degrees(pose.normal, scene.normal) < 1e-4
    assert np.linalg.norm(pose.t) == pytest.approx(1)
    assert not pose.ambiguous
    assert pose.sigma < 0.1


@pytest.mark.parametrize("wrong", [0, 1000])
def test_a_flat_scene_is_right_or_ambiguous(wrong):
    scenes = [Scene(seed, off=0, wrong=wrong, noise=0, field=300) for seed in range(40)]
    poses = [scene.pose() for scene in scenes]
    settled = [s.error(pose) for s, pose in zip(scenes, poses, strict=True) if not pose.ambiguous]
    assert 10 <= len(settled) <= 35
    assert max(settled) < 1


def test_the_results_f_decides_where_the_matches_cannot():
    scenes = [Scene(seed, off=0, wrong=0, noise=0) for seed in range(20)]
    assert max(scene.error(scene.pose()) for scene in scenes) > 10
    for scene in scenes:
        F = np.linalg.inv(K2).T @ np.cross(scene.t, scene.R, axisb=0, axisc=0) @ np.linalg.inv(K1)
        scene.result = replace(scene.result, F=F)
        assert scene.error(scene.pose()) < 1e-4


def test_sigma_is_about_the_error_and_grows_as_the_baseline_shrinks():
    sigmas = []
    for baseline in (0.4, 0.1):
        scenes = [Scene(seed, off=0, wrong=0, baseline=baseline, field=400) for seed in range(40)]
        poses = [(scene, pose) for scene in scenes if not (pose := scene.pose()).ambiguous]
        assert 0.5 < np.median([scene.error(pose) / pose.sigma for scene, pose in poses]) < 1.5
        sigmas.append(np.median([pose.sigma for _, pose in poses]))
    assert sigmas[1] > 2 * sigmas[0]


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("seed", range(5))
def test_a_pure_rotation_has_no_translation(seed, noise):
    scene = Scene(seed, off=0, noise=noise, baseline=0)
    pose = scene.pose()
    assert turn(pose.R, scene.R) < 1e-6 + noise / 5
    np.testing.assert_allclose(pose.R @ pose.R.T, np.eye(3), atol=1e-12)
    assert not pose.t.any()
    assert not pose.normal.any()
    assert pose.ambiguous


def padded(scenes):
    def stack(parts, fill):
        tensors = [torch.tensor(part) for part in parts]
        return torch.nn.utils.rnn.pad_sequence(tensors, batch_first=True, padding_value=fill)

    result = Result(
        torch.tensor(np.stack([scene.result.H for scene in scenes])),
        stack([scene.result.inliers for scene in scenes], True),
        torch.ones(len(scenes), dtype=torch.bool),
    )
    points = (stack([getattr(s, side) for s in scenes], 123.0) for side in ("first", "second"))
    mask = stack([np.ones(len(scene.first), bool) for scene in scenes], False)
    return result, *points, torch.tensor(K1), torch.tensor(K2), mask


def test_a_batch_equals_its_pairs_and_a_failure_stays_alone():
    scenes = [Scene(0), Scene(1, wrong=500), Scene(2)]
    arguments = padded(scenes)
    arguments[0].success[2] = False
    batch = hebtorch.relative_pose(*arguments)
    for pair, scene in enumerate(scenes[:2]):
        for name, alone in vars(scene.pose()).items():
            np.testing.assert_allclose(getattr(batch, name)[pair], alone, rtol=1e-4)
    assert all(part[2].isnan().all() for part in (batch.R, batch.t, batch.normal, batch.sigma))
    assert batch.ambiguous[2]


def test_nothing_is_read_back_from_the_device():
    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            used.add(operation.overloadpacket.__name__)
            return operation(*args, **(kwargs or {}))

    used = set()
    result, *rest = padded([Scene(0), Scene(1)])
    result = Result(result.H.to("meta"), result.inliers.to("meta"), result.success.to("meta"))
    with Operations():
        pose = hebtorch.relative_pose(result, *(part.to("meta") for part in rest))
    assert pose.R.device.type == "meta"
    assert not used & {"_linalg_svd", "_linalg_eigh", "_linalg_check_errors", "nonzero"}


def test_opencvs_shapes_bad_rows_and_the_scale_of_h_change_nothing():
    scene = Scene(3)
    clean = scene.pose()
    first = np.r_[scene.first, [[np.nan, 0], [np.inf, 1]]][:, None]
    second = np.r_[scene.second, [[1, 2], [3, 4]]][:, None]
    inliers = np.r_[scene.result.inliers, 0, 0].astype(np.uint8)[:, None]
    pose = hebtorch.relative_pose(Result(-1e9 * scene.result.H, inliers, 1), first, second, K1, K2)
    for name, value in vars(clean).items():
        np.testing.assert_allclose(getattr(pose, name), value, rtol=1e-4)


@pytest.mark.parametrize("inliers", [None, np.zeros((3, 1), np.uint8)])
def test_opencvs_failure_gives_no_pose(inliers):
    points = np.eye(3, 2)
    pose = hebtorch.relative_pose(Result(None, inliers, False), points, points, K1, K2)
    assert np.isnan(pose.R).all()


def test_no_matches_give_no_pose():
    pose = hebtorch.relative_pose(Result(np.full((3, 3), np.nan), [], False), [], [], K1, K2)
    assert np.isnan(pose.R).all()
    assert not pose
    assert Scene(0).pose()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"result": np.eye(3)}, "hebtorch.Result"),
        ({"result": Result(np.eye(3), None, [True, True])}, "one flag a pair"),
        ({"K1": K1.T}, "transpose"),
        ({"K2": np.eye(4)}, r"K2 has shape \(4, 4\)"),
        ({"points1": np.zeros((80, 2)), "points2": np.zeros((80, 2))}, "one entry per match"),
    ],
)
def test_bad_input_is_named(change, message):
    scene = Scene(0)
    good = {"result": scene.result, "points1": scene.first, "points2": scene.second}
    with pytest.raises(InputError, match=message):
        hebtorch.relative_pose(**{**good, "K1": K1, "K2": K2, **change})
