import math

import pytest

from hebtorch import InputError
from hebtorch.data.catalogue import read_catalogue
from hebtorch.data.layout import Layout
from hebtorch.data.opening import chosen_scenes

pytestmark = pytest.mark.filterwarnings("ignore:No file in", "ignore:There is no Alamo")

CONFIG = """\
TRAIN_SCENES:
- {name: Alamo, filename: Alamo_homographies.h5, scale: 2}
TEST_SCENES:
- {name: Alamo, filename: Alamo_homographies.h5, scale: 2}
- {name: Roman_Forum, filename: Roman_Forum_homographies.h5, scale: 3e0}
"""


@pytest.fixture
def root(tmp_path):
    root = tmp_path / "my data"
    for name in (
        "training_and_validation/updated_Alamo_homographies.h5",
        "test/Roman_Forum_homographies.h5",
        "test/._Roman_Forum_homographies.h5",
    ):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def found(path, *arguments, config=None):
    return [(s.name, s.split, s.scale) for s in Layout(path, config).scenes(*arguments)]


def test_root_split_folder_file_and_home(root, monkeypatch):
    forum = [("Roman_Forum", "test", 24.38904)]
    monkeypatch.setenv("HOME", str(root.parent))
    assert found(root) == [("Alamo", "train", 3.97745)]
    assert found(root, "TEST") == found(root / "test") == found("~/my data", "test") == forum
    assert found(root / "test" / "Roman_Forum_homographies.h5") == forum
    assert found(root, None, "roman_forum") == found(root, "test", ["ROMAN_FORUM"]) == forum
    monkeypatch.chdir(root / "test")
    assert found(".") == found("../test/..", "test") == forum


def test_a_loose_file_takes_its_split_from_the_list(tmp_path):
    (tmp_path / "Union_Square_homographies.h5").touch()
    assert found(tmp_path) == [("Union_Square", "test", 6.85125)]


def test_an_unknown_scene_has_no_scale(tmp_path):
    (tmp_path / "Mine.h5").touch()
    ((name, split, scale),) = found(tmp_path / "Mine.h5", "test")
    assert (name, split, math.isnan(scale)) == ("Mine", "test", True)


def test_the_updated_file_is_preferred(root):
    (root / "training_and_validation" / "Alamo_homographies.h5").touch()
    assert [s.path.name for s in Layout(root).scenes()] == ["updated_Alamo_homographies.h5"]


def test_a_train_scene_listed_under_test_is_left_out_unless_named(root):
    (root / "dataset_configuration.yaml").write_text(CONFIG)
    with pytest.warns(UserWarning, match="Alamo is a train scene"):
        assert found(root, "test") == [("Roman_Forum", "test", 3)]
    with pytest.warns(UserWarning, match="test scene Alamo is read from .*training_and"):
        assert found(root, "test", "alamo") == [("Alamo", "test", 2)]
    assert [s.split for s in chosen_scenes(root, None, "alamo,roman_forum", None)] == [
        "train",
        "test",
    ]


def test_a_train_scene_in_the_test_folder_is_left_out(root):
    (root / "test" / "NYC_Library_homographies.h5").touch()
    with pytest.warns(UserWarning, match="NYC_Library is a train scene"):
        assert [name for name, *_ in found(root, "test")] == ["Roman_Forum"]
    assert found(root, "test", "nyc_library") == [("NYC_Library", "test", 6.95844)]


def test_a_partial_download_is_noted(root):
    with pytest.warns(UserWarning, match="No file in .*NYC_Library"):
        found(root)


def test_a_configuration_elsewhere(root, tmp_path):
    (tmp_path / "c.yaml").write_bytes(CONFIG.lower().replace("\n", "\r\n").encode("utf-16"))
    assert found(root, config=tmp_path / "c.yaml") == [("alamo", "train", 2)]


@pytest.mark.parametrize(
    ("place", "arguments", "message"),
    [
        ("nowhere", (), "polybox.*<root>/train/"),
        (".", ("tset",), "Did you mean 'test'"),
        (".", ("train", "Alamoo"), "Did you mean 'Alamo'"),
        (".", ("train", "Roman_Forum"), "not in the train split"),
        (".", ("test", "Yorkminster"), "no file for the scene Yorkminster"),
        (".", ("train", []), "empty"),
        ("test", ("train",), "belongs to the test split"),
    ],
)
def test_bad_choices(root, place, arguments, message):
    with pytest.raises(InputError, match=message):
        found(root / place, *arguments)


def test_an_empty_folder_gets_the_link(tmp_path):
    with pytest.raises(InputError, match=r"holds no train scenes.*polybox"):
        found(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TEST_SCENE:\n- name: A", "Did you mean 'TEST_SCENES'"),
        ("other: 1", "lists no scenes"),
        ("TEST_SCENES: A", "must be a list"),
        ("TEST_SCENES:\n- scale: 1", "has no name"),
        ("TEST_SCENES:\n- {name: A, scael: 1}", "Did you mean 'scale'"),
        ("TEST_SCENES:\n- name: A\n  scale: 1,5", "'1,5' is not a positive number"),
        ("TEST_SCENES:\n- {name: A, scale: -1}", "not a positive number"),
        ("TEST_SCENES:\n- name: A\n- name: a", "twice"),
        ("TEST_SCENES: !!python/object/apply:list []", "object tags"),
    ],
)
def test_bad_configurations(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_catalogue(tmp_path / "c.yaml")


def configure(root, filename):
    listed = f"TEST_SCENES:\n- {{name: Graz, filename: '{filename}'}}\n- name: Roman_Forum"
    (root / "dataset_configuration.yaml").write_text(listed)


@pytest.mark.parametrize("base", ["test", "."])
@pytest.mark.parametrize("filename", ["v2/Graz_homographies.h5", "v2\\Graz_homographies.h5"])
def test_a_file_name_with_a_folder_is_that_file_and_no_other(root, base, filename):
    configure(root, filename)
    (root / "test" / "Graz_homographies.h5").touch()
    with pytest.warns(UserWarning, match="No file in .*Graz"):
        assert [name for name, *_ in found(root, "test")] == ["Roman_Forum"]
    (named := root / base / "v2" / "Graz_homographies.h5").parent.mkdir()
    named.touch()
    for place in (root, root / "test"):
        assert Layout(place).scenes("test")[0].path == named
    chosen = root / "test" / "Graz_homographies.h5"
    assert [scene.path for scene in Layout(chosen).scenes()] == [chosen]


@pytest.mark.parametrize("names", [None, "graz"])
def test_a_train_file_never_stands_in_for_a_missing_test_file(root, names):
    configure(root, "Graz_homographies.h5")
    (in_train := root / "training_and_validation" / "Graz_homographies.h5").touch()
    with pytest.raises(InputError, match="belongs to the train split"):
        found(root, "test", names)
    configure(root, "training_and_validation/Graz_homographies.h5")
    with pytest.warns(UserWarning, match="test scene Graz is read from"):
        assert Layout(root).scenes("test", names)[0].path == in_train


def test_another_version_of_a_listed_file_is_named(root):
    configure(root, "updated_Graz_homographies.h5")
    (root / "test" / "Graz_homographies.h5").touch()
    with pytest.warns(UserWarning, match="There is no updated_Graz"):
        found(root, "test")


@pytest.mark.parametrize("name", ["010", "2024_06_01", "no", "2024-13-45"])
def test_a_scene_name_stays_text(tmp_path, name):
    (tmp_path / "c.yaml").write_text(f"TEST_SCENES:\n- name: {name}\n  scale: 010")
    (scene,) = read_catalogue(tmp_path / "c.yaml")["test"]
    assert (scene.name, scene.filename, scene.scale) == (name, f"{name}_homographies.h5", 10)
