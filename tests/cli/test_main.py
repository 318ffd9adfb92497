import importlib
import subprocess
import sys

import pytest

from hebtorch.cli.main import COMMANDS, main


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(ran.stdout.splitlines()[-1].split())


def test_help_loads_no_torch():
    code = f"""
from contextlib import suppress
from hebtorch.cli.main import main
for command in {["--help", *(name for name in COMMANDS if name != "train")]}:
    with suppress(SystemExit):
        assert main([command, "--help"]) == 0
"""
    assert "torch" not in modules_after(code)


def test_the_dataset_loads_no_heavy_library():
    heavy = {"lightning", "wandb", "numba", "matplotlib", "kornia", "cv2", "torchmetrics"}
    assert not heavy & modules_after("import hebtorch; hebtorch.HEB, hebtorch.collate")


@pytest.mark.parametrize(
    "package",
    [
        "",
        *".geometry .features .data .metrics .ransac .filters .benchmark .builder .uncertainty".split(),
    ],
)
def test_every_public_name_exists_and_is_documented(package):
    module = importlib.import_module(f"hebtorch{package}")
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evalute"], "Did you mean 'evaluate'?"),
        (["evaluate", "--snn-threshold", "0.8"], "Did you mean '--snn_threshold'?"),
        (["evaluate", "--seed", "x"], "whole number"),
    ],
)
def test_mistakes_get_a_message(capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
