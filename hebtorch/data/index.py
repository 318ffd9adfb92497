"""What is costly to learn about a scene file, cached outside the data folder."""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hebtorch.support.files import atomic_path, cache_folder
from hebtorch.support.fingerprint import fingerprint, stamp

# Part of the cache key: raise it when what is stored changes.
_VERSION = 1


def cached(file: Path, topic: str, compute: Callable[[], Any]) -> Any:
    """``compute()``, a JSON value, remembered until ``file`` changes. The cache may be unusable."""
    try:
        state = [_VERSION, stamp(file)]
        digest = fingerprint(file.resolve())
        place = cache_folder() / "index" / f"{digest}-{topic}.json"
    except (OSError, RuntimeError):
        return compute()
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(place.read_bytes())
        if stored["stamp"] == state:
            return stored["value"]
    value = compute()
    with contextlib.suppress(OSError), atomic_path(place) as partial:
        partial.write_text(json.dumps({"stamp": state, "value": value}))
    return value
