"""Programs written for a release, and the files that it stored, keep working."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from hebtorch import HEB, collate
from hebtorch.builder import Pi3D
from hebtorch.cli.main import main
from hebtorch.filters import Head, PrecomputedScores, head_of, load_filter, score_batch
from hebtorch.training.task import FilterTask

RELEASE = Path(__file__).with_name("e8aec0e")
PINNED = json.loads((RELEASE / "surface.json").read_text())
surface = runpy.run_path(str(Path(__file__).with_name("surface.py")))


def test_every_released_call_still_binds():
    today = surface["callables"]()
    for path, released in PINNED["callables"].items():
        assert path in today
        now = {x.strip("*="): (place, x) for place, x in enumerate(today[path])}
        for place, parameter in enumerate(released):
            assert parameter.strip("*=") in now, f"{path} lost {parameter}"
            its_place, its_form = now.pop(parameter.strip("*="))
            assert its_form.endswith("=") or not parameter.endswith("="), (path, parameter)
            if not parameter.startswith("*"):
                assert (its_place, its_form[0]) == (place, parameter[0]), (path, parameter)
        assert all(added.endswith("=") for _, added in now.values()), path


@pytest.mark.parametrize("command", PINNED["flags"])
def test_every_released_flag_is_still_there(command):
    assert len(PINNED["flags"][command]) > 2
    assert not set(PINNED["flags"][command]) - set(surface["flags"](command))


def test_the_filters_keep_their_class_paths_and_layer_names():
    assert PINNED["filters"].items() <= surface["FILTERS"].items()
    for name, digest in PINNED["layers"].items():
        assert surface["layers"](PINNED["filters"][name]) == digest, name


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the release's files, as the current folder."""
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "stored"))


def evaluate(flags, out="new"):
    line = f"evaluate --path scenes --split test --core_number 0 --out {out} {flags}"
    assert main(line.split()) == 0
    return json.loads(Path(out, "summary.json").read_text())


def test_scenes_and_planes_open(stored):
    item = HEB("scenes", "test")[0]
    pinned = np.load("hebnet.npz")
    assert np.array_equal(item["matches"], pinned["matches"][0][pinned["mask"][0]])
    assert [scene.name for scene in HEB("scenes", "train").scenes] == ["Mill", "Pier"]
    photo = Pi3D("scenes")[0]
    assert photo["planes"].tolist() == [[0, 0, -1, 5]]
    assert photo["scale"] == 2
    assert photo["depth"].max() == pytest.approx(5)


def test_stored_homographies_give_their_figures_and_results_are_kept(stored):
    before = Path("results/summary.json").read_text()
    shutil.copy("results/homographies.h5", "given.h5")
    summary = evaluate("--homographies given.h5", out="results")
    for key in ("pose_maa", "reprojection_maa", "mean_rotation_deg"):
        assert summary[key] == pytest.approx(json.loads(before)[key])
    assert Path("results/previous-1/summary.json").read_text() == before


def test_tuned_settings_apply(stored):
    tuned = yaml.safe_load(Path("tuned.yaml").read_text())["settings"]["hebtorch"]
    assert tuned["confidence"] == 0.99
    assert tuned.items() <= evaluate("--settings tuned.yaml")["settings"].items()


def test_a_recipe_runs_and_its_saved_results_redraw(stored):
    assert main(["benchmark", "--redraw", "--out", "benchmark"]) == 0
    line = "benchmark --path scenes --config recipe.yaml --out again --core_number 0"
    assert main(line.split()) == 0
    for folder in ("benchmark", "again"):
        with Path(folder, "leaderboard.csv").open() as file:
            assert {row[0] for row in csv.reader(file)} >= {"hebtorch", "opencv_ransac"}


def test_exported_scores_are_those_of_the_released_weights(stored):
    batch = collate(list(HEB("scenes", "test")))
    scores = score_batch(PrecomputedScores("scores"), batch)
    expected = score_batch(load_filter("hebnet", "hebnet.safetensors"), batch)
    assert (scores - expected)[batch["mask"]].abs().median() < 1e-4
    assert scores[batch["mask"]].max() >= 1


@pytest.mark.parametrize("file", ["run", "run/best.safetensors", "run/last.ckpt"])
def test_a_runs_weights_open_with_their_head(stored, file):
    assert head_of(load_filter("hebnet", file)) == Head(None, 60, 30)


def test_a_run_resumes(stored, capsys):
    assert main(["train", "--config", "training.yaml", "--trainer.max_steps", "3"]) == 0
    assert "Resuming at step 2" in capsys.readouterr().err
    checkpoint = torch.load("run/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 3
    before = torch.load(RELEASE / "run/last.ckpt", weights_only=True)
    names = [name for name, _ in FilterTask("hebnet").named_parameters()]
    states = checkpoint["optimizer_states"][0]["state"]
    continued = {names[place] for place, state in states.items() if state["step"] == 3}
    assert continued == set(before["state_dict"])


def test_hebnets_released_weights_give_their_scores():
    pinned = {key: torch.from_numpy(x) for key, x in np.load(RELEASE / "hebnet.npz").items()}
    network, mask = load_filter("hebnet", RELEASE / "hebnet.safetensors").double(), pinned["mask"]
    with torch.no_grad():
        scores = network(pinned["matches"].double(), mask).scores
    torch.testing.assert_close(scores[mask], pinned["scores"][mask], rtol=1e-3, atol=1e-6)
