import struct

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from hebtorch import InputError
from hebtorch.features.photos import photo_sizes, read_photo, resize, resizing_map

PIXELS = np.random.default_rng(0).integers(256, size=(20, 30), dtype=np.uint8)
COLOURS = np.dstack([PIXELS, PIXELS[::-1], PIXELS[:, ::-1]])
ORIENTATION = 274
# Type, gain and offset.
DEPTHS = [
    (np.uint8, 1, 0),
    (np.int8, 1, -128),
    (np.uint16, 257, 0),
    (np.uint16, 4, 0),
    (np.int16, 3, -2000),
    (np.uint32, 1, 4e9),
    (np.float16, 1 / 256, 0),
    (np.float32, 0.1, -30),
    (np.float64, 1e-12, 0),
]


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


def viewed(stored, orientation):
    """As a viewer shows it; Pillow's turning of a picture in memory is the reference."""
    photo = Image.fromarray(stored)
    photo.getexif()[ORIENTATION] = orientation
    return np.array(ImageOps.exif_transpose(photo))


def exif(orientation):
    tags = Image.Exif()
    tags[ORIENTATION] = orientation
    return tags


def check(path, clean, orientation, tolerance=0):
    for upright, expected in ((True, viewed(clean, orientation)), (False, clean)):
        found = read_photo(path, colour=clean.ndim == 3, upright=upright)
        assert (found.shape, found.dtype) == (expected.shape, np.uint8)
        assert np.abs(found.astype(int) - expected).max() <= tolerance
        assert photo_sizes(path)[upright] == expected.shape[1::-1]


@settings(max_examples=150)
@given(
    mode=st.sampled_from(["1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "I;16", "I", "F"]),
    compression=st.sampled_from(["png", "raw", "tiff_lzw", "tiff_adobe_deflate", "packbits"]),
    orientation=st.integers(1, 8),
)
def test_any_mode_compression_and_orientation(tmp_path_factory, mode, compression, orientation):
    clean = {"1": (PIXELS > 127).astype(np.uint8) * 255, "RGB": COLOURS}.get(mode, PIXELS)
    photo, path = Image.fromarray(clean).convert(mode), tmp_path_factory.mktemp("photo") / "a"
    if compression == "png" and mode not in ("CMYK", "I", "F"):
        photo.save(path, "PNG", exif=exif(orientation))
    else:
        scheme = compression.replace("png", "raw")
        photo.save(path, "TIFF", compression=scheme, exif=exif(orientation))
    check(path, clean, orientation)


@settings(max_examples=150)
@given(
    depth=st.sampled_from(DEPTHS),
    colour=st.booleans(),
    planar=st.booleans(),
    orientation=st.integers(1, 8),
    storage=st.fixed_dictionaries(
        {
            "compression": st.sampled_from([None, "zlib", "lzma"]),
            "byteorder": st.sampled_from("<>"),
            "bigtiff": st.booleans(),
            "tile": st.sampled_from([None, (16, 16)]),
        }
    ),
)
def test_a_tiff_of_any_depth_and_layout(
    tmp_path_factory, depth, colour, planar, orientation, storage
):
    (dtype, gain, offset), clean = depth, COLOURS if colour else PIXELS
    stored = (clean.astype(np.float64) * gain + offset).astype(dtype)
    if colour:
        stored = np.moveaxis(stored, -1, 0) if planar else stored
        storage |= {"photometric": "rgb", "planarconfig": "separate" if planar else "contig"}
    path = tmp_path_factory.mktemp("photo") / "a.tif"
    tifffile.imwrite(path, stored, extratags=[(ORIENTATION, "H", 1, orientation)], **storage)
    check(path, clean, orientation)


@pytest.mark.parametrize("name", ["a.png", "a.ppm", "a.tif"])
def test_ten_bits_in_a_sixteen_bit_colour_file(tmp_path, name):
    cv2.imwrite(str(tmp_path / name), COLOURS[..., ::-1].astype(np.uint16) * 4)
    check(tmp_path / name, COLOURS, 1)


@pytest.mark.parametrize("orientation", [3, 6])
@pytest.mark.parametrize("kind", ["JPEG", "WEBP", "TIFF"])
def test_lossy_photos_are_turned_too(tmp_path, kind, orientation):
    ramp = np.add.outer(np.arange(20), 7 * np.arange(30)).astype(np.uint8)
    options = {"quality": 98, "compression": "jpeg", "exif": exif(orientation)}
    Image.fromarray(ramp).save(tmp_path / "a", kind, **options)
    check(tmp_path / "a", ramp, orientation, tolerance=4)


def test_odd_metadata_does_not_stop_a_photo_from_turning(tmp_path):
    def directory(*entries):
        return struct.pack(">H" + "HHII" * len(entries) + "I", len(entries), *sum(entries, ()), 0)

    # An altitude of −12 m, signed where the standard wants it unsigned.
    tags = directory((ORIENTATION, 3, 1, 6 << 16), (0x8825, 4, 1, 38)) + directory((6, 10, 1, 56))
    block = b"Exif\0\0MM\0*\0\0\0\x08" + tags + struct.pack(">ii", -12, 1)
    Image.fromarray(PIXELS).save(tmp_path / "a.jpg", exif=block, quality=100)
    check(tmp_path / "a.jpg", PIXELS, 6, tolerance=2)
    Image.fromarray(PIXELS).save(tmp_path / "b.jpg", exif=b"Exif\0\0junk", quality=100)
    check(tmp_path / "b.jpg", PIXELS, 1, tolerance=2)


@pytest.mark.parametrize(
    ("dtype", "low", "high", "stray", "rows"),
    [
        (np.uint16, 29_500, 29_600, np.linspace(40_000, 58_744, 90), 1),
        (np.uint16, 29_500, 29_600, 0, 40),
        (np.float32, -25, -3, [np.nan, np.inf, -np.inf] * 30, 10),
        (np.float32, 0, 255, [-9999, -9999, -32768] * 30, 30),
        (np.float32, 1e-9, 2e-9, np.finfo(np.float32).min, 60),
    ],
)
def test_telemetry_and_fill_values_take_no_contrast(tmp_path, dtype, low, high, stray, rows):
    clean = np.tile(PIXELS, (5, 3))
    stored = (low + clean / 255 * (high - low)).astype(dtype)
    stored[:rows] = stray
    tifffile.imwrite(tmp_path / "a.tif", stored)
    assert np.abs(read_photo(tmp_path / "a.tif").astype(int) - clean)[rows:].max() <= 3


@pytest.mark.parametrize(("ink", "clean"), [(0, 255 - PIXELS), (255, PIXELS)])
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_picture_in_the_alpha_channel_shows(tmp_path, ink, clean, name, dtype):
    stored = np.dstack([np.full((*PIXELS.shape, 3), ink), PIXELS]) * (np.iinfo(dtype).max // 255)
    if name.endswith("png"):
        cv2.imwrite(str(tmp_path / name), stored.astype(dtype))
    else:
        tifffile.imwrite(tmp_path / name, stored.astype(dtype), extrasamples=["unassalpha"])
    check(tmp_path / name, clean, 1)


def test_tiffs_that_one_decoder_cannot_read_go_to_the_next(tmp_path):
    Image.fromarray(PIXELS.astype(np.uint16) * 257).save(tmp_path / "a.tif", compression="zstd")
    check(tmp_path / "a.tif", PIXELS, 1, tolerance=1)
    planes = np.stack([PIXELS, np.full_like(PIXELS, 255)])
    layout = {"photometric": "minisblack", "planarconfig": "separate", "extrasamples": [2]}
    tifffile.imwrite(tmp_path / "b.tif", planes, **layout)
    check(tmp_path / "b.tif", PIXELS, 1)


def test_other_colour_spaces(tmp_path):
    Image.fromarray(PIXELS).convert("RGB").convert("LAB").save(tmp_path / "lab.tif")
    check(tmp_path / "lab.tif", PIXELS, 1, tolerance=2)
    tifffile.imwrite(
        tmp_path / "a.tif", ~(PIXELS.astype(np.uint16) * 257), photometric="miniswhite"
    )
    check(tmp_path / "a.tif", PIXELS, 1)
    bands = np.dstack([PIXELS, COLOURS, COLOURS])
    tifffile.imwrite(tmp_path / "b.tif", bands, photometric="minisblack", planarconfig="contig")
    check(tmp_path / "b.tif", PIXELS, 1)


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("compression", [None, "zlib", "lzma"])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_cut_tiff_is_called_damaged(tmp_path, dtype, compression):
    tifffile.imwrite(path := tmp_path / "a.tif", PIXELS.astype(dtype), compression=compression)
    whole = path.read_bytes()
    for length in (6, 20, 150, len(whole) - 100):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="damaged"):
            read_photo(path)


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
