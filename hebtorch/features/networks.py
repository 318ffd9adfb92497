"""What learned detectors and matchers share: making them, and their weights."""

import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from hebtorch.support.errors import InputError, import_class
from hebtorch.support.files import PathLike
from hebtorch.support.fingerprint import code_digest

# Learned detectors and matchers need over a kilobyte a pixel, so photos are scaled down to this.
MAX_NETWORK_PIXELS = 1_000_000


@contextmanager
def downloading(name: str, what: str) -> Iterator[None]:
    """Around making a kornia module, which fetches its weights into torch's cache."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to load weights")
            yield
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot get the weights of {name} ({error}). Connect to the network, or download them "
            f"elsewhere and give the file as --{what}_weights ({what}_weights= in Python)."
        ) from error


def create_plug_in(
    path: str, what: str, weights: PathLike | None, device: torch.device, **offered: object
) -> Callable[..., object]:
    """A user's class, given those of the ``offered`` arguments that it takes."""
    create = import_class(path, what)
    try:
        taken = inspect.signature(create).parameters
        with downloading(path, what):
            module = create(**{name: value for name, value in offered.items() if name in taken})
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        but = f" but {', '.join(offered)}" if offered else ""
        raise InputError(
            f"Cannot create the {what} {path} ({error}). "
            f"Name a class that needs no argument{but}; a subclass can set others."
        ) from error
    if weights is not None:
        if not isinstance(module, nn.Module):
            raise InputError(f"The {what} {path} is no nn.Module, so it takes no weights.")
        load_state(module, read_state(weights), weights, path)
    return module.to(device).eval() if isinstance(module, nn.Module) else module


def read_state(path: PathLike) -> dict[str, Tensor]:
    """A state dictionary from a torch or safetensors file. No code in it is run."""
    file = Path(path).expanduser()
    try:
        if file.suffix == ".safetensors":
            return load_file(file)
        content = torch.load(file, map_location="cpu", weights_only=True)
        return {
            name: tensor.detach() for name, tensor in content.get("state_dict", content).items()
        }
    except Exception as error:  # A damaged file can raise almost anything in the unpickler.
        cause = getattr(error, "strerror", None) or type(error).__name__
        raise InputError(
            f"Cannot read the weights {path} ({cause}). Give a file that holds a state_dict()."
        ) from error


def load_state(module: nn.Module, state: Mapping[str, Tensor], path: PathLike, name: str) -> None:
    """Every parameter must be there; a buffer that the module derives itself need not."""
    fault = InputError(f"{path} does not hold the weights of {name}. Check the file.")
    try:
        missing = module.load_state_dict(state, strict=False).missing_keys
    except RuntimeError as error:
        raise fault from error
    if dict(module.named_parameters()).keys() & set(missing):
        raise fault


def module_digest(module: object) -> str:
    """Of the files that define a plug-in's class and its bases, and of its weights."""
    digest = hashlib.sha256("".join(map(code_digest, type(module).__mro__)).encode())
    for weights in module.state_dict().values() if isinstance(module, nn.Module) else ():
        if isinstance(weights, Tensor):
            digest.update(weights.cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
