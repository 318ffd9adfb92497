"""Spreads a batch over threads. The kernel releases the GIL, so plain threads do."""

import functools
import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from hebtorch.ransac.constants import Recipe, plans_for
from hebtorch.ransac.numba_backend.algebra import Array
from hebtorch.ransac.numba_backend.jit import compile_entry
from hebtorch.ransac.numba_backend.pair import Settings, estimate_pairs
from hebtorch.ransac.options import Options
from hebtorch.support.limits import MAX_MATCHES

# Few enough to stay in the cache as float64 and to balance the threads.
_PAIRS_PER_CALL = 2


@functools.cache
def _kernel() -> Any:
    def given(dtype: Any, dimensions: int) -> Any:
        return numba.types.Array(dtype, dimensions, "C", readonly=True)

    inputs = (given(numba.float64, 3), given(numba.boolean, 2), given(numba.float64, 2))
    outputs = (numba.float64[:, ::1], numba.boolean[:, ::1], numba.boolean[::1])
    records = (numba.typeof(_settings(Options(), Recipe())), numba.typeof(Recipe()))
    signature = (*inputs, *records, *outputs)
    # Skips Numba's dispatch, which types a named tuple in Python on every call.
    return compile_entry(estimate_pairs, signature).get_overload(signature)


def _settings(options: Options, recipe: Recipe) -> Settings:
    return Settings(
        float(options.threshold),
        math.inf if options.snn_threshold is None else float(options.snn_threshold),
        options.least_score,
        int(min(options.top_k or MAX_MATCHES, MAX_MATCHES)),
        float(options.half_weight_rank or math.inf),
        plans_for(int(options.max_iterations), recipe),
        float(options.confidence),
        int(options.seed) % 2**63,
        bool(options.epipolar),
    )


def estimate_arrays(
    matches: Array, mask: Array | None, scores: Array | None, options: Options, recipe: Recipe
) -> tuple[Array, Array, Array]:
    """H (B, 3, 3), inliers (B, N) and success (B) for (B, N, C) matches."""
    pairs, length = matches.shape[:2]
    run, settings = _kernel(), _settings(options, recipe)
    absent = np.empty((pairs, 0))
    masks, ranks = (absent if mask is None else mask), (absent if scores is None else scores)
    H, inliers, success = (
        np.empty((pairs, 9)),
        np.zeros((pairs, length), bool),
        np.empty(pairs, bool),
    )
    starts = iter(range(0, pairs, _PAIRS_PER_CALL))

    def work() -> None:
        for start in starts:
            part = slice(start, start + _PAIRS_PER_CALL)
            run(
                np.ascontiguousarray(matches[part], np.float64),
                np.ascontiguousarray(masks[part], bool),
                np.ascontiguousarray(ranks[part], np.float64),
                settings,
                recipe,
                H[part],
                inliers[part],
                success[part],
            )

    helpers = min(torch.get_num_threads(), math.ceil(pairs / _PAIRS_PER_CALL)) - 1
    if helpers > 0:
        # A pool per call: one that outlived it would be dead in a forked worker.
        with ThreadPoolExecutor(helpers) as pool:
            running = [pool.submit(work) for _ in range(helpers)]
            try:
                work()
            finally:
                deque(starts, maxlen=0)  # after an interrupt, leaves the helpers nothing to start
            for helper in running:
                helper.result()
    else:
        work()
    return H.reshape(pairs, 3, 3), inliers, success
