"""The public entry to the estimator: checks the input and picks a back end."""

from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebtorch.ransac.constants import Recipe
from hebtorch.ransac.head import Head, limit_for, resolve_cuts
from hebtorch.ransac.options import Options
from hebtorch.ransac.result import Result
from hebtorch.support import columns
from hebtorch.support.arrays import ArrayT, to_array, to_tensor
from hebtorch.support.errors import InputError, choose
from hebtorch.support.limits import MAX_MATCHES

BACKENDS = ("auto", "numba", "torch")
_RECIPE = Recipe()
_NO_CUT, _DEFAULT_CUTS = Head(), {"snn_threshold": Options.snn_threshold}


class _Default(Enum):
    TUNED = "tuned"

    def __repr__(self) -> str:
        return "<tuned>"


def estimate(
    matches: ArrayT,
    mask: Tensor | np.ndarray | None = None,
    scores: Tensor | np.ndarray | None = None,
    *,
    threshold: float = Options.threshold,
    snn_threshold: float | _Default | None = _Default.TUNED,
    score_threshold: float | None = None,
    top_k: int | None = None,
    half_weight_rank: float | None = None,
    max_iterations: int = Options.max_iterations,
    confidence: float = Options.confidence,
    seed: int = 0,
    epipolar: bool = False,
    backend: str = "auto",
) -> Result[ArrayT]:
    """Estimate the homography from image 1 to image 2, for one pair or a padded batch.

    Args:
        matches: (N, C) or (B, N, C) tensor or array, in any row order. The columns are x1, y1, x2,
            y2 in pixels (C = 4); then angle1, angle2 in degrees and size1, size2, as OpenCV gives
            them (C = 8); then the SNN ratio (C = 9). A row whose points are not finite is
            ignored; NaN in another column means unknown.
        mask: (N) or (B, N), false for padding.
        scores: (N) or (B, N), higher is better. They replace the SNN ratio for ranking and turn
            its default cut off. A row whose score is NaN or −inf is cut.
        threshold: Largest one-way transfer error of an inlier, in pixels of image 2.
        snn_threshold: Keep ratios below this; None keeps all.
        score_threshold: Keep scores of at least this; None keeps all.
        top_k: Keep this many of the best-ranked matches; None keeps all.
        half_weight_rank: Count the match of rank r as 1 / (1 + r / half_weight_rank); None counts
            all alike. It helps only with scores that tell the plane from other correct matches.
        max_iterations: Most minimal samples to draw.
        confidence: Stop once a better model would have been sampled with this probability.
        seed: Equal seeds repeat a result, whatever the batch and the number of threads.
        epipolar: Choose the homography that agrees with the epipolar geometry of all the matches,
            cut or not. Assumes a rigid scene; without parallax, gives the plain homography.
        backend: ``numba`` runs on ``torch.get_num_threads()`` CPU threads, ``torch`` on the
            input's device; ``auto`` takes Numba for input on the CPU.

    Returns:
        ``H`` at any pair that fails is NaN, and its ``success`` false. No gradient flows; see
        :class:`hebtorch.ransac.DifferentiableRansac` for that.

    Raises:
        InputError: For malformed input or options.
    """
    matches = _numeric(matches, "matches")
    scores = None if scores is None else _numeric(scores, "scores")
    named = {
        "score_threshold": score_threshold,
        "top_k": top_k,
        "half_weight_rank": half_weight_rank,
    }
    given: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
    if not isinstance(snn_threshold, _Default):
        given["snn_threshold"] = snn_threshold
        if snn_threshold is not None and matches.ndim and matches.shape[-1] in (4, 8):
            raise InputError(
                "snn_threshold needs the SNN ratio, the ninth column of matches. "
                "Add that column, or leave snn_threshold out."
            )
    cuts = dict(vars(resolve_cuts(given, None if scores is None else _NO_CUT, _DEFAULT_CUTS)))
    for name, values in (("snn_threshold", matches), ("score_threshold", scores)):
        if cuts[name] is not None and values is not None:
            cuts[name] = limit_for(values, cuts[name])
    options = Options(
        threshold=threshold,
        max_iterations=max_iterations,
        confidence=confidence,
        seed=seed,
        epipolar=epipolar,
        **cuts,
    )
    return solve(matches, mask, scores, options, _RECIPE, backend)


def solve(
    matches: Any, mask: Any, scores: Any, options: Options, recipe: Recipe, backend: str = "auto"
) -> Result:
    """:func:`estimate` with its inner constants open, for ablations."""
    backend = choose(backend, BACKENDS, "backend")
    matches = _numeric(matches, "matches")
    _check_shape(matches)
    mask, scores = _per_match(mask, "mask", matches), _per_match(scores, "scores", matches)
    device = matches.device if isinstance(matches, Tensor) else None
    single = matches.ndim == 2
    given = [
        part[None] if single and part is not None else part for part in (matches, mask, scores)
    ]

    parts: Any
    if backend == "numba" or (backend == "auto" and (device is None or device.type == "cpu")):
        from hebtorch.ransac.numba_backend.driver import estimate_arrays

        matches, mask, scores = (None if part is None else to_array(part) for part in given)
        parts = estimate_arrays(matches, mask, scores, options, recipe)
        if device is not None:
            parts = [torch.from_numpy(part).to(device) for part in parts]
    else:
        from hebtorch.ransac.torch_backend.driver import estimate_tensors

        matches, mask, scores = (
            None if part is None else to_tensor(part).to(device or "cpu") for part in given
        )
        parts = estimate_tensors(matches, mask, scores, options, recipe)
        if device is None:
            parts = [part.numpy() for part in parts]
    return Result(*(part[0] for part in parts)) if single else Result(*parts)


def _numeric(values: Any, name: str) -> Any:
    if isinstance(values, Tensor) and not values.is_complex():
        return values.detach()
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a tensor or array of real numbers. For pairs of different lengths, "
            "pad them and pass a mask, as hebtorch.collate does."
        )
    return array


def _check_shape(matches: Any) -> None:
    widths = (columns.WITH_POINTS, columns.WITH_SHAPES, columns.WITH_SNN)
    if matches.ndim not in (2, 3) or matches.shape[-1] not in widths:
        raise InputError(
            f"matches has shape {tuple(matches.shape)}, but must be (N, C) or (B, N, C), with C = "
            "4 (x1, y1, x2, y2), 8 (and angle1, angle2, size1, size2) or 9 (and the SNN ratio). "
            "From a ten-column HEB table, pass table[:, :9]."
        )
    if matches.shape[-2] > MAX_MATCHES:
        raise InputError(
            f"A pair has {matches.shape[-2]:,} matches; the limit is {MAX_MATCHES:,}. "
            "Pass only the best ones."
        )


def _per_match(values: Any, name: str, matches: Any) -> Any:
    if values is None:
        return None
    values = _numeric(values, name)
    if tuple(values.shape) != tuple(matches.shape[:-1]):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but needs one entry per match: "
            f"{tuple(matches.shape[:-1])}."
        )
    return values
