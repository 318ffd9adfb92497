"""The commands follow the one rule for cuts, and say when a cut leaves nothing."""

import h5py
import pytest

OPENCV = ("--estimator", "opencv_prosac")
pytestmark = pytest.mark.usefixtures("plug_ins")


@pytest.mark.parametrize("estimator", ["hebtorch", "opencv_rho", "my_methods.Mine"])
def test_a_filter_of_nan_fails_every_pair_and_the_run_says_why(evaluate, capsys, estimator):
    summary = evaluate("--estimator", estimator, "--filter", "my_methods.Nothing")
    assert (summary["failure_rate"], summary["pose_maa"]) == (1, 0)
    assert summary["oracle"]["mean_inliers"] > 40
    assert "scores are NaN or -inf" in capsys.readouterr().err


def test_exported_scores_bring_their_head(evaluate, tmp_path, capsys):
    live = evaluate(*OPENCV, "--filter", "my_methods.Good", "--export_scores", tmp_path / "s")
    flags = *OPENCV, "--path_to_deep_prefiltered_dir", tmp_path / "s"
    read = evaluate(*flags)
    assert (read["settings"], read["pose_maa"]) == (live["settings"], live["pose_maa"])
    assert "warning" not in capsys.readouterr().err

    for path in (tmp_path / "s").glob("*.h5"):
        with h5py.File(path, "r+") as file:
            file.attrs.clear()  # As the official scripts write it.
    assert evaluate(*flags)["failure_rate"] == 1
    assert "score_threshold=0.5 leaves fewer than 4 matches in 12 of 12" in capsys.readouterr().err


def test_scores_of_two_filters_in_one_folder_are_refused(evaluate, tmp_path, capsys):
    evaluate(*OPENCV, "--filter", "my_methods.Good", "--export_scores", tmp_path / "s")
    evaluate(*OPENCV, "--scene", "Arch", "--export_scores", tmp_path / "s")
    evaluate(*OPENCV, "--path_to_deep_prefiltered_dir", tmp_path / "s", status=2)
    assert "mixes the scores" in capsys.readouterr().err


def test_the_snn_flag_is_ignored_with_precomputed_scores(evaluate, tmp_path, capsys):
    evaluate(*OPENCV, "--filter", "my_methods.Good", "--export_scores", tmp_path / "s")
    flags = *OPENCV, "--path_to_deep_prefiltered_dir", tmp_path / "s"
    assert evaluate(*flags) == evaluate(*flags, "--snn_threshold", 0.5)
    assert "--snn_threshold is ignored" in capsys.readouterr().err
    assert evaluate(*flags, "--option", "snn_threshold=0.5")["settings"]["snn_threshold"] == 0.5
