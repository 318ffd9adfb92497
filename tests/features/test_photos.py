import numpy as np
import pytest
from PIL import Image

from hebtorch import InputError
from hebtorch.features.photos import photo_sizes, read_photo, resize, resizing_map

PIXELS = np.random.default_rng(0).integers(256, size=(20, 30), dtype=np.uint8)


@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (3, 2), (6, -1), (8, 1)])
def test_exif_rotation_is_applied_unless_declined(tmp_path, orientation, turns):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(PIXELS).save(path := tmp_path / "a.png", exif=exif)
    upright = np.rot90(PIXELS, turns)
    assert np.array_equal(read_photo(path), upright)
    assert np.array_equal(read_photo(path, upright=False), PIXELS)
    assert photo_sizes(path) == ((30, 20), upright.shape[::-1])


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P", "LA", "CMYK"])
def test_every_colour_mode_gives_the_same_grey(tmp_path, mode):
    Image.fromarray(PIXELS).convert(mode).save(path := tmp_path / "a.tif")
    assert np.array_equal(read_photo(path), PIXELS)
    assert read_photo(path, colour=True).shape == (20, 30, 3)


def test_sixteen_bits_are_scaled_not_clipped(tmp_path):
    Image.fromarray(PIXELS.astype(np.uint16) * 257).save(path := tmp_path / "a.png")
    assert np.array_equal(read_photo(path), PIXELS)


@pytest.mark.parametrize("side", [10_001, 60_000])
def test_a_huge_photo_is_refused_from_its_header(tmp_path, side):
    (path := tmp_path / "a.pgm").write_bytes(f"P5 {side} {side} 255 ".encode())
    with pytest.raises(InputError, match="over 100 megapixels"):
        read_photo(path)


@pytest.mark.filterwarnings("error")
def test_a_photo_at_the_limit_is_accepted_without_warning(tmp_path):
    (path := tmp_path / "a.pgm").write_bytes(b"P5 10000 10000 255 ")
    assert photo_sizes(path)[0] == (10_000, 10_000)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("none.jpg", "No such file"), ("text.jpg", "not a photo"), ("cut.jpg", "damaged")],
)
def test_unreadable_files_name_their_cause(tmp_path, name, cause):
    (tmp_path / "text.jpg").write_text("hello")
    Image.fromarray(PIXELS).save(cut := tmp_path / "cut.jpg")
    cut.write_bytes(cut.read_bytes()[:-100])
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_photo(tmp_path / name)


def test_the_resizing_map_follows_the_pixels():
    y, x = np.indices((90, 120))
    blob = (255 * np.exp(-((x - 70) ** 2 + (y - 33) ** 2) / 98)).round().astype(np.uint8)
    small = resize(blob, (50, 30))
    centroid = (np.indices(small.shape)[::-1] * small).sum((1, 2)) / small.sum()
    expected = resizing_map((120, 90), (50, 30)) @ [70, 33, 1]
    assert centroid == pytest.approx(expected[:2], abs=0.02)
