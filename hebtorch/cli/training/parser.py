"""LightningCLI's parser, with our reader of YAML files and our kind of errors."""

import json
from collections.abc import Iterator
from typing import Any, NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from hebtorch.support.errors import InputError, suggestion
from hebtorch.support.recipes import find_recipe
from hebtorch.support.yaml_files import read_yaml

# These stay text, even where they read like a number.
_NAMES = ("data.path", "data.scenes", "data.validation_scenes", "trainer.default_root_dir")


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{' '.join(message.split()).rstrip('.')}. See 'hebtorch train --help'.")

    def prepare(self, arguments: list[str]) -> list[str]:
        """Check the names, and put each recipe's content in place of its name or path."""
        # Training is all there is, so LightningCLI's usual subcommand is optional.
        prepared, remaining = [], iter(arguments[arguments[:1] == ["fit"] :])
        for argument in remaining:
            flag, equals, value = argument.partition("=")
            if flag in ("-c", "--config") and (path := value if equals else next(remaining, "")):
                settings = _with_plain_network(read_yaml(find_recipe(path), _NAMES))
                if "methods" in settings:
                    raise InputError(
                        f"{path} is a benchmark's recipe. Use it with 'hebtorch benchmark'."
                    )
                for key in self._keys(settings):
                    self._check(key, f"setting '{key}' in {path}")
                argument = f"--config={json.dumps(settings, default=str, ensure_ascii=False)}"
            elif flag.startswith("--") and flag != "--":
                self._check(flag[2:].rstrip("+"), f"option {flag}")
            prepared.append(argument)
        # Before a config, --print_config would print that config alone.
        return sorted(prepared, key=lambda argument: argument.startswith("--print_config"))

    def _names(self) -> list[str]:
        flags = [flag for action in self._actions for flag in action.option_strings]
        return [flag[2:] for flag in flags if flag.startswith("--") and not flag.endswith("+")]

    def _is_group(self, key: str) -> bool:
        return any(name.startswith(f"{key}.") and name != f"{key}.help" for name in self._names())

    def _keys(self, settings: dict[str, Any], prefix: str = "") -> Iterator[str]:
        for key, value in list(settings.items()):
            name = f"{prefix}{key}"
            if value is None and self._is_group(name):
                del settings[key]  # A heading with nothing under it.
            elif isinstance(value, dict) and self._is_group(name):
                yield from self._keys(value, f"{name}.")
            else:
                yield name.rstrip("+")

    def _check(self, key: str, described: str) -> None:
        names = self._names()
        leaves = [name for name in names if not self._is_group(name)]
        if key in names or any(key.startswith(f"{leaf}.") for leaf in leaves):
            return
        elsewhere = [name for name in names if name.endswith("." + key.rpartition(".")[2])]
        hint = f" Did you mean {elsewhere[0]!r}?" if elsewhere else suggestion(key, names)
        raise InputError(f"Unknown {described}.{hint} See 'hebtorch train --help'.")


def _with_plain_network(settings: dict[str, Any]) -> dict[str, Any]:
    """Accepts Lightning's usual ``class_path`` and ``init_args`` for the network."""
    model = settings.get("model")
    network = model.get("network") if isinstance(model, dict) else None
    if isinstance(model, dict) and isinstance(network, dict) and "class_path" in network:
        model["network"] = network.pop("class_path")
        model["options"] = (network.pop("init_args", None) or {}) | (model.get("options") or {})
        if network:
            raise InputError(f"model.network has {list(network)}. Give class_path and init_args.")
    return settings
