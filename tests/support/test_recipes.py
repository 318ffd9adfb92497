from pathlib import Path

import pytest

from hebtorch import InputError
from hebtorch.support.recipes import find_recipe

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("name", ["cpu", "CPU", "cpu.yaml", "configs/cpu.yaml"])
def test_a_recipe_is_found_from_any_folder(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path("cpu").mkdir()
    assert find_recipe(name) == CONFIGS / "cpu.yaml"


def test_a_users_file_comes_first_and_a_wrong_name_gets_the_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cpu.yaml").touch()
    assert find_recipe("cpu.yaml") == Path("cpu.yaml")
    assert find_recipe("elsewhere/oanet.yaml") == Path("elsewhere/oanet.yaml")
    with pytest.raises(InputError, match=r"Did you mean 'oanet'.*hebnet-finetune"):
        find_recipe("oannet")
