import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from hebtorch import InputError
from hebtorch.support.devices import open_device


@pytest.fixture
def one_gpu(monkeypatch):
    def install(capability, architectures):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: architectures)

    return install


def test_a_build_without_the_v100_gets_the_install_line(one_gpu):
    one_gpu((7, 0), ["sm_75", "sm_80", "sm_120", "compute_120"])
    with pytest.raises(InputError, match=r"sm_70.*--force-reinstall.*cu126"):
        open_device("cuda")


@pytest.mark.parametrize(
    ("capability", "built_for"), [((7, 0), "sm_70"), ((8, 9), "sm_86"), ((12, 0), "compute_90")]
)
def test_a_build_that_serves_the_card_is_accepted(one_gpu, capability, built_for):
    one_gpu(capability, ["sm_60", built_for])
    assert open_device("CUDA:0") == torch.device("cuda:0")
    with pytest.raises(InputError, match="no cuda:1"):
        open_device("cuda:1")


@pytest.mark.parametrize(("name", "message"), [("gpu", "Use cpu, cuda"), ("cuda", "no CUDA GPU")])
def test_a_device_that_is_not_there(monkeypatch, name, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match=message):
        open_device(name)


def test_the_cpu_has_one_name():
    assert str(open_device("cpu:0")) == "cpu"


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_replaces_an_installed_torch_only_when_told_to(tmp_path):
    def planned(*settings):
        line = ["make", "--dry-run", "-C", Path(__file__).parents[2], "demo", f"VENV={tmp_path}"]
        return subprocess.run([*line, *settings], capture_output=True, text=True, check=True).stdout

    (tmp_path / ".installed").touch()
    assert "pip" not in planned()
    assert '--force-reinstall "torch==' in planned("TORCH_INDEX=wheels/cu126")
    for stamp in (".torch-cu126", ".installed"):
        (tmp_path / stamp).touch()
    assert "pip" not in planned("TORCH_INDEX=wheels/cu126/")
