"""The public entry to the estimator: checks the input and picks a back end."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebtorch.ransac.backends import BACKENDS, run_backend
from hebtorch.ransac.head import passing
from hebtorch.ransac.input_checks import check_table, warn_of_graded_mask, warn_of_single_matches
from hebtorch.ransac.options import Options
from hebtorch.ransac.point_sets import Values, per_match, real_values
from hebtorch.ransac.result import Result
from hebtorch.ransac.stages import Pairs
from hebtorch.support import columns
from hebtorch.support.arrays import ArrayT, to_tensor
from hebtorch.support.errors import InputError, choose


def estimate(
    matches: ArrayT,
    mask: Tensor | np.ndarray | None = None,
    scores: Tensor | np.ndarray | None = None,
    *,
    threshold: float = Options.threshold,
    snn_threshold: float | None = None,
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
        scores: (N) or (B, N), higher is better. They replace the estimator's own ranking.
            A row whose score is NaN or −inf is cut.
        threshold: Largest one-way transfer error of an inlier, in pixels of image 2.
        snn_threshold: Keep ratios below this; None keeps all.
        score_threshold: Keep scores of at least this; None keeps all.
        top_k: Keep this many of the best-ranked matches; None keeps all.
        half_weight_rank: Count the match of rank r as 1 / (1 + r / half_weight_rank); None counts
            all alike. It helps only with scores that tell the plane from other correct matches.
            With it, epipolar mode too goes by the scores.
        max_iterations: Most minimal samples to draw.
        confidence: Stop once a better model would have been sampled with this probability.
        seed: Equal seeds repeat a result, whatever the batch and the number of threads.
        epipolar: Choose the homography that agrees with the epipolar geometry of all the matches,
            cut or not. Assumes a rigid scene; without parallax, gives the plain homography.
        backend: ``numba`` runs on ``torch.get_num_threads()`` CPU threads, ``torch`` and
            ``triton`` on the input's device. ``auto`` takes Numba for input on the CPU, and on a
            GPU Triton, if a check on first use shows that it works there.

    Returns:
        ``H`` at any pair that fails is NaN, and its ``success`` false. No gradient flows; see
        :class:`hebtorch.ransac.DifferentiableRansac` for that.

    Raises:
        InputError: For malformed input or options.
    """
    backend = choose(backend, BACKENDS, "backend")
    table = real_values(matches, "matches")
    check_table(table)
    if snn_threshold is not None and table.shape[-1] < columns.WITH_SNN:
        raise InputError(
            "snn_threshold needs the SNN ratio, the ninth column of matches. "
            "Add that column, or leave snn_threshold out."
        )
    if score_threshold is not None and scores is None:
        raise InputError("score_threshold needs scores. Pass them, or leave score_threshold out.")
    options = Options(
        threshold=threshold,
        snn_threshold=snn_threshold,
        score_threshold=score_threshold,
        top_k=top_k,
        half_weight_rank=half_weight_rank,
        max_iterations=max_iterations,
        confidence=confidence,
        seed=seed,
        epipolar=epipolar,
    )
    if mask is None:
        warn_of_single_matches(table)
    else:
        mask = per_match(mask, "mask", table)
        warn_of_graded_mask(mask)
    scores = None if scores is None else per_match(scores, "scores", table)
    kept = _kept(table, mask, scores, options)
    pairs: Pairs[Any] = Pairs(table, mask, kept, scores)
    single = table.ndim == 2
    parts = run_backend(backend, pairs.each(lambda part: part[None]) if single else pairs, options)
    return Result(*(part[0] for part in parts)) if single else Result(*parts)


def _kept(
    table: Values, mask: Values | None, scores: Values | None, options: Options
) -> Tensor | None:
    """The rows that pass the cuts, if there are any. No back end cuts for itself."""
    if scores is None and options.snn_threshold is None:
        return None
    # Without scores, the best top_k are those of the estimator's own ranking.
    cuts = replace(options, top_k=None) if scores is None else options
    matches = to_tensor(table)
    real = matches.new_ones(table.shape[:-1], dtype=torch.bool) if mask is None else to_tensor(mask)
    ranks = None if scores is None else to_tensor(scores).to(matches.device)
    return passing(cuts, matches, real.to(matches.device, torch.bool), ranks)
