"""Saving matplotlib figures."""

from pathlib import Path
from typing import TYPE_CHECKING

from hebtorch.support.errors import InputError
from hebtorch.support.files import PathLike, atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def figure_path(path: PathLike) -> Path:
    """Check, before the work, that ``path`` can name a figure."""
    target = Path(path).expanduser()
    if target.suffix.casefold() not in _SUFFIXES or target.is_dir():
        raise InputError(f"Cannot draw to {path}. Name a file that ends in {', '.join(_SUFFIXES)}.")
    return target


def save_figure(figure: "Figure", path: PathLike) -> None:
    with atomic_path(figure_path(path)) as partial:
        figure.savefig(partial, dpi=130)
