"""Tables of numbers in text files, as people and spreadsheets save them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hebtorch.support.errors import InputError
from hebtorch.support.files import read_text
from hebtorch.support.limits import MAX_MATCHES

_LARGEST_FILE = 512 * MAX_MATCHES
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


def read_table(path: Path, layout: str, numeric: Sequence[int] | None = None) -> np.ndarray:
    """The float64 columns ``numeric`` (by default all) of rows that ``layout`` names by words.

    Cells are separated by spaces, tabs, semicolons or commas. Blank lines, ``#`` comments and
    headings above the first row are skipped; any other odd line is an error.
    """
    if path.is_file() and path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is too large for the limit of {MAX_MATCHES:,} matches. Thin it.")
    width = len(layout.split())
    wanted = range(width) if numeric is None else numeric
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = _cells(line, width)
        numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if not cells or (not rows and 2 * sum(numbers) < min(len(cells), len(wanted))):
            continue
        if len(cells) != width or not all(numbers[column] for column in wanted):
            raise InputError(
                f"{path}, line {number}: cannot read {line.strip()[:80]!r}. "
                f"Write each line as '{layout}', with decimal points and spaces between."
            )
        if len(rows) == MAX_MATCHES:
            raise InputError(f"{path} has over {MAX_MATCHES:,} rows, the limit. Keep fewer.")
        rows.append([float(cells[column]) for column in wanted])
    if not rows:
        raise InputError(f"{path} holds no rows of numbers. Write each line as '{layout}'.")
    return np.array(rows)


def _cells(line: str, width: int) -> list[str]:
    line = re.sub(r"[\"'\[\]\ufeff]", " ", line.partition("#")[0]).replace("−", "-")
    cells = re.findall(r"[^\s;|]+", line)
    # If the row is whole without splitting at commas, those inside its cells are decimal commas.
    if len(cells) == width and not any("." in cell and "," in cell for cell in cells):
        return [cell.strip(",").replace(",", ".") for cell in cells]
    return re.findall(r"[^\s;|,]+", line)


def read_homography(path: Path) -> np.ndarray:
    """A regular 3×3 matrix, written as three lines."""
    H = read_table(path, "h1 h2 h3")
    if H.shape != (3, 3) or not np.isfinite(H).all() or np.linalg.det(H) == 0:
        raise InputError(f"{path} is not a homography. Write a regular matrix as 3 lines of 3.")
    return H
