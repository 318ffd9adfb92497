"""The flags that evaluate, tune and benchmark share: the method, and where it runs."""

import argparse
import functools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hebtorch.support.errors import InputError
from hebtorch.support.locks import own_folder
from hebtorch.support.progress import say

if TYPE_CHECKING:
    from hebtorch.evaluation.filtering import Filtering
    from hebtorch.evaluation.hardware import Hardware

_MOST_DEFAULT_CORES = 4


Command = Callable[[argparse.Namespace], None]


def shares_its_work(run: Command) -> Command:
    """Prepares the process of a command that evaluates, also under srun and torchrun."""

    @functools.wraps(run)
    def launched(args: argparse.Namespace) -> None:
        from hebtorch.evaluation.cluster import run_or_serve
        from hebtorch.evaluation.hardware import keep_freed_memory

        keep_freed_memory()
        run_or_serve(functools.partial(run, args))

    return launched


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument(
        "--estimator",
        help="hebtorch (default), hebtorch_epipolar, oracle, a peer such as opencv_ransac or "
        "poselib_prosac, or a class path",
    )
    group.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of the estimator's options; may be repeated",
    )
    group.add_argument("--filter", help="snn (default), a learned filter's name, or a class path")
    group.add_argument("--checkpoint", metavar="FILE", help="the filter's weights")
    group.add_argument(
        "--path_to_deep_prefiltered_dir",
        metavar="DIR",
        help="precomputed scores in the official format, in place of a filter",
    )


def add_hardware_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("hardware")
    group.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    group.add_argument(
        "--devices", type=int, default=1, help="share the pairs among this many devices"
    )
    group.add_argument(
        "--core_number",
        type=int,
        help="processes for a peer, threads for hebtorch and filters; 0 runs everything in this "
        f"process (default: {_MOST_DEFAULT_CORES}, or fewer by the job's cores or OMP_NUM_THREADS)",
    )
    group.add_argument(
        "--batch_size",
        type=int,
        help="pairs in a batch (default: 64; 16 for a filter on a CPU; "
        "256 to evaluate hebtorch alone)",
    )
    group.add_argument(
        "--timeout",
        type=float,
        default=60.0,
        help="seconds after which a peer's pair counts as a miss (default: 60)",
    )


def hardware_from(
    args: argparse.Namespace,
    has_filter: bool = False,
    threads: int | None = None,
    batch_size: int = 64,
) -> "Hardware":
    """``batch_size`` is the default without a filter."""
    from hebtorch.evaluation.cluster import launched_processes
    from hebtorch.evaluation.hardware import Hardware, available_cores, count_in_environment

    if (launched := launched_processes()) and args.devices != 1:
        say(f"The launcher's {launched} processes take a device each, so --devices is ignored.")
    cores, devices = args.core_number, 1 if launched else args.devices
    if cores is None:
        most = min(
            _MOST_DEFAULT_CORES, count_in_environment("OMP_NUM_THREADS") or _MOST_DEFAULT_CORES
        )
        cores = min(most, max(available_cores() // max(devices, 1), 1))
    elif cores < 0:
        raise InputError(f"--core_number is {cores}. Give a number of cores, or 0 for no workers.")
    elif cores > available_cores():
        # Threads that share a core would inflate every time.
        say(f"Using the {available_cores()} available cores, not {cores}.")
        cores = available_cores()
    if args.batch_size is not None:
        batch_size = args.batch_size
    elif has_filter:
        batch_size = 16 if args.device.strip().lower() == "cpu" else 64
    threads = min(threads, available_cores()) if threads else max(cores, 1)
    return Hardware(args.device, devices, threads, cores, batch_size, args.timeout)


def filter_from(args: argparse.Namespace) -> "Filtering | None":
    from hebtorch.evaluation.filtering import choose_filter

    # The official scripts pass an empty string for none.
    return choose_filter(args.filter, args.checkpoint, args.path_to_deep_prefiltered_dir or None)


def assignments(texts: list[str], flag: str) -> dict[str, str]:
    for text in texts:
        if not all(text.partition("=")):
            raise InputError(f"{flag} {text} has no value. Write it as NAME=VALUE.")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts)}


def value_of(text: str) -> Any:
    """A number, true, false or none; anything else stays text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    words = {"true": True, "false": False, "none": None, "null": None}
    return words.get(text.strip().casefold(), text.strip())


def options_from(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value_of(text) for name, text in assignments(args.option, "--option").items()}


@contextmanager
def output_folder(out: Path | None) -> Iterator[Path]:
    """``out``, held against other runs, or without one a temporary folder."""
    with (
        tempfile.TemporaryDirectory(prefix="hebtorch-") if out is None else own_folder(out) as path
    ):
        yield Path(path)
