import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.numpy import load_file, save_file
from torch.utils.data import DataLoader

from hebtorch import HEB, InputError
from hebtorch.builder import Pi3D


def test_masks_depth_and_normals_are_those_of_the_rendering(built, corner):
    data = Pi3D(built, "corner", images=corner.folder / "images")
    for item, (depth, wall) in zip(data, corner.truths, strict=True):
        masks, covered = item["masks"].numpy(), item["masks"].any(0).numpy()
        assert masks.shape == (2, 240, 320)
        assert masks.sum(0).max() == 1
        assert covered.mean() > 0.8
        assert np.quantile(np.abs(item["depth"].numpy() / depth - 1)[covered], 0.99) < 1e-3
        assert not item["depth"][~covered].any()
        assert not item["normals"][:, ~covered].any()
        for mask, plane in zip(masks, item["planes"], strict=True):
            assert wall[mask].std() < 0.1
            assert torch.allclose(item["normals"][:, mask].T, plane[:3].float())
            in_world = plane[:3] @ item["pose"][:, :3]
            slope = 0.6 if wall[mask].mean() < 0.5 else -0.6
            assert in_world * np.hypot(0.6, 1) == pytest.approx([slope, 0, -1], abs=2e-3)
        photo = np.array(Image.open(corner.folder / "images" / item["name"]))
        assert np.allclose(item["image"][1] * 255, photo)


def test_plane_ids_are_those_of_the_cases(built):
    case, photo = HEB(built)[1], Pi3D(built)[0]
    plane = photo["planes"][photo["plane_ids"] == int(case["name"].split("_")[-1])][0]
    R, t = case["pose"].split(3, 1)
    assert torch.allclose(
        case["H"], case["K2"] @ (R - t * plane[:3] / plane[3]) @ photo["K"].inverse()
    )


def test_it_pickles_for_workers(built):
    data = pickle.loads(pickle.dumps(Pi3D(built)))
    first = next(iter(DataLoader(data, batch_size=None, num_workers=1)))
    assert torch.equal(first["depth"], data[0]["depth"])


def test_the_cloud_and_overlays_are_coloured_by_plane(built):
    folder = built / "pi3d" / "Corner"
    header, body = (folder / "planes.ply").read_bytes().split(b"end_header\n")
    vertices = np.frombuffer(body, "(3,)<f8, (3,)u1, <i4")
    assert f"element vertex {len(vertices)}\n".encode() in header
    left, right = (vertices[side * vertices["f0"][:, 0] > 0.1] for side in (-1, 1))
    assert {*left["f2"], *right["f2"]} == {0, 1}
    assert len(np.unique(left["f1"], axis=0)) == len(np.unique(right["f1"], axis=0)) == 1
    overlay = np.array(Image.open(folder / "overlay-2.jpg"), float)
    tints = overlay[100:200, 40:120].mean((0, 1)) - overlay[100:200, 220:280].mean((0, 1))
    assert tints == pytest.approx((left["f1"][0] * 1.0 - right["f1"][0]) / 2, abs=15)


def test_faults_are_explained(built, tmp_path):
    with pytest.raises(InputError, match="No planes in"):
        Pi3D(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'Corner'"):
        Pi3D(built, "Croner")
    path = shutil.copytree(built / "pi3d", tmp_path / "pi3d") / "Corner" / "planes.safetensors"
    save_file(load_file(path), path, {"pi3d": json.dumps({"version": 2})})
    with pytest.raises(InputError, match="format version 2"):
        Pi3D(tmp_path)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(InputError, match="damaged"):
        Pi3D(tmp_path)
