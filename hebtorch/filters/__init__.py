"""Correspondence filters: networks that score matches before the estimator sees them."""

from hebtorch.filters.interface import FilterOutput, Head, Targets, head_of, score_batch
from hebtorch.filters.registry import load_filter
from hebtorch.filters.scores import PrecomputedScores

__all__ = [
    "FilterOutput",
    "Head",
    "PrecomputedScores",
    "Targets",
    "head_of",
    "load_filter",
    "score_batch",
]
