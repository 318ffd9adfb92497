import csv
import json

import pytest

from hebtorch import InputError
from hebtorch.support import files


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "result.txt"
    target.write_text("old")
    with pytest.raises(OSError, match="No space"), files.atomic_path(target) as partial:
        partial.write_text("half")
        raise OSError("No space left on device")
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    files.write_csv(tmp_path / "a.csv", ["name", "x"], [["=1+1", -2.5], ['a,"b"', 1]])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file))[1:] == [["'=1+1", "-2.5"], ['a,"b"', "1"]]


def test_json_is_strict(tmp_path):
    files.write_json(tmp_path / "a.json", {"a": [float("nan"), 1.0], "b": float("inf")})
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [None, 1.0], "b": None}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_yaml_as_editors_save_it(tmp_path, encoding, line_end):
    (tmp_path / "a.yaml").write_bytes(f"name: Cœur{line_end}rate: 1e-3{line_end}".encode(encoding))
    assert files.read_yaml(tmp_path / "a.yaml") == {"name": "Cœur", "rate": 0.001}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: !!python/name:os.getcwd", "object tags"),
        ("a: 1\na: 2", "line 2: 'a' is given twice"),
        ("a:\n\tb: 1", "spaces"),
        ("", "no settings"),
        ("a\0", "not a text file"),
    ],
)
def test_bad_yaml_names_its_cause(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        files.read_yaml(tmp_path / "a.yaml")


@pytest.mark.parametrize("version", [None, 0, 3, "1", True])
def test_an_unknown_format_version_is_refused(version):
    with pytest.raises(InputError, match="Upgrade"):
        files.check_version(version, 2, "file")
