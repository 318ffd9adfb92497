"""Holding out validation cases from train scenes, so that no photo is on both sides."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from hebtorch.support.errors import InputError, suggestion

# A split by images sets the first share aside, or up to the second to have so many cases.
_USUAL_SHARE, _LARGEST_SHARE, _WANTED_CASES = 0.05, 0.12, 40
# What ends the name of a photo's view: `_o` in HEB, `_r3` from the builder, `_b` in Facades.
_VIEW = re.compile(r"(.+_.+)_(?:[a-z]|r\d+)")


class CaseKey(NamedTuple):
    """Where a case is from. Scenes of one name in several roots count as one scene."""

    root: int
    scene: str
    name: str
    images: tuple[str, str]


def photo_of(image: str) -> str:
    """The name that all re-framed views of one photo share."""
    return view[1] if (view := _VIEW.fullmatch(image)) else image


def spread_over_scenes(
    cases: Sequence[CaseKey], indices: Sequence[int], most: int, random: np.random.Generator
) -> list[int]:
    """At most so many of the indices, with equally many of each scene, as far as they last."""
    taken: dict[str, int] = defaultdict(int)
    places = {}
    for index in random.permutation(indices).tolist():
        taken[cases[index].scene] += 1
        places[index] = taken[cases[index].scene]
    return sorted(sorted(places, key=places.__getitem__)[:most])


def split_by_scenes(
    cases: Sequence[CaseKey], patterns: Sequence[str]
) -> tuple[list[int], list[int]]:
    """Indices for training and validation. Patterns are names, in any letter case, with ``*``.

    A held-out scene leaves every root, and is validated on in the first root that has it.
    """
    scenes = sorted({case.scene for case in cases})
    held_out = {name.casefold() for pattern in patterns for name in matching(scenes, pattern)}
    first_root: dict[str, int] = {}
    train, validation = [], []
    for index, case in enumerate(cases):
        if (scene := case.scene.casefold()) not in held_out:
            train.append(index)
        elif first_root.setdefault(scene, case.root) == case.root:
            validation.append(index)
    return train, validation


def matching(scenes: Sequence[str], pattern: str) -> list[str]:
    wanted = pattern.strip().casefold()
    found = [x for x in scenes if x.casefold() == wanted or fnmatchcase(x.casefold(), wanted)]
    if not found:
        raise InputError(
            f"There is no train scene {pattern!r}.{suggestion(pattern, scenes)} "
            f"Choose from: {', '.join(scenes)}."
        )
    return found


def split_by_images(
    cases: Sequence[CaseKey], most: int, random: np.random.Generator
) -> tuple[list[int], list[int]]:
    """Indices for training and validation. Cases with a photo on each side are in neither.

    Each scene gives up the fewest photos, in a random order, that hold its share of the cases.
    """
    share = min(max(_USUAL_SHARE, _WANTED_CASES / len(cases)), _LARGEST_SHARE, most / len(cases))
    photos = [[photo_of(image) for image in case.images] for case in cases]
    by_scene = defaultdict(list)
    for index, case in enumerate(cases):
        by_scene[case.scene.casefold()].append(index)
    train: list[int] = []
    validation: list[int] = []
    for indices in by_scene.values():
        places: dict[str, int] = {}
        for place, index in enumerate(random.permutation(indices)):
            for photo in photos[index]:
                places.setdefault(photo, place)
        both = np.array([[places[photo] for photo in photos[index]] for index in indices])
        last_place = np.sort(both.max(1))[math.ceil(share * len(indices)) - 1]
        kept, held_out = both.min(1) > last_place, both.max(1) <= last_place
        # A scene so small or so connected that nothing would be left is all for training.
        train += np.array(indices)[kept].tolist() if kept.any() else indices
        validation += np.array(indices)[held_out].tolist() if kept.any() else []
    return sorted(train), sorted(validation)
