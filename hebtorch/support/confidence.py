"""A matcher's confidences in the place of the SNN ratio, where lower is better."""

import numpy as np


def as_ratios(confidences: np.ndarray) -> np.ndarray:
    """1 − confidence. Confidences outside [0, 1] are ranked first; NaN is the least confident."""
    known = confidences[~np.isnan(confidences)]
    if len(known) and not 0 <= known.min() <= known.max() <= 1:
        ranks = np.searchsorted(np.sort(known), confidences, side="right") / len(known)
        confidences = np.where(np.isnan(confidences), 0, ranks)
    return 1 - np.nan_to_num(confidences)
