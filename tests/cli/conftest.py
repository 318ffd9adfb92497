import json
import socket
from pathlib import Path

import pytest

from hebtorch.cli.main import main
from hebtorch.data.synthetic import write_cases
from hebtorch.data.synthetic_case import make_case


@pytest.fixture(scope="session")
def small_root(tmp_path_factory):
    """Two train and two test scenes of six easy cases each."""
    root = tmp_path_factory.mktemp("small data")
    scenes = {"Mill": "train", "Pier": "train", "Arch": "test", "=<b>Dome$": "test"}
    for number, (name, split) in enumerate(scenes.items()):
        cases = [make_case(10 * number + i, matches=150 + 20 * i, inliers=50) for i in range(6)]
        write_cases(root, name, split, cases)
    return root


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture
def plug_ins(monkeypatch):
    """Makes ``my_methods`` importable, as a user's module would be."""
    folder = str(Path(__file__).parent / "plug_ins")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", folder)


@pytest.fixture
def evaluate(small_root, tmp_path):
    """Runs ``hebtorch evaluate`` without workers, and returns the summary."""

    def run(*flags, out="out", status=0):
        data = ["--path", small_root, "--split", "test", "--core_number", 0]
        arguments = ["evaluate", *data, "--out", tmp_path / out, *flags]
        assert main([str(argument) for argument in arguments]) == status
        return None if status else json.loads((tmp_path / out / "summary.json").read_text())

    return run
