"""Subsamples and uncertainty. As in mAA itself, every scene weighs the same."""

import numpy as np

from hebtorch.support.errors import InputError

_RESAMPLES, _RESAMPLES_AT_ONCE = 2000, 100


def subsample(scenes: np.ndarray, count: int | None, seed: int) -> np.ndarray:
    """Up to ``count`` cases, from the scenes in turn, so that every prefix is balanced too."""
    if count is not None and count < 1:
        raise InputError(f"Cannot take a subsample of {count} cases. Give a positive number.")
    order = np.random.default_rng(seed % 2**64).permutation(len(scenes))
    place = np.empty(len(order), int)
    for scene in np.unique(scenes):
        members = scenes[order] == scene
        place[members] = np.arange(members.sum())
    return order[np.argsort(place, kind="stable")][:count]


def scene_mean(values: np.ndarray, scenes: np.ndarray) -> np.ndarray:
    """(M) means of (N, M) values: per scene, then over the scenes that are not NaN."""
    means = np.array([values[scenes == scene].mean(0) for scene in np.unique(scenes)])
    return _share(np.nansum(means, 0), (~np.isnan(means)).sum(0))


def _share(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / np.where(count > 0, count, np.nan)


def bootstrap(values: np.ndarray, scenes: np.ndarray, image_pairs: np.ndarray) -> np.ndarray:
    """(R, M) ``scene_mean`` of (N, M) values under R seeded resamples, shared by all columns.

    Image pairs are resampled, within their scene: the cases of one pair share most of their
    matches, so treating them as independent would make every interval too narrow.
    """
    random = np.random.default_rng(0)
    total = np.zeros((_RESAMPLES, values.shape[1]))
    present = np.zeros(values.shape[1])
    for scene in np.unique(scenes):
        _, pair_of, counts = np.unique(
            image_pairs[scenes == scene], return_inverse=True, return_counts=True
        )
        sums = np.zeros((len(counts), values.shape[1]))
        np.add.at(sums, pair_of, values[scenes == scene])
        known = ~np.isnan(sums).any(0)
        sums, present = np.where(known, sums, 0), present + known
        chances = np.full(len(counts), 1 / len(counts))
        for part in np.split(total, _RESAMPLES // _RESAMPLES_AT_ONCE):
            draws = random.multinomial(len(counts), chances, len(part)).astype(float)
            part += draws @ sums / (draws @ counts)[:, None]
    return _share(total, present)
