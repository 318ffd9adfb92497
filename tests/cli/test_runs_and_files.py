"""Runs that meet each other, and files that could be lost or misread."""

import dataclasses
import json
import re
import shlex
import shutil

import pytest
import yaml

from hebtorch.benchmark import tuning
from hebtorch.cli.main import main
from hebtorch.data.synthetic import write_cases
from hebtorch.data.synthetic_case import make_case
from hebtorch.inspection import published
from hebtorch.support.locks import own_folder

OPENCV = ("--estimator", "opencv_prosac")


def run(*arguments):
    return main([str(argument) for argument in arguments])


def cases(count=3):
    return [make_case(seed, matches=150, inliers=50) for seed in range(count)]


@pytest.mark.parametrize("command", ["evaluate", "benchmark --config quick", "uncertainty"])
def test_a_folder_in_use_is_refused_and_left_alone(small_root, tmp_path, capsys, command):
    (tmp_path / "summary.json").write_text("theirs")
    with own_folder(tmp_path):
        assert run(*command.split(), "--path", small_root, "--out", tmp_path) == 2
    assert "Another run is writing" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.glob("[!.]*")] == ["theirs"]


def test_two_tunings_into_one_file_are_both_kept(small_root, tmp_path, monkeypatch):
    def tune(estimator):
        flags = "--path", small_root, "--subsample", 2, "--core_number", 0, "--estimator", estimator
        return run("tune", *flags, "--option", "threshold=3", "--out", tmp_path / "tuned.yaml")

    def meanwhile(*arguments):
        monkeypatch.undo()
        assert (tune("opencv_lsq"), tune("opencv_rho")) == (0, 2)
        tuning.tune(*arguments)

    monkeypatch.setattr(tuning, "tune", meanwhile)
    assert tune("opencv_rho") == 0
    settings = yaml.safe_load((tmp_path / "tuned.yaml").read_text())["settings"]
    assert list(settings) == ["opencv_lsq", "opencv_rho"]


@pytest.mark.parametrize("is_evaluated", [True, False])
def test_exported_scores_never_replace_a_scene(evaluate, small_root, tmp_path, is_evaluated):
    (tmp_path / "mine").mkdir()
    scene = tmp_path / "mine" / "Arch.h5"
    before = shutil.copy(small_root / "test" / "Arch_homographies.h5", scene).read_bytes()
    data = ("--path", scene) if is_evaluated else ()
    evaluate(*OPENCV, *data, "--export_scores", scene.parent, status=2)
    assert [path.read_bytes() for path in scene.parent.iterdir()] == [before]


def test_an_unlisted_file_is_named_and_the_others_keep_their_pose_maa(evaluate, tmp_path, capsys):
    root = tmp_path / "heb"
    for name in ("Roman_Forum", "copy"):
        write_cases(root, name, "test", cases())
    (root / "dataset_configuration.yaml").unlink()
    summary = evaluate(*OPENCV, "--path", root)
    assert summary["pose_maa"] == summary["scenes"]["Roman_Forum"]["pose_maa"] > 0
    assert summary["scenes"]["copy"]["pose_maa"] is None
    messages = capsys.readouterr().err
    assert "copy_homographies.h5 is not one of HEB's scenes" in messages
    assert "leave out what has no scale: copy" in messages


def test_settings_apply_in_any_letter_case_beneath_a_recipes_own(
    small_root, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("hebtorch.benchmark.report.writing.write_report", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.yaml").write_text(
        "version: 1\nsettings: {OpenCV_RHO: {threshold: 7, top_k: 50}}"
    )
    (tmp_path / "r.yaml").write_text(
        "iterations: 9\nmethods: [{estimator: opencv_rho, options: {top_k: 60}}]"
    )
    flags = "--config", "r.yaml", "--settings", "s.yaml", "--core_number", 0, "--out", "out"
    assert run("benchmark", "--path", small_root, *flags) == 0
    options = json.loads((tmp_path / "out" / "results.json").read_text())["rows"][0]["options"]
    assert (options["threshold"], options["top_k"]) == (7, 60)
    assert "lacks" not in capsys.readouterr().err


@pytest.mark.parametrize("command", ["check", "evaluate --estimator oracle", "evaluate --scene x"])
def test_escape_codes_in_a_name_are_shown_as_text(tmp_path, capsys, command):
    root = tmp_path / "\x1b[31m"
    write_cases(root, "A\x1b[2J\x9b\u202eB", "train", cases())
    run(*command.split(), "--path", root)
    printed = "".join(capsys.readouterr())
    assert r"A\x1b[2J\x9b\u202eB" in printed
    assert not set(printed) & set("\x1b\x9b\u202e")


def test_the_opencv_flag_keeps_file_order_as_the_official_script(facades, evaluate):
    flags = ["--path", facades, "--scene", "Sceaux", "--snn_threshold", 0.8, "--confidence", 0.99]
    flags += ["--inlier_threshold", 3]
    assert round(evaluate(*flags, "--opencv_flag", "RHO")["reprojection_maa"], 3) == 0.129
    assert round(evaluate(*flags, "--estimator", "opencv_rho")["reprojection_maa"], 3) == 0.287


def test_absurdly_many_processes_are_refused(evaluate, capsys):
    evaluate("--devices", 100_000, status=2)
    assert "Give at most" in capsys.readouterr().err


@pytest.mark.parametrize(("offset", "verdict"), [(0, "They agree"), (-0.9, "THEY DIFFER")])
def test_check_compares_a_stand_in_for_heb_and_says_what_to_run(
    evaluate, tmp_path, monkeypatch, capsys, offset, verdict
):
    root = tmp_path / "my heb"
    write_cases(root, "NYC_Library", "train", cases(8))
    flags = "--inlier_threshold 8 --snn_threshold 0.8 --maximum_iterations 4096 --split train"
    figure = evaluate("--path", root, "--estimator", "kornia", *flags.split())["reprojection_maa"]
    kornia, homlib = published.PUBLISHED
    claimed = dataclasses.replace(kornia, figure=figure + offset)
    monkeypatch.setattr(published, "PUBLISHED", (claimed, homlib))
    capsys.readouterr()
    assert run("check", "--path", root) == 0
    printed = capsys.readouterr().out
    shown = re.search(rf"kornia has (\S+) on 8 cases.*tolerance of 0.*{verdict}", printed)
    assert float(shown[1]) == pytest.approx(figure, abs=1e-3)
    assert re.search("Not compared: HomLib.*needs Yorkminster", printed)
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(printed.rpartition("Next: hebtorch")[2])) == 0
    assert (tmp_path / "runs" / "first" / "summary.json").is_file()


def test_check_repeats_homlibs_protocol_on_all_eight_scenes(tmp_path, capsys):
    pytest.importorskip("poselib")
    for name in published.PUBLISHED[1].scenes:
        write_cases(tmp_path, name, "test", cases(2))
    assert run("check", "--path", tmp_path, "--split", "test") == 0
    assert re.search(
        r"pose mAA of 0.334, and poselib has \d.\d+ on 16 cases", capsys.readouterr().out
    )
