"""The estimator's inner constants, the same in both back ends. Not public.

They were tuned on Facades train; ``benchmarks/ablation.py`` shows what each earns. Lengths are in
spreads: an image's mean absolute coordinate about the centroid of its matches.
"""

from typing import NamedTuple


class Recipe(NamedTuple):
    # Ranking: SNN ratio − vote_weight · log(1 + matches that move alike).
    vote_weight: float = 0.25
    vote_cell: float = 0.5
    # Hypotheses are scored on this many of the best-ranked matches.
    search_size: int = 512
    # Whether angles and sizes are used in voting and sampling.
    shapes: bool = True
    samples_per_anchor: int = 12
    anchor_bias: float = 1.5
    reach: float = 0.7
    reach_step: float = 1.8
    global_every: int = 4
    min_cosine: float = 0.9
    max_ratio: float = 1.6
    drift: float = 0.5
    verify: float = 0.0
    sample_width: float = 1.0
    grow_width: float = 2.5
    grow_steps: int = 2
    grow_gate: float = 0.0
    shortlist: int = 12
    polish_width: float = 2.0
    polish_end: float = 1.2
    polish_steps: int = 4
    finalists: int = 3
    inner_samples: int = 24
    inner_width: float = 2.0
    inner_count: int = 3
    final_width: float = 1.2
    final_steps: int = 4
    size_weight: float = 0.01
