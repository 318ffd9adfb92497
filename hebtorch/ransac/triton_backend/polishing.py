"""The second half of the search: grow the best samples, then resample around the best planes."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hebtorch.ransac import constants as c
from hebtorch.ransac import stages
from hebtorch.ransac.plan import stream
from hebtorch.ransac.stages import Models, Search
from hebtorch.ransac.triton_backend import fixed
from hebtorch.ransac.triton_backend.algebra import (
    load,
    select,
    store,
)
from hebtorch.ransac.triton_backend.exploring import best_sample
from hebtorch.ransac.triton_backend.homography import (
    merit,
    refine,
    squared_error,
)
from hebtorch.ransac.triton_backend.launching import (
    PER_MODEL,
    Block,
    Tile,
    kernel,
    lanes_of,
    launch,
)
from hebtorch.ransac.triton_backend.sampling import (
    first_of,
    load_match,
    load_points,
    point_set,
    running_places,
    threshold_of,
)

# No list of models is longer.
_MOST_MODELS = tl.constexpr(64)
_AMONG_MODELS = Tile(1, 8, _MOST_MODELS.value)
_BAND_ROWS = tl.constexpr(stages.WEIGHT + 1)


@kernel
def _grow(
    sets: Block, counts: Block, length: Block, frames: Block, families: Block, samples: Block,
    sorted_scores: Block, order: Block, slots: Block, grown: Block, models: Block, scores: Block,
    total: Block, LANES: tl.constexpr, MATCHES: tl.constexpr,
) -> None:  # fmt: skip
    """A lane is one of a pair's best samples."""
    lane, live = lanes_of(total, LANES)
    pair = lane // grown
    place, threshold = pair * slots + lane % grown, threshold_of(frames, pair)
    points = first_of(point_set(sets, counts, length, pair), fixed.SEARCH_SIZE)
    points = points[0], points[1], tl.where(tl.load(sorted_scores + place) > 0, points[2], 0)
    H = load(samples + (pair * slots + tl.load(order + place)) * 9, 9)
    H = refine(
        H, points, threshold, families, pair, fixed.GROW[0], fixed.GROW[1], fixed.GROW[2], MATCHES
    )
    store(models + lane * 9, H, 9, live)
    tl.store(scores + lane, merit(H, points, threshold, MATCHES), live)


@kernel
def _choose_distinct(
    sets: Block, counts: Block, length: Block, frames: Block, models: Block, scores: Block,
    listed: Block, most: Block, turns: Block, planned_turns: Block, planned_tries: Block,
    drawn_before: Block, factor: Block, chosen: Block, present: Block, drawn: Block,
    total: Block, LANES: tl.constexpr, MATCHES: tl.constexpr,
) -> None:  # fmt: skip
    """A lane is a pair: the best of its models whose inliers differ, and the samples they get."""
    pair, live = lanes_of(total, LANES)
    # Models lie last, and are loaded as whole tiles, or Triton 3.3 gives each thread all of them.
    pair, live, model = (
        pair[:, :, None],
        live[:, :, None],
        tl.arange(0, _MOST_MODELS)[None, None, :],
    )
    points = first_of(point_set(sets, counts, length, pair), fixed.SEARCH_SIZE)
    limit = threshold_of(frames, pair) * threshold_of(frames, pair)
    each = pair * listed + tl.minimum(model, listed - 1)
    H = load(models + tl.broadcast_to(each, (LANES, MATCHES, _MOST_MODELS)) * 9, 9)
    left = tl.load(scores + pair * listed + model, model < listed, 0.0)
    found = tl.zeros_like(points[2])
    for place in range(most):
        best = tl.max(left, 2, keep_dims=True)
        winner = tl.min(tl.where(left == best, model, listed - 1), 2, keep_dims=True)
        its_H = load(models + (pair * listed + winner) * 9, 9)
        both = tl.zeros((LANES, MATCHES, _MOST_MODELS), tl.int32)
        either = tl.zeros_like(both)
        for start in range(0, tl.max(tl.where(best > 0, points[2], 0)), MATCHES):
            column = start + tl.arange(0, MATCHES)[None, :, None]
            match, real = load_match(points, column), column < points[2]
            members = (squared_error(H, match) < limit) & real
            its_members = (squared_error(its_H, match) < limit) & real
            both += (members & its_members).to(tl.int32)
            either += (members | its_members).to(tl.int32)
        same = (
            tl.sum(both, 1, keep_dims=True) > tl.sum(either, 1, keep_dims=True) * fixed.MOST_OVERLAP
        )
        left = tl.where(same | (model == winner), 0.0, left)
        for index in tl.static_range(9):
            tl.store(
                chosen + (pair * most + place) * 9 + index,
                tl.where(best > 0, its_H[index], 0.0),
                live,
            )
        tl.store(present + pair * most + place, (best > 0).to(tl.float32), live)
        found += (best > 0).to(tl.int32)
    samples = found * _tries(turns, pair, planned_turns, planned_tries) * fixed.SAMPLES_PER_TRY
    tl.store(drawn + pair, tl.load(drawn_before + pair) * factor + samples, live)


@triton.jit
def _tries(turns: Block, pair: Block, planned_turns: Block, planned_tries: Block) -> Block:
    finished = tl.load(turns + pair) == planned_turns
    return tl.where(finished, planned_tries, tl.minimum(planned_tries, 1))


@kernel
def _fill_bands(
    sets: Block, counts: Block, length: Block, frames: Block, chosen: Block, present: Block,
    most: Block, width: Block, bands: Block, pools: Block, sizes: Block,
    total: Block, LANES: tl.constexpr, MATCHES: tl.constexpr,
) -> None:  # fmt: skip
    """A lane is a candidate: the matches near it, thinned to fit, and those to draw from."""
    lane, live = lanes_of(total, LANES)
    H, threshold = load(chosen + lane * 9, 9), threshold_of(frames, lane // most)
    points = point_set(sets, counts, length, lane // most)
    points = points[0], points[1], tl.where(tl.load(present + lane) > 0, points[2], 0)
    limit, tile = (
        threshold * threshold * (fixed.BAND_WIDTH * fixed.BAND_WIDTH),
        tl.arange(0, MATCHES)[None, :],
    )
    flagged = tl.zeros((LANES, MATCHES), tl.int32)
    for start in range(0, tl.max(points[2]), MATCHES):
        close = squared_error(H, load_match(points, start + tile)) < limit
        flagged += (close & (start + tile < points[2])).to(tl.int32)
    near = tl.sum(flagged, 1, keep_dims=True)
    stride = tl.maximum((near + fixed.BAND_SIZE - 1) // fixed.BAND_SIZE, 1)
    seen, members = tl.zeros_like(near), tl.zeros_like(near)
    for start in range(0, tl.max(points[2]), MATCHES):
        match = load_points(points, start + tile)
        error = squared_error(H, match)
        flags = (error < limit) & (start + tile < points[2])
        number, seen = running_places(flags, seen)
        place = number // stride
        # The bound holds even if this pass rounds a match into the band that the first did not.
        flags = flags & (number % stride == 0) & (place < fixed.BAND_SIZE) & live
        values = match[0], match[1], match[2], match[3], match[4] * stride
        for axis in tl.static_range(_BAND_ROWS):
            tl.store(
                bands + (lane * _BAND_ROWS + axis) * fixed.BAND_SIZE + place, values[axis], flags
            )
        flags = flags & (error < (threshold * width) * (threshold * width))
        number, members = running_places(flags, members)
        tl.store(pools + lane * fixed.BAND_SIZE + number, place, flags)
    size = tl.minimum((seen + stride - 1) // stride, fixed.BAND_SIZE)
    store(sizes + 2 * lane, (size, members), 2, live)


@kernel
def _resample(
    chosen: Block, most: Block, frames: Block, families: Block, bands: Block, pools: Block,
    sizes: Block, turns: Block, planned_turns: Block, planned_tries: Block, number: Block,
    key: Block, models: Block, scores: Block,
    total: Block, LANES: tl.constexpr, MATCHES: tl.constexpr,
) -> None:  # fmt: skip
    """A lane is a try. Try 0 is the candidate itself, which needs polishing only once."""
    lane, live = lanes_of(total, LANES)
    candidate, attempt = lane // (planned_tries + 1), lane % (planned_tries + 1)
    pair, start = candidate // most, load(chosen + candidate * 9, 9)
    size, members = load(sizes + 2 * candidate, 2)
    band, threshold = bands + candidate * (_BAND_ROWS * fixed.BAND_SIZE), threshold_of(frames, pair)
    tried = (attempt > 0) & (attempt <= _tries(turns, pair, planned_turns, planned_tries))
    stride, drawing = tl.full((), fixed.BAND_SIZE, tl.int32), tried & (members > 4)
    H, score = best_sample(
        (band, stride, tl.where(drawing, size, 0)), threshold, families, pair,
        pools + candidate * fixed.BAND_SIZE, members, tl.full((LANES, 1), -1, tl.int32), drawing,
        key + 64 * (lane % (most * (planned_tries + 1))),
        tl.max(drawing.to(tl.int32)) * fixed.SAMPLES_PER_TRY, MATCHES,
    )  # fmt: skip
    points = band, stride, tl.where((attempt == 0) | (score > 0), size, 0)
    H = select(attempt == 0, start, H, 9)
    H = refine(
        H,
        points,
        threshold,
        families,
        pair,
        fixed.POLISH[0],
        fixed.POLISH[1],
        fixed.POLISH[2],
        MATCHES,
    )
    H = select(tl.where(attempt == 0, number, 0) > 0, start, H, 9)
    store(models + lane * 9, H, 9, live)
    tl.store(scores + lane, merit(H, points, threshold, MATCHES), live)


def _new_models(points: Tensor, listed: int) -> Models[Tensor]:
    return Models(points.new_empty(len(points), listed, 9), points.new_empty(len(points), listed))


def grow(search: Search[Tensor], samples: Models[Tensor]) -> Models[Tensor]:
    (points, _, counts), frame, family, plan, _ = search
    models, best = _new_models(points, plan.grown), samples.score.sort(descending=True, stable=True)
    given = points, counts, points.shape[-1], frame, family, samples.H, *best
    lanes = len(points) * plan.grown
    launch(_grow, PER_MODEL, lanes, *given, samples.score.shape[1], plan.grown, *models)
    return models


def polish(
    search: Search[Tensor], models: Models[Tensor], turns: Tensor
) -> tuple[Models[Tensor], Tensor]:
    (points, _, counts), frame, family, plan, key = search
    count, sets = len(points), (points, counts, points.shape[-1], frame)

    def distinct(most: int, tries: int) -> tuple[Models[Tensor], Tensor]:
        chosen, after = _new_models(points, most), torch.empty_like(turns)
        before = (turns, plan.samples_per_turn) if drawn is None else (drawn, 1)
        given = *sets, *models, models.score.shape[1], most, turns, plan.turns, tries, *before
        launch(_choose_distinct, _AMONG_MODELS, count, *given, *chosen, after)
        return chosen, after

    drawn: Tensor | None = None
    room = count * max(plan.shortlist, c.FINALISTS)
    bands = (
        points.new_empty(room, _BAND_ROWS.value, c.BAND_SIZE),
        points.new_empty(room, c.BAND_SIZE, dtype=torch.int16),
        counts.new_empty(room, 2),
    )
    for number, (most, tries, width) in enumerate(plan.passes):
        chosen, drawn = distinct(most, tries)
        launch(_fill_bands, PER_MODEL, count * most, *sets, *chosen, most, width, *bands)
        models = _new_models(points, most * (tries + 1))
        effort = turns, plan.turns, tries, number, stream(key, number)
        lanes = models.score.numel()
        launch(_resample, PER_MODEL, lanes, chosen.H, most, frame, family, *bands, *effort, *models)
    return distinct(c.FINALISTS, 0)
