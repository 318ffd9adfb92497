"""A run's folder, whose ``run.json`` says which settings its checkpoints belong to."""

import itertools
import json
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hebtorch.filters.weights.checkpoints import BEST
from hebtorch.support.errors import InputError
from hebtorch.support.files import check_version, read_text, write_json
from hebtorch.training.callbacks import LAST

VERSION = 1
_RECORD = "run.json"


def _read(folder: Path) -> dict[str, Any] | None:
    path = folder / _RECORD
    if not path.is_file():
        return None
    try:
        record = dict(json.loads(read_text(path)))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged. Delete it, or choose another folder.") from error
    check_version(record.get("version"), VERSION, path)
    return record


def _differences(folder: Path, settings: Mapping[str, Any]) -> list[str]:
    stored = (_read(folder) or {}).get("settings", settings)
    return [key for key in settings if stored.get(key, settings[key]) != settings[key]]


def default_folder(name: str, settings: Mapping[str, Any]) -> Path:
    """The first of ``runs/NAME``, ``runs/NAME-2``, … that no other settings have taken."""
    folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
    return next(x for x in folders if not (_holds_weights(x) and _differences(x, settings)))


def _holds_weights(folder: Path) -> bool:
    return (folder / LAST).exists() or (folder / BEST).exists()


def claim(folder: Path, settings: Mapping[str, Any], may_differ: bool) -> str:
    """Record the settings, unless that would overwrite another run. Returns the run's id."""
    differences = _differences(folder, settings)
    if differences and _holds_weights(folder) and not may_differ:
        raise InputError(
            f"{folder} holds a run with other settings ({', '.join(differences)}). Choose another "
            f"--trainer.default_root_dir, or continue it anyway with --ckpt_path {folder / LAST}."
        )
    record = _read(folder)
    if record is None or differences:
        record = {"version": VERSION, "id": uuid.uuid4().hex[:12], "settings": dict(settings)}
        write_json(folder / _RECORD, record)
    return str(record.get("id"))
