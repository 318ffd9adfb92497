"""The estimator's stages: what passes between them, and the one order in which they run.

Every back end gives the same stages, on NumPy arrays or on tensors, with the same draws, ties and
rules. Inside them, coordinates are normalised by each pair's frame and a homography is nine
row-major numbers.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from hebtorch.ransac.constants import EPIPOLE_SAMPLES, EPIPOLE_TURNS, RIGID_SHARE
from hebtorch.ransac.options import Options
from hebtorch.ransac.plan import Plan, plan_for, stream
from hebtorch.support.limits import MAX_MATCHES

A = TypeVar("A", bound=np.ndarray | Tensor)
B = TypeVar("B", bound=np.ndarray | Tensor)

# A row's status: padding or not finite; in a pile or far away; cut by the head; kept.
ABSENT, ASIDE, CUT, KEPT = range(4)
# A frame's columns after the centres of x1, y1, x2, y2. Normalised = (pixels − centre) · scale.
SCALE1, SCALE2, THRESHOLD, FRAME_SIZE = 4, 5, 6, 7
# A point set's rows after x1, y1, x2, y2. TURN is the keypoints' similarity as a complex number,
# or zero if it is unknown.
WEIGHT, TURN_REAL, TURN_IMAGINARY, POINT_ROWS = 4, 5, 6, 7
# A family is the planes H + e·vᵀ that agree with F = [e]ₓH: the nine entries of H, then the unit
# epipole e in image 2. It is NaN for a pair that has none.
FAMILY_SIZE = 12


class Pairs(NamedTuple, Generic[A]):
    """(B, N, C) matches in pixels, and (B, N): real rows, those that pass the cuts, and scores."""

    table: A
    mask: A | None
    kept: A | None
    scores: A | None

    def each(self, change: Callable[[A], B]) -> "Pairs[B]":
        """With ``change`` applied to every part that is there."""
        mask, kept, scores = (None if part is None else change(part) for part in self[1:])
        return Pairs(change(self.table), mask, kept, scores)


class Screened(NamedTuple, Generic[A]):
    """(B, N) int8 statuses and int32 sizes of the rows' crowds; (B, 7) float64 frames."""

    status: A
    crowd: A
    frame: A


class Ranked(NamedTuple, Generic[A]):
    """(B, 7, N) float32 points, best first; their (B, N) rows in the table; their (B) counts."""

    points: A
    rows: A
    counts: A


class Models(NamedTuple, Generic[A]):
    """(B, K, 9) float32 homographies and their (B, K) scores, which are zero for unused places."""

    H: A
    score: A


class Fit(NamedTuple, Generic[A]):
    """(B, 9) float64 homographies and their (B) float32 merit, which is zero for a failure."""

    H: A
    merit: A


class Verdict(NamedTuple, Generic[A]):
    """The fields of `Result` that the last stage decides."""

    H: A
    inliers: A
    success: A
    reliable: A
    significance: A
    F: A


class Search(NamedTuple, Generic[A]):
    """What to search, and how. With a (B, 12) ``family``, only among its planes."""

    ranked: Ranked[A]
    frame: A
    family: A | None
    plan: Plan
    key: int


class Stages(NamedTuple, Generic[A]):
    """A back end.

    Attributes:
        screen: Statuses, crowds and frames, given the threshold in pixels.
        rank: The rows of at least a status, by the pairs' scores or else by ratio and votes: at
            most a number of them, weighted by a half-weight rank.
        explore: Each slot's best sample and the (B) turns taken, given the confidence.
        grow: The best of those, each refined on its wider surroundings, with its merit.
        polish: From those and the turns, the finalists, best first, and the (B) samples drawn.
        fit: The best finalist, refined in float64; the rival stays if that lost too much merit.
        fundamental: The families, from all matches, the frames, the finalists, the fit and a key.
        keep_rigid: The matches that agree with the families, given the frames.
        judge: The result in pixels, given the families, if any, and the threshold in pixels.
    """

    screen: Callable[[Pairs[A], float], Screened[A]]
    rank: Callable[[Pairs[A], Screened[A], int, int, float], Ranked[A]]
    explore: Callable[[Search[A], float], tuple[Models[A], A]]
    grow: Callable[[Search[A], Models[A]], Models[A]]
    polish: Callable[[Search[A], Models[A], A], tuple[Models[A], A]]
    fit: Callable[[Pairs[A], Search[A], Models[A], Fit[A] | None], Fit[A]]
    fundamental: Callable[[Ranked[A], A, Models[A], Fit[A], int], A]
    keep_rigid: Callable[[Ranked[A], A, A], Ranked[A]]
    judge: Callable[[Pairs[A], Screened[A], Fit[A], A | None, float], Verdict[A]]


def finalists_of(stages: Stages[A], search: Search[A], confidence: float) -> tuple[Models[A], A]:
    """A search's best planes, and the (B) samples that it drew."""
    samples, turns = stages.explore(search, confidence)
    return stages.polish(search, stages.grow(search, samples), turns)


def _for_motion(pairs: Pairs[Any], options: Options) -> Pairs[Any]:
    """With the scores that rank the matches for F, if any."""
    # Scores that do not deserve rank weights do worse than our own ranking.
    if pairs.scores is None or not options.half_weight_rank:
        return pairs._replace(scores=None)
    if options.score_threshold is None:
        return pairs
    # The very best all lie on the plane, and say nothing of the epipole.
    return pairs._replace(scores=pairs.scores.clip(max=float(options.score_threshold)))


def run(stages: Stages[A], pairs: Pairs[A], options: Options) -> tuple[A, ...]:
    """The fields of a `Result` for a batch with at least one pair and one row."""
    threshold, seed = float(options.threshold), int(options.seed)
    iterations, half_weight_rank = int(options.max_iterations), options.half_weight_rank

    def find(search: Search[A], rival: Fit[A] | None) -> tuple[Models[A], Fit[A], Any]:
        finalists, drawn = finalists_of(stages, search, options.confidence)
        return finalists, stages.fit(pairs, search, finalists, rival), drawn

    screened = stages.screen(pairs, threshold)
    frame = screened.frame
    most = int(min(options.top_k or MAX_MATCHES, MAX_MATCHES))
    ranked = stages.rank(pairs, screened, KEPT, most, float(half_weight_rank or math.inf))
    plain = Search(ranked, frame, None, plan_for(iterations), stream(seed, 0))
    finalists, fit, drawn = find(plain, None)
    family = None
    if options.epipolar:
        uncut = ranked
        if pairs.kept is not None or options.top_k or half_weight_rank:
            uncut = stages.rank(_for_motion(pairs, options), screened, CUT, MAX_MATCHES, math.inf)
        family = stages.fundamental(uncut, frame, finalists, fit, stream(seed, 1))
        rigid, plan = stages.keep_rigid(ranked, frame, family), math.ceil(iterations * RIGID_SHARE)
        _, fit, more = find(Search(rigid, frame, family, plan_for(plan), stream(seed, 2)), fit)
        drawn += more + EPIPOLE_TURNS * EPIPOLE_SAMPLES
    return *stages.judge(pairs, screened, fit, family, threshold), drawn
