"""When saved work may be reused. A figure must be what a run in an empty folder would give."""

import functools
import hashlib
import importlib.metadata
import itertools
import json
import math
import platform
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hebtorch import __version__
from hebtorch.estimators.record import Method
from hebtorch.evaluation import journal
from hebtorch.support.fingerprint import fingerprint, own_code_digest
from hebtorch.support.progress import say

_LIBRARIES = ("torch", "numpy", "numba", "kornia")
# Of a user's saved batches, one in so many is recomputed, and at least so many.
_ONE_BATCH_IN, _LEAST_BATCHES = 20, 8
# What a method decides in a record; the errors follow from it.
_OUTCOME = ("case", "H", "success", "inliers", "kept", "fault")


@functools.cache
def version_of(distribution: str) -> str:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def versions(methods: Iterable[Method]) -> dict[str, str]:
    theirs = [name for method in methods for name in method.estimator.libraries()]
    libraries = {name: version_of(name) for name in (*_LIBRARIES, *theirs)}
    return {"hebtorch": __version__, "python": platform.python_version(), **libraries}


def journal_key(method: Method, *circumstances: object) -> str:
    """Covers all of hebtorch's code, the libraries, the method and what that is known to read."""
    identity = method.name, method.options, method.estimator.origin(method.options)
    return fingerprint(
        journal.VERSION, own_code_digest(), versions([method]), identity, circumstances
    )


def sample_batches(records: np.ndarray) -> list[np.ndarray]:
    """The cases of some of the batches that gave these records, spread over the dataset."""
    batches = np.unique(records["batch"])
    count = min(len(batches), max(_LEAST_BATCHES, math.ceil(len(batches) / _ONE_BATCH_IN)))
    chosen = batches[np.linspace(0, len(batches) - 1, count).round().astype(int)]
    return [records["case"][records["batch"] == batch] for batch in chosen]


def agree(saved: np.ndarray, again: np.ndarray) -> bool:
    """Whether the records of some cases came out as they were saved, bit for bit."""
    return outcome_digest([saved[np.isin(saved["case"], again["case"])]]) == outcome_digest([again])


def outcome_digest(runs: Iterable[np.ndarray]) -> str:
    """Of the records of some runs, without their times."""
    digest = hashlib.sha256()
    for records, field in itertools.product(runs, _OUTCOME):
        digest.update(np.nan_to_num(records[field]).tobytes())
    return fingerprint(digest.hexdigest())


def set_aside(out: Path, names: tuple[str, ...], **identity: str) -> None:
    """Move a finished result into ``previous-N``, unless it has this ``identity``.

    The first of ``names`` is the JSON file in which to look for that.
    """
    out.mkdir(parents=True, exist_ok=True)
    if not any((out / name).exists() for name in names):
        return
    try:
        if identity.items() <= json.loads((out / names[0]).read_bytes()).items():
            return
    except (ValueError, AttributeError, FileNotFoundError):
        pass  # Not ours, or damaged: all the more reason to keep it.
    folders = (out / f"previous-{number}" for number in itertools.count(1))
    folder = next(folder for folder in folders if not folder.exists())
    folder.mkdir()
    for name in names:
        if (out / name).exists():
            (out / name).rename(folder / name)
    say(f"{out} held another result; it is now in {folder}.")
