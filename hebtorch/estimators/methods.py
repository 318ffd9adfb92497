"""A method is an estimator's name with all its options settled. It is plain, picklable data."""

import functools
import hashlib
import importlib.metadata
import inspect
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hebtorch import ransac
from hebtorch.estimators.peers.registry import CUTS, HEAD, PEERS
from hebtorch.estimators.settings import read_settings, shipped_settings
from hebtorch.filters.interface import Head
from hebtorch.ransac.api import BACKENDS
from hebtorch.ransac.options import Options
from hebtorch.support.errors import InputError, choose, import_class
from hebtorch.support.files import PathLike
from hebtorch.support.formatting import label_of

OURS = ("hebtorch", "hebtorch_epipolar")
ORACLE = "oracle"
STORED = "stored"
ESTIMATORS = (*OURS, ORACLE, *PEERS)
COMMON = ("threshold", *CUTS, "max_iterations", "confidence", "seed")
_OUR_OPTIONS = (*COMMON, "half_weight_rank")

# Beneath the shipped settings, which lack a peer that was not installed when they were tuned.
_PEER_DEFAULTS = {
    "threshold": 3.0,
    "snn_threshold": 0.9,
    **dict.fromkeys(HEAD),
    "max_iterations": 1000,
    "confidence": 0.999,
    "seed": 0,
}


@dataclass(frozen=True)
class Method:
    """``estimator`` is one of ``ESTIMATORS``, a class path, or ``STORED``."""

    estimator: str
    options: Mapping[str, Any]

    @property
    def is_plug_in(self) -> bool:
        return is_class_path(self.estimator)

    def changed(self, **options: Any) -> "Method":
        """With other values for the options that it has."""
        known = {name: value for name, value in options.items() if name in self.options}
        return _checked(Method(self.estimator, {**self.options, **known}))

    def origin(self) -> str:
        """Changes whenever the code or the file behind the method does."""
        if self.estimator in OURS:
            return _our_source()
        if self.estimator in PEERS:
            return version_of(PEERS[self.estimator].distribution)
        if self.estimator == STORED:
            return file_stamp(Path(self.options["file"]))
        return source_digest(import_class(self.estimator, "estimator")) if self.is_plug_in else ""


ORACLE_METHOD = Method(ORACLE, {})


def is_class_path(name: str) -> bool:
    return "." in name or ":" in name


def canonical_name(name: str) -> str:
    return name if is_class_path(name) else choose(name, ESTIMATORS, "estimator")


def settle(name: str, options: Mapping[str, Any] | None = None, head: Head | None = None) -> Method:
    """Fill the options that are left out with the estimator's tuned ones, and check them all.

    ``head`` is the default head of the filter whose scores the estimator will get, if any. It
    replaces the default SNN cut, and is itself replaced by a ``score_threshold`` or ``top_k``.
    """
    name = canonical_name(name)
    defaults = _defaults(name)
    known = dict.fromkeys([*COMMON, *defaults, *_parameters(name)])
    given = {}
    for key, value in (options or {}).items():
        takes_any = is_class_path(name) and "**" in known
        key = key if takes_any else choose(key, known, f"option of {name}")
        if key in defaults or key in _parameters(name) or takes_any:
            given[key] = None if str(value).strip().casefold() == "none" else value
        elif name != ORACLE:
            warnings.warn(f"{name} takes no {key}, so it is ignored.", stacklevel=2)
    if head is not None and name != ORACLE:
        defaults["snn_threshold"] = None
        if not given.keys() & set(HEAD):
            defaults |= {key: getattr(head, key) for key in HEAD}
        if name in OURS:
            defaults["half_weight_rank"] = head.half_weight_rank
    elif given.get("score_threshold") is not None:
        raise InputError(
            "A score threshold needs a learned filter or precomputed scores. "
            "Give one, or cut by the SNN ratio with snn_threshold."
        )
    return _checked(Method(name, defaults | given))


def frozen_options(
    file: PathLike, name: str, filter_name: str | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """A method's options in a file of settings, overridden by ``given``."""
    settings = read_settings(file)
    frozen = settings[choose(label_of(name, filter_name), settings, f"method in {file}")]
    replaced = HEAD if given.keys() & set(HEAD) else ()
    return {key: value for key, value in frozen.items() if key not in replaced} | dict(given)


def stored(file: Any, threshold: float | None = None) -> Method:
    """Homographies computed elsewhere; ``threshold`` serves only to count their inliers."""
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"There is no file {file}. Give an HDF5 file of homographies.")
    threshold = Options.threshold if threshold is None else threshold
    return _checked(Method(STORED, {"file": str(path), "threshold": threshold}))


def _defaults(name: str) -> dict[str, Any]:
    if name in OURS:
        tuned = Options(epipolar=name == "hebtorch_epipolar")
        return {key: getattr(tuned, key) for key in _OUR_OPTIONS} | {"backend": "auto"}
    if name in PEERS:
        PEERS[name].check_installed()
        return {**_PEER_DEFAULTS, **PEERS[name].options, **shipped_settings().get(name, {})}
    if name == ORACLE:
        return {}
    # The cuts reach a plug-in through its mask. Of its own options, these are tuned or swept.
    declared = _parameters(name)
    swept = {key: declared.get(key) for key in ("threshold", "max_iterations", "seed")}
    return dict.fromkeys(CUTS) | {key: value for key, value in swept.items() if value is not None}


def _parameters(name: str) -> dict[str, Any]:
    """A plug-in's options and their defaults, with ``**`` if it takes any keyword."""
    if not is_class_path(name):
        return {}
    target = import_class(name, "estimator")
    if not callable(target):
        raise InputError(f"{name} is not an estimator. Give the path of a class or a function.")
    parameters = list(inspect.signature(target).parameters.values())
    return {
        "**" if p.kind is p.VAR_KEYWORD else p.name: None if p.default is p.empty else p.default
        for p in (parameters if inspect.isclass(target) else parameters[5:])
        if p.kind is not p.VAR_POSITIONAL
    }


def _checked(method: Method) -> Method:
    options = dict(method.options)
    if isinstance(count := options.get("max_iterations"), float) and count.is_integer():
        options["max_iterations"] = int(count)
    Options(**{key: options[key] for key in _OUR_OPTIONS if key in options})
    for key in ("threshold", "snn_threshold"):
        if options.get(key) is not None:
            options[key] = float(options[key])
    if method.estimator in OURS:
        options["backend"] = choose(options["backend"], BACKENDS, "backend")
    if method.estimator in PEERS:
        options["seed"] %= 2**31
        if options["confidence"] == 1:
            raise InputError(f"{method.estimator} needs a confidence below 1. Try 0.999999.")
        for key, default in PEERS[method.estimator].options.items():
            kinds = (float, int) if isinstance(default, float) else (type(default),)
            if type(options[key]) not in kinds:
                raise InputError(f"{key} is {options[key]!r}. Give a value like {default!r}.")
    return Method(method.estimator, options)


@functools.cache
def version_of(distribution: str) -> str:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def file_stamp(path: Path) -> str:
    status = path.stat()
    return f"{path.name}:{status.st_size}:{status.st_mtime_ns}"


def source_digest(definition: Any) -> str:
    """Of the file that defines a class or function."""
    file = getattr(inspect.getmodule(definition), "__file__", None)
    return _digest([Path(file)]) if file else ""


@functools.cache
def _our_source() -> str:
    return _digest(sorted(Path(ransac.__file__).parent.rglob("*.py")))


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
