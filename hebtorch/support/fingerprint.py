"""Telling whether what a saved result came from has changed."""

import functools
import hashlib
import importlib.util
import inspect
import json
from pathlib import Path

from hebtorch.support.files import PathLike

_LENGTH = 24


def fingerprint(*parts: object) -> str:
    """Of JSON values. Anything else counts by its text."""
    text = json.dumps(parts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:_LENGTH]


def content_digest(file: PathLike) -> str:
    """Reads the whole file, and so survives a copy."""
    with Path(file).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:_LENGTH]


def stamp(path: PathLike) -> str:
    """Changes when a file, or any file in a folder, is written or replaced. Reads none of them.

    Size and modification time can be kept through a change; the inode and its change time cannot.
    """
    path = Path(path)
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    found = [(f.name, f.stat()) for f in files if f.is_file() and f.suffix != ".pyc"]
    return fingerprint(
        [(name, of.st_size, of.st_mtime_ns, of.st_ctime_ns, of.st_ino) for name, of in found]
    )


def code_digest(definition: object) -> str:
    """Of the file that defines a class or a function; not of what that file imports."""
    file = getattr(inspect.getmodule(definition), "__file__", None)
    return content_digest(file) if file and Path(file).is_file() else ""


@functools.cache
def own_code_digest() -> str:
    """Of all of hebtorch's source, wherever it is installed."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return fingerprint([content_digest(file) for file in files if file.is_file()])


@functools.cache
def library_stamp(module: str) -> str:
    """Of an installed library's files, since one built from source may keep its version."""
    spec = importlib.util.find_spec(module)
    places = list(spec.submodule_search_locations or [spec.origin or ""]) if spec else []
    return fingerprint([stamp(place) for place in places if place])
