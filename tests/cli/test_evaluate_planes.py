import json

import numpy as np
import pytest
from scipy.io import savemat

from hebtorch.cli.main import main


@pytest.fixture(params=["npz", "mat"])
def adelaide(request, tmp_path):
    """Two scenes of 100 matches and two planes. In one, ten labels are wrong."""
    first, second = np.random.default_rng(0).uniform(0, 600, (2, 100, 2))
    second[:50], second[50:80] = first[:50] + 5, first[50:80] * 0.5
    labels = {
        "hall": np.repeat([1, 2, 0], [50, 30, 20]),
        "tower": np.repeat([1, 2, 0], [40, 40, 20]),
    }
    folder = tmp_path / "adelaide"
    folder.mkdir()
    if request.param == "npz":
        parts = {f"{name}/labels": values for name, values in labels.items()}
        parts |= {f"{name}/points": np.c_[first, second] for name in labels}
        np.savez(folder / "all.npz", scenes=list(labels), **parts)
    else:
        data = np.c_[first, np.ones(100), second, np.ones(100)].T
        for name, values in labels.items():
            savemat(folder / f"{name}.mat", {"data": data, "label": values})
    return folder


def test_it_prints_and_saves_the_mean_over_scenes(adelaide, tmp_path, capsys):
    assert main(["evaluate", "--path", str(adelaide), "--out", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[:5] == ["Mean", "100", "2", "2", "5.00"]
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["scenes"]["tower"]["misclassification"] == pytest.approx(0.1)
    assert summary["settings"]["seeds"] == [0, 1, 2, 3, 4]


def test_a_scene_and_a_seed_can_be_chosen(adelaide, capsys):
    assert main(["evaluate", "--path", str(adelaide), "--scene", "HALL", "--seed", "7"]) == 0
    printed = capsys.readouterr().out
    assert "seeds 7\n" in printed
    assert "tower" not in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--filter", "hebnet"], "has no --filter"), (["--inlier_threshold", "0"], "threshold is 0")],
)
def test_wrong_flags_are_refused(adelaide, capsys, flags, message):
    assert main(["evaluate", "--path", str(adelaide), *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kept", [0, 200])
def test_a_truncated_file_is_named(adelaide, capsys, kept):
    file = min(adelaide.iterdir())
    file.write_bytes(file.read_bytes()[:kept])
    assert main(["evaluate", "--path", str(file)]) == 2
    assert f"Cannot read {file} as AdelaideRMF" in capsys.readouterr().err
