"""An evaluation's summary, and the files of its output folder."""

import itertools
import json
import platform
from pathlib import Path
from typing import Any

import numpy as np

from hebtorch import __version__
from hebtorch.data.cases import Cases
from hebtorch.estimators.given import write_homographies
from hebtorch.estimators.methods import ORACLE_METHOD, Method, version_of
from hebtorch.estimators.peers.registry import PEERS
from hebtorch.evaluation.filtering import Filtering
from hebtorch.evaluation.journal import CRASHED, HUNG
from hebtorch.evaluation.loop import Evaluator
from hebtorch.metrics.errors import ERRORS
from hebtorch.metrics.summary import summarise
from hebtorch.support.files import write_csv, write_json
from hebtorch.support.progress import say

VERSION = 1
WORK_FOLDER = "work"
# The summary is written last and moved first: where it stands, the other files are whole.
_FILES = ("summary.json", "pairs.csv", "homographies.h5")
_LIBRARIES = ("torch", "numpy", "numba")


def errors_of(records: np.ndarray) -> dict[str, np.ndarray]:
    return {name: records[name].copy() for name in ERRORS}


def figures_of(records: np.ndarray, data: Cases) -> dict[str, Any]:
    """The metrics, times and counts of some records, overall and under ``scenes``."""
    scenes = [data.ids[case][0] for case in records["case"].tolist()]
    figures = summarise(errors_of(records), scenes)
    names, scene_of = np.unique(np.array(scenes, object), return_inverse=True)
    for number, name in enumerate(names):
        figures["scenes"][name] |= _costs(records[scene_of == number])
    by_scene = figures.pop("scenes")
    return {**figures, **_costs(records), "scenes": by_scene}


def _costs(records: np.ndarray) -> dict[str, Any]:
    return {
        "mean_inliers": float(records["inliers"].mean()),
        "median_inliers": float(np.median(records["inliers"])),
        "ms_per_pair": 1000 * float(records["seconds"].mean()),
        "filter_ms_per_pair": 1000 * float(records["filter_seconds"].mean()),
        "crashes": int((records["fault"] == CRASHED).sum()),
        "timeouts": int((records["fault"] == HUNG).sum()),
    }


def describe_data(data: Cases) -> dict[str, Any]:
    files = {scene.name: str(scene.path) for scene in data.scenes}
    return {"name": data.label, "split": data.split, "files": files}


def versions(methods: list[Method]) -> dict[str, str]:
    peers = [PEERS[m.estimator].distribution for m in methods if m.estimator in PEERS]
    libraries = {name: version_of(name) for name in (*_LIBRARIES, *peers)}
    return {"hebtorch": __version__, "python": platform.python_version(), **libraries}


def evaluate(
    evaluator: Evaluator, method: Method, filtering: Filtering | None, out: Path | None = None
) -> dict[str, Any]:
    """Score a method, and the oracle beside it, on the whole dataset. Returns the summary."""
    data = evaluator.data
    cases = np.arange(len(data))
    key = evaluator.journal(method, filtering).key
    if out is not None:
        set_aside(out, _FILES, key)
    journals = evaluator.run([(method, cases), (ORACLE_METHOD, cases)], filtering, method.estimator)
    records = journals[0].read(cases)
    summary = {
        "version": VERSION,
        "estimator": method.estimator,
        **figures_of(records, data),
        **evaluator.timing(method),
        "oracle": figures_of(journals[1].read(cases), data) | {"filter_ms_per_pair": 0.0},
        "data": describe_data(data),
        "settings": {"estimator": method.estimator, **method.options},
        "filter": filtering and filtering.description | evaluator.batched_timing("the filter"),
        "versions": versions([method]),
        "fingerprint": key,
    }
    if out is not None:
        _write_pairs(out / "pairs.csv", data, records)
        write_homographies(out / "homographies.h5", data.ids, records["H"])
        write_json(out / "summary.json", summary)
    return summary


def set_aside(out: Path, names: tuple[str, ...], key: str) -> None:
    """Move a finished result of another configuration into ``previous-N``.

    The first of ``names`` is the JSON file that holds the result's fingerprint.
    """
    out.mkdir(parents=True, exist_ok=True)
    if not any((out / name).exists() for name in names):
        return
    try:
        if json.loads((out / names[0]).read_bytes())["fingerprint"] == key:
            return
    except (ValueError, KeyError, TypeError, FileNotFoundError):
        pass  # Not ours, or damaged: all the more reason to keep it.
    folders = (out / f"previous-{number}" for number in itertools.count(1))
    folder = next(folder for folder in folders if not folder.exists())
    folder.mkdir()
    for name in names:
        if (out / name).exists():
            (out / name).rename(folder / name)
    say(f"{out} held another result; it is now in {folder}.")


def _write_pairs(path: Path, data: Cases, records: np.ndarray) -> None:
    columns = {
        "success": records["success"].astype(int),
        **errors_of(records),
        **{name: records[name] for name in ("inliers", "true_inliers", "matches")},
        "ms": (1000 * records["seconds"]).round(4),
        "filter_ms": (1000 * records["filter_seconds"]).round(4),
        "fault": np.array(["", "crash", "timeout"], object)[records["fault"]],
    }
    rows = zip(data.ids, *columns.values(), strict=True)
    write_csv(path, ["scene", "name", *columns], ([*case, *cells] for case, *cells in rows))
