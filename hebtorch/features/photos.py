"""Reading and resizing photos. A pixel's centre has whole coordinates, as in OpenCV."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from hebtorch.support.errors import InputError
from hebtorch.support.files import PathLike
from hebtorch.support.limits import MAX_MEGAPIXELS

_QUARTER_TURNS = (5, 6, 7, 8)


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    """The photo with only its header read. Faults in the block become an ``InputError``."""
    too_large = f"{path} has over {MAX_MEGAPIXELS} megapixels, the limit. Scale it down."
    try:
        with warnings.catch_warnings():
            # Pillow warns from 89 megapixels, which is within our limit.
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(Path(path).expanduser()) as photo:
                if photo.width * photo.height > MAX_MEGAPIXELS * 1_000_000:
                    raise InputError(too_large)
                yield photo
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except UnidentifiedImageError as error:
        raise InputError(
            f"{path} is not a photo in a known format. Save it as JPEG, PNG, TIFF or PPM."
        ) from error
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot read the photo {path}: {reason}. Check the path.") from error
        raise InputError(f"The photo {path} is damaged ({error}). Copy it again.") from error


def photo_sizes(path: PathLike) -> tuple[tuple[int, int], tuple[int, int]]:
    """(width, height) as stored, and after the EXIF rotation."""
    with _opened(path) as photo:
        width, height = photo.size
        turned = photo.getexif().get(ExifTags.Base.Orientation) in _QUARTER_TURNS
    return (width, height), (height, width) if turned else (width, height)


def read_photo(path: PathLike, *, colour: bool = False, upright: bool = True) -> np.ndarray:
    """A photo as uint8: (H, W) grey, or (H, W, 3) RGB with ``colour``.

    ``upright`` applies the EXIF rotation, as viewers and ``cv2.imread`` do and COLMAP does not.
    A photo over the size limit is refused before it is decoded.
    """
    with _opened(path) as stored:
        photo = ImageOps.exif_transpose(stored) if upright else stored
        if photo.mode.startswith(("I", "F")):
            # Pillow would clip deep pixels at 255.
            deep = np.nan_to_num(np.asarray(photo, np.float32), posinf=0).clip(min=0)
            photo = Image.fromarray((deep * (255 / (deep.max() or 1))).round().astype(np.uint8))
        return np.array(photo.convert("RGB" if colour else "L"))


def resize(photo: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """A uint8 photo at (width, height), without aliasing."""
    return np.array(Image.fromarray(photo).resize(size, Image.Resampling.BICUBIC))


def shrink_to(photo: np.ndarray, pixels: int) -> np.ndarray:
    """The photo scaled down to about ``pixels`` pixels, or itself if it has no more."""
    height, width = photo.shape[:2]
    factor = math.sqrt(pixels / (width * height))
    if factor >= 1:
        return photo
    return resize(photo, (math.ceil(width * factor), math.ceil(height * factor)))


def resizing_map(old: tuple[int, int], new: tuple[int, int]) -> np.ndarray:
    """The 3×3 map of pixel coordinates when (width, height) goes from ``old`` to ``new``."""
    x, y = new[0] / old[0], new[1] / old[1]
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])
