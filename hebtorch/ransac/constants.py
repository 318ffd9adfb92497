"""The estimator's inner constants, the same in both back ends. Not public.

They were tuned on Facades train; ``benchmarks/ablation.py`` shows what each part earns. A *spread*
is an image's mean absolute coordinate about the centroid of its matches. A *width* is a multiple
of the inlier threshold; a *schedule* is (first width, last width, steps).
"""

import math
from typing import NamedTuple

Schedule = tuple[float, float, int]

# Votes are counted on this many shifted grids, with 8 cells along each axis and around the circle.
VOTE_GRIDS = 4
VOTE_CELL = 0.5  # spreads
MOST_VOTES = 128

# Adaptive stopping waits for this many turns.
LEAST_TURNS = 8
# Anchors step through the ranks by the golden ratio, raised to a power that favours the best.
ANCHOR_STEP = 0.6180339887498949
ANCHOR_BIAS = 1.5
# Radii of the neighbourhoods that turns cycle through, in spreads. Zero: a sample without anchor.
REACHES = (1.4, 2.6, 0.8, 0.0)
# A turn without anchor draws from the ranks above its place, and this many more.
RANKS_BELOW = 12
# A neighbour turns within 32° and zooms within this factor of its anchor (99% of true inliers are
# within 20° and 1.5 of their plane), and lands within DRIFT of the anchor's prediction, relatively.
LEAST_COSINE = 0.85
MOST_ZOOM = 1.6
DRIFT = 0.4

# Candidates whose inlier sets overlap by more than this (Tanimoto) count as one.
MOST_OVERLAP = 0.7
RESAMPLE_WIDTH = 2.0
SAMPLES_PER_RESAMPLING = 12
# Inliers whose minor axis is below this share of their major axis lie on a line.
LEAST_THICKNESS = 0.01

# A match has parallax if it is farther than this width from a plane. F is believed only if more of
# them agree with it than chance allows: a constant, plus a share of all such matches.
PARALLAX_WIDTH = 2.0
CHANCE_COUNT = 8.0
CHANCE_SHARE = 0.015
EPIPOLE_SAMPLES = 24


class Recipe(NamedTuple):
    # The rank of a match without a score: SNN ratio − vote_weight · log(1 + votes).
    vote_weight: float = 0.1
    # Whether angles and sizes take part in votes and neighbourhoods.
    shapes: bool = True
    # Whether samples are drawn around anchors.
    anchors: bool = True
    # Samples are scored on the best search_size matches; candidates, on the best judge_size.
    search_size: int = 448
    judge_size: int = 1024
    grow: Schedule = (4.0, 2.0, 2)
    polish: Schedule = (3.0, 1.3, 3)
    finalists: int = 4
    # The share of the iterations that is drawn from the finalists' inliers.
    resample_share: float = 0.25
    final: Schedule = (0.9, 0.9, 4)
    # In final fits a match's variance is proportional to 1 + size_weight · size1 · size2.
    size_weight: float = 0.03

    # Epipolar mode. Its schedules are in multiples of the Sampson threshold.
    sampson_width: float = 0.35
    epipole_turns: int = 16
    epipolar_polish: Schedule = (4.0, 1.3, 4)
    epipolar_final: Schedule = (1.3, 1.1, 6)
    # The share of the iterations that the second, three-point search adds.
    rigid_share: float = 0.3
    # Its plane must keep this share of the plain one's support.
    least_retained: float = 0.75


class Plan(NamedTuple):
    """How one search spends its iterations."""

    turns: int
    samples_per_turn: int
    # Anchors come from this many of the best ranks.
    anchor_span: int
    shortlist: int
    resamplings: int


def plan_for(iterations: int, recipe: Recipe) -> Plan:
    """A small budget goes further as short turns around only the best matches."""
    resamplings = int(iterations * recipe.resample_share) // SAMPLES_PER_RESAMPLING
    exploring = iterations - resamplings * SAMPLES_PER_RESAMPLING
    samples = min(exploring, max(3, min(8, exploring // 40)))
    turns = exploring // samples
    shortlist = min(16, turns, max(2, turns // 7))
    return Plan(turns, samples, 24 + 3 * turns, shortlist, resamplings)


def plans_for(iterations: int, recipe: Recipe) -> tuple[Plan, Plan]:
    """The plans of the plain search and of epipolar mode's second search."""
    return plan_for(iterations, recipe), plan_for(
        math.ceil(iterations * recipe.rigid_share), recipe
    )
