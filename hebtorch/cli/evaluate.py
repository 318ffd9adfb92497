"""``hebtorch evaluate``: score one method on a dataset."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hebtorch.cli import run_options
from hebtorch.cli.dataset_options import add_dataset_arguments, dataset_from
from hebtorch.support.errors import InputError, choose
from hebtorch.support.formatting import label_of
from hebtorch.support.progress import say

if TYPE_CHECKING:
    from hebtorch.estimators.record import Method
    from hebtorch.evaluation.filtering import Filtering

# Flag: the option that it sets, and its help.
_OPTION_FLAGS = {
    "inlier_threshold": ("threshold", "largest transfer error of an inlier, in pixels"),
    "snn_threshold": ("snn_threshold", "keep SNN ratios below this; none keeps all"),
    "deep_confidence_th": ("score_threshold", "keep a filter's scores of at least this"),
    "top_k": ("top_k", "keep this many of the best matches"),
    "maximum_iterations": ("max_iterations", "most samples to draw"),
    "confidence": ("confidence", "stop when this sure of the best model"),
    "seed": ("seed", "of the sampling (default: 0)"),
    "backend": ("backend", "hebtorch's back end: auto (default), numba, torch or triton"),
}
_OPENCV_FLAGS = {
    "RANSAC": "opencv_ransac",
    "LMEDS": "opencv_lmeds",
    "LSQ": "opencv_lsq",
    "RHO": "opencv_rho",
    "MAGSAC": "opencv_magsac",
    "USAC_MAGSAC": "opencv_magsac",
    "GCRANSAC": "opencv_gcransac",
    "USAC_ACCURATE": "opencv_gcransac",
    "PROSAC": "opencv_prosac",
    "USAC_PROSAC": "opencv_prosac",
}
# The official script hands these the matches in file order; --estimator sorts them.
_OFFICIALLY_UNSORTED = ("opencv_rho", "opencv_magsac", "opencv_gcransac")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser)
    run_options.add_method_arguments(parser)
    group = parser.add_argument_group("options (default: the estimator's tuned values)")
    for flag, (_, summary) in _OPTION_FLAGS.items():
        group.add_argument(f"--{flag}", metavar="VALUE", help=summary)
    group.add_argument("--settings", metavar="FILE", help="values frozen by hebtorch tune")
    group = parser.add_argument_group("in place of --estimator")
    group.add_argument("--opencv_flag", metavar="FLAG", help=", ".join(_OPENCV_FLAGS))
    group.add_argument(
        "--homographies", metavar="FILE", help="score an HDF5 file with a 3×3 at <scene>/<pair>"
    )
    run_options.add_hardware_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="save the results here; a rerun resumes")
    group.add_argument(
        "--export_scores",
        metavar="DIR",
        help="write the filter's scores in the official format, then evaluate",
    )


@run_options.shares_its_work
def run(args: argparse.Namespace) -> None:
    import torch

    from hebtorch.cli.tables import print_evaluation
    from hebtorch.data.adelaide import adelaide_files
    from hebtorch.evaluation.filtering import Filtering, export_scores
    from hebtorch.evaluation.loop import Evaluator
    from hebtorch.evaluation.results import WORK_FOLDER, evaluate

    if args.path and adelaide_files(args.path):
        from hebtorch.cli import evaluate_planes

        evaluate_planes.run(args)
        return
    filtering = run_options.filter_from(args)
    method, takes_defaults = _method_from(args, filtering)
    hardware = run_options.hardware_from(
        args, filtering is not None, batch_size=method.estimator.batch_size
    )
    data = dataset_from(args)
    if takes_defaults and any(scene.is_official for scene in data.scenes):
        warnings.warn(
            "The default thresholds were tuned on Facades, not on HEB. "
            "Retune with hebtorch tune, and pass its file as --settings.",
            stacklevel=1,
        )
    method.estimator.check_cases(method.options, data.ids)
    if args.export_scores:
        source, device = filtering or Filtering("snn"), torch.device(hardware.device)
        export_scores(data, source, args.export_scores, device, hardware.batch_size)
    out = Path(args.out).expanduser() if args.out else None
    with (
        run_options.output_folder(out) as folder,
        Evaluator(data, hardware, folder / WORK_FOLDER, unaided=True) as evaluator,
    ):
        summary = evaluate(evaluator, method, filtering, out)
    print_evaluation(summary)
    if out:
        say(f"Saved summary.json, pairs.csv and homographies.h5 in {out}.")


def _method_from(args: argparse.Namespace, filtering: "Filtering | None") -> tuple["Method", bool]:
    """The method, and whether it relies on thresholds that were shipped."""
    from hebtorch.estimators.given import stored
    from hebtorch.estimators.registry import find_estimator, settle
    from hebtorch.estimators.settings import read_settings

    options: dict[str, Any] = run_options.options_from(args)
    for flag, (option, _) in _OPTION_FLAGS.items():
        if (text := getattr(args, flag)) is not None:
            options[option] = run_options.value_of(text)
    if args.homographies:
        if args.estimator or args.opencv_flag or filtering or options.keys() - {"threshold"}:
            raise InputError("--homographies are scored as they are. Drop the method's flags.")
        return stored(args.homographies, options.get("threshold")), False
    name = find_estimator(_estimator_from(args)).name
    if filtering is None and args.deep_confidence_th is not None:
        # Official command lines carry this flag whether or not they use it.
        warnings.warn("--deep_confidence_th is ignored without a learned filter.", stacklevel=1)
        del options["score_threshold"]
    if args.path_to_deep_prefiltered_dir and args.snn_threshold is not None:
        warnings.warn(
            "--snn_threshold is ignored with precomputed scores, as in the official scripts. "
            "To cut by both, give --option snn_threshold=VALUE.",
            stacklevel=1,
        )
        del options["snn_threshold"]
        options = run_options.options_from(args) | options
    if args.opencv_flag and name in _OFFICIALLY_UNSORTED:
        options.setdefault("sort", False)
    tuned = {}
    if args.settings:
        settings, label = (
            read_settings(args.settings),
            label_of(name, filtering.name if filtering else None),
        )
        tuned = settings[choose(label, settings, f"method in {args.settings}")]
    method = settle(name, options, filtering.head if filtering else None, tuned)
    named = tuned | options
    is_complete = "threshold" in named and (filtering or "snn_threshold" in named)
    return method, method.estimator.has_tuned_defaults and not is_complete


def _estimator_from(args: argparse.Namespace) -> str:
    if args.opencv_flag is None:
        return args.estimator or "hebtorch"
    name = _OPENCV_FLAGS[choose(args.opencv_flag, _OPENCV_FLAGS, "OpenCV flag")]
    if (args.estimator or name).casefold() != name:
        raise InputError(
            f"--opencv_flag {args.opencv_flag} means the estimator {name}, not {args.estimator}. "
            "Give only one of the two."
        )
    return name
