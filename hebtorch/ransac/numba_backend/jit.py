"""How the kernels are compiled and cached."""

import hashlib
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numba.core.event

from hebtorch.geometry import minimal
from hebtorch.ransac import constants
from hebtorch.support import columns, limits
from hebtorch.support.files import cache_folder
from hebtorch.support.progress import say

F = TypeVar("F", bound=Callable[..., Any])

# These flags let reductions vectorise, yet keep NaN comparisons working.
_FLAGS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}
_INNER_FLAGS = {**_FLAGS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_config: Any = numba.config


def kernel(function: F) -> F:
    """Compile a function that only other kernels call."""
    return numba.njit(**_INNER_FLAGS)(function)


def stage(function: F) -> F:
    """A kernel with one caller, merged into it: Numba optimises all callees anew at each level."""
    return numba.njit(inline="always", **_INNER_FLAGS)(function)


def compile_entry(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    """Compile the function that Python calls, for one signature, or load it from the cache."""
    entry = numba.njit(**_FLAGS)(function)
    # Numba watches only the entry's own file for changes, so the folder is named after them all.
    here = Path(__file__).parent
    others = (Path(inspect.getfile(module)) for module in (constants, minimal, columns, limits))
    sources = [*sorted(here.glob("*.py")), *others]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    users_choice = _config.CACHE_DIR
    folder = Path(users_choice or cache_folder() / "numba") / digest
    if _is_writable(folder):
        _config.CACHE_DIR = str(folder)
        try:
            entry.enable_caching()
        finally:
            _config.CACHE_DIR = users_choice
        note = "once for this machine"
    else:
        note = f"set HEBTORCH_CACHE to keep it, as {folder} is not writable"
    with numba.core.event.install_listener("numba:compile", _Announcer(note)):
        entry.compile(arguments)
    entry.disable_compile()
    return entry


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


class _Announcer(numba.core.event.Listener):
    """Speaks when compilation really starts, which a cache hit never does."""

    def __init__(self, note: str) -> None:
        self.message = f"Compiling hebtorch's CPU kernel, for up to a minute ({note})."

    def on_start(self, event: Any) -> None:
        if self.message:
            say(self.message)
            self.message = ""

    def on_end(self, event: Any) -> None:
        pass
