"""Wrote ``e8aec0e/``. Run it in an empty folder, with that commit first on PYTHONPATH."""

import json
import shutil
from pathlib import Path

import numpy as np
import torch
from surface import surface

from hebtorch import HEB, collate
from hebtorch.builder.cameras import Camera
from hebtorch.builder.plane_file import FILE_NAME, FOLDER, PlanarScene, write_planes
from hebtorch.builder.reconstruction import Photo, Reconstruction
from hebtorch.cli.main import main
from hebtorch.data.synthetic import write_cases
from hebtorch.data.synthetic_case import make_case
from hebtorch.filters import load_filter

RECIPE = """version: 1
tuning_cases: 3
iterations: [100]
grid: {threshold: [3, 6], snn_threshold: [0.9]}
methods: [{estimator: hebtorch, seeds: 2}, opencv_ransac]
"""
TRAINING = """model: {network: hebnet, classification_weight: 0, top_k: 60, schedule: constant}
data: {path: scenes, validation_scenes: [Pier], batch_size: 2}
trainer: {max_steps: 2, val_check_interval: 2, default_root_dir: run}
"""


def run(line):
    assert main(line.split()) == 0


def write_a_wall():
    """Twenty points of the plane z = 5, which one photo sees."""
    points = np.c_[np.random.default_rng(0).uniform(-1, 1, (20, 2)), np.full(20, 5.0)]
    camera = Camera("PINHOLE", (64, 48), (50.0, 50.0, 32.0, 24.0))
    photo = Photo("a.png", camera, np.eye(3, 4), np.arange(20))
    model = Reconstruction(points, np.arange(20), [photo])
    scene = PlanarScene(model, np.array([[0, 0, 1, -5.0]]), np.zeros(20, int), np.array([1]), 2.0)
    write_planes(Path("scenes", FOLDER, "Wall", FILE_NAME), scene)


def write_every_format():
    for number, (name, split) in enumerate(
        {"Mill": "train", "Pier": "train", "Arch": "test"}.items()
    ):
        cases = [make_case(10 * number + i, matches=100 + 10 * i, inliers=40) for i in range(3)]
        write_cases("scenes", name, split, cases)
    write_a_wall()
    Path("recipe.yaml").write_text(RECIPE)
    Path("training.yaml").write_text(TRAINING)
    run("train --config training.yaml")
    run("tune --path scenes --grid threshold=2,4 --grid snn_threshold=0.9 --option confidence=0.99")
    run("evaluate --path scenes --split test --filter hebnet --export_scores scores --out results")
    run("benchmark --path scenes --config recipe.yaml --out benchmark")
    for folder in ("tuned.work", "benchmark/work", "benchmark/figures"):
        shutil.rmtree(folder)
    for path in Path("benchmark").iterdir():
        if path.stem != "results":
            path.unlink()


def write_hebnets_scores():
    # In float64, so that another processor's rounding cannot tip the choice of a sample.
    network = load_filter("hebnet").double()
    shutil.copy(network.bundled_weights, "hebnet.safetensors")
    batch = collate([HEB("scenes", "test")[0], make_case(1, matches=600, inliers=40)])
    with torch.no_grad():
        scores = network(batch["matches"].double(), batch["mask"]).scores
    np.savez_compressed("hebnet.npz", matches=batch["matches"], mask=batch["mask"], scores=scores)


def write_the_surface():
    lines = (
        f' "{part}": {{\n'
        + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in rows.items())
        + "\n }"
        for part, rows in surface().items()
    )
    Path("surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_every_format()
    write_hebnets_scores()
    write_the_surface()
