"""What a program can rely on, as plain data: names, parameters, members, flags, layer names."""

import argparse
import contextlib
import hashlib
import importlib
import inspect
import io
import json
import pkgutil
import re
from unittest import mock

import hebtorch
from hebtorch.cli.main import COMMANDS, main
from hebtorch.filters.registry import FILTERS

# Public without being in an `__all__`.
OTHERS = ["hebtorch.cli.main.main", "hebtorch.data.synthetic_case.make_case", *FILTERS.values()]


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def public_paths():
    packages = [f"hebtorch.{x.name}" for x in pkgutil.iter_modules(hebtorch.__path__) if x.ispkg]
    return [
        f"{package}.{name}"
        for package in ["hebtorch", *packages]
        for name in getattr(importlib.import_module(package), "__all__", [])
    ] + OTHERS


def parameters(function):
    """Each as ``name``, with ``*`` in front if keyword-only and ``=`` behind if optional."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        "*" * (x.kind is x.KEYWORD_ONLY) + x.name + "=" * (x.default is not x.empty)
        for x in listed
        if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]


def callables():
    """The parameters of every public function and class, and of the classes' own members."""
    found = {}
    for path in public_paths():
        found[path] = parameters(target := find(path))
        if inspect.isclass(target) and path not in FILTERS.values():
            ours = [base for base in target.__mro__ if base.__module__.startswith("hebtorch")]
            for name in {x for base in ours for x in vars(base) if not x.startswith("_")}:
                member = getattr(target, name)
                found[f"{path}.{name}"] = parameters(member) if callable(member) else []
    return dict(sorted(found.items()))


def flags(command):
    """Those that the command's parser knows when it is about to print its help."""
    seen = []

    def print_help(parser, *_):
        seen.extend(x for action in parser._actions for x in action.option_strings or [action.dest])

    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", print_help),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(SystemExit),
    ):
        main([command, "--help"])
    # The trainer's are Lightning's to keep.
    return sorted(x for x in seen if not re.match(r"--trainer\.|--print_shtab|.*\.help$", x))


def layers(path):
    """A digest of a network's state-dict names and shapes."""
    shapes = {key: list(value.shape) for key, value in find(path)().state_dict().items()}
    return hashlib.sha256(json.dumps(shapes, sort_keys=True).encode()).hexdigest()[:16]


def surface():
    return {
        "callables": callables(),
        "flags": {command: flags(command) for command in COMMANDS},
        "filters": FILTERS,
        # hebnet may grow; its released weights are pinned by their scores.
        "layers": {name: layers(path) for name, path in FILTERS.items() if name != "hebnet"},
    }
