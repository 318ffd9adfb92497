"""How a search spends its iterations, and where its random draws come from."""

import bisect
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from hebtorch.ransac import constants as c

# Exploring samples for each grown sample, shortlisted candidate, first try and later try.
_PER_GROWN, _PER_SHORTLISTED, _PER_FIRST_TRY, _PER_LATER_TRY = 17, 50, 400, 100
_LEAST_GROWN, _LEAST_SHORTLISTED, _FIRST_TRY_FROM = 10, 3, 40
# From so many iterations on, a turn draws so many samples: a small budget needs many anchors.
_TURN_LENGTHS = {1: 1, 20: 2, 200: 3, 500: 4, 2500: 8, 7000: 12}
_LEAST_ANCHOR_SPAN = 24
_WORD = 2**32 - 1


class Round(NamedTuple):
    """The turns from ``first`` up to ``last``.

    A pair skips them if its best sample so far holds ``enough`` of the search set's weight.
    """

    first: int
    last: int
    enough: float


class Plan(NamedTuple):
    """
    Attributes:
        turns: Each takes an anchor and draws ``samples_per_turn`` samples around it.
        anchor_span: Anchors come from this many of the best ranks.
        grown: The best samples that are grown, of which ``shortlist`` different ones go on.
        first_tries: Of resampling, for each of the shortlist.
        later_tries: For each finalist, in each later pass. A pair that stopped early gets one.
    """

    turns: int
    samples_per_turn: int
    anchor_span: int
    grown: int
    shortlist: int
    first_tries: int
    later_tries: int

    @property
    def slots(self) -> int:
        return min(self.turns, c.SLOTS)

    @property
    def passes(self) -> list[tuple[int, int, float]]:
        """The candidates, the tries for each, and the width that they draw within."""
        first, *later = c.RESAMPLE_WIDTHS
        return [(self.shortlist, self.first_tries, first)] + [
            (c.FINALISTS, self.later_tries, width) for width in later if self.later_tries
        ]

    @property
    def iterations(self) -> int:
        """The most samples that it draws."""
        tries = sum(candidates * each for candidates, each, _ in self.passes)
        return self.turns * self.samples_per_turn + tries * c.SAMPLES_PER_TRY

    def rounds(self, confidence: float) -> Iterator[Round]:
        first = 0
        while first < self.turns:
            last = min(max(first * c.ROUND_GROWTH, c.FIRST_ROUND), first + c.SLOTS, self.turns)
            enough = math.inf
            if first and confidence < 1:
                drawn = first * self.samples_per_turn
                enough = (-math.expm1(math.log1p(-confidence) / drawn)) ** (1 / 4)
            yield Round(first, last, enough)
            first = last


def _plan_of(turns: int, samples_per_turn: int) -> Plan:
    samples = turns * samples_per_turn
    grown = min(turns, c.MOST_GROWN, max(_LEAST_GROWN, samples // _PER_GROWN))
    return Plan(
        turns,
        samples_per_turn,
        _LEAST_ANCHOR_SPAN + 2 * turns,
        grown,
        min(grown, c.MOST_SHORTLISTED, max(_LEAST_SHORTLISTED, samples // _PER_SHORTLISTED)),
        min(c.MOST_FIRST_TRIES, (samples - _FIRST_TRY_FROM) // _PER_FIRST_TRY + 1),
        min(c.MOST_LATER_TRIES, samples // _PER_LATER_TRY),
    )


@functools.lru_cache
def plan_for(iterations: int) -> Plan:
    """The plan with the most turns that draws no more than ``iterations`` samples."""
    per_turn = max(length for least, length in _TURN_LENGTHS.items() if iterations >= least)
    turns = bisect.bisect(
        range(1, iterations + 1), iterations, key=lambda n: _plan_of(n, per_turn).iterations
    )
    return _plan_of(turns, per_turn)


def mix(word: int) -> int:
    """A hash of 32 bits to 32 bits. Each back end has it again, for its own arrays."""
    word = (word ^ word >> 16) * c.MIX_FIRST & _WORD
    word = (word ^ word >> 15) * c.MIX_SECOND & _WORD
    return word ^ word >> 16


def stream(seed: int, stage: int) -> int:
    """The 31-bit key of a stage's draws.

    Sample s of turn t takes its four 16-bit numbers from ``mix(key + 64·t + 2·s)`` and the word
    after it. So a draw depends on no other draw, and on no other pair.
    """
    return mix(mix(seed & _WORD ^ mix(seed >> 32 & _WORD)) + stage & _WORD) >> 1
