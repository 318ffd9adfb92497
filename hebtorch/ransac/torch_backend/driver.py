"""The whole estimate for a batch: cut, rank, search, fit, label."""

import math

import torch
from torch import Tensor

from hebtorch.geometry.linear import similarity
from hebtorch.geometry.mapping import adjugate, transfer_error, unit_norm
from hebtorch.geometry.precision import without_autocast
from hebtorch.ransac.constants import LEAST_THICKNESS, Recipe, plans_for
from hebtorch.ransac.options import Options
from hebtorch.ransac.torch_backend.fundamental import family_of, find_fundamental, flag_rigid
from hebtorch.ransac.torch_backend.homography import refine
from hebtorch.ransac.torch_backend.points import (
    Frame,
    Ranked,
    among,
    arrange,
    flagged_first,
    frame_of,
)
from hebtorch.ransac.torch_backend.ranking import rank
from hebtorch.ransac.torch_backend.sampling import Dice
from hebtorch.ransac.torch_backend.scoring import flag_inliers, scorer_for
from hebtorch.ransac.torch_backend.search import Board, Task, find_planes
from hebtorch.support import columns
from hebtorch.support.limits import MAX_COORDINATE, MAX_MATCHES

# Memory follows these, not the batch. A pair with more matches counts as several.
_PAIRS_ON_CPU, _PAIRS_ELSEWHERE, _MATCHES_PER_PAIR = 24, 512, 4096


def estimate_tensors(
    matches: Tensor, mask: Tensor | None, scores: Tensor | None, options: Options, recipe: Recipe
) -> tuple[Tensor, ...]:
    """H (B, 3, 3), inliers (B, N) and success (B) for (B, N, C) matches, on their device."""
    pairs, length = matches.shape[:2]
    H = matches.new_full((pairs, 3, 3), math.nan, dtype=torch.float64)
    inliers = matches.new_zeros(pairs, length, dtype=torch.bool)
    at_once = _PAIRS_ON_CPU if matches.is_cpu else _PAIRS_ELSEWHERE
    at_once = max(1, at_once * _MATCHES_PER_PAIR // max(length, _MATCHES_PER_PAIR))
    with without_autocast(matches.device), torch.inference_mode():
        for start in range(0, pairs if length >= 4 else 0, at_once):
            part = slice(start, start + at_once)
            table, usable = _clean(matches[part], None if mask is None else mask[part])
            found = _solve(table, usable, None if scores is None else scores[part], options, recipe)
            H[part], inliers[part] = _label(found, table, usable, options.threshold)
    return H, inliers, inliers.any(1)


def _clean(matches: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """A (B, N, 9) float64 table with NaN for absent columns, and the rows that hold a match."""
    missing = columns.WITH_SNN - matches.shape[-1]
    table = torch.nn.functional.pad(matches.double(), (0, missing), value=math.nan)
    usable = table[..., columns.POINTS].abs().sum(-1) < MAX_COORDINATE
    if mask is not None:
        usable &= mask.bool()
    return torch.where(usable[..., None], table, 0), usable


def _solve(
    table: Tensor, usable: Tensor, scores: Tensor | None, options: Options, recipe: Recipe
) -> Tensor:
    """(B, 3, 3) in pixels; NaN where nothing was found."""
    kept = usable
    if options.snn_threshold is not None:
        kept = kept & ~(table[..., columns.SNN] >= options.snn_threshold)
    if scores is not None:
        kept = kept & (scores.double() >= options.least_score)
    frame = frame_of(table, kept)
    order = rank(table, kept, scores, frame, recipe)[:, : options.top_k]
    count = kept.sum(1, keepdim=True).clamp(max=order.shape[1])
    half_weight_rank = options.half_weight_rank or math.inf
    most = options.top_k or MAX_MATCHES
    narrow = recipe._replace(
        search_size=min(recipe.search_size, most), judge_size=min(recipe.judge_size, most)
    )
    ranked = arrange(table, order, count, frame, half_weight_rank, narrow)

    plain, rigid = plans_for(options.max_iterations, recipe)
    threshold = (options.threshold * frame.scale[:, 2]).float()
    task = Task(threshold, plain, options.confidence, None, scorer_for(table.device), recipe)
    dice = Dice(int(options.seed), table.device)
    planes = find_planes(ranked, task, dice)
    H = _final_fit(planes, ranked, task)
    if options.epipolar:
        order = rank(table, usable, None, frame, recipe)
        uncut = arrange(table, order, usable.sum(1, keepdim=True), frame, math.inf, recipe)
        F, believed = find_fundamental(planes, uncut, task, dice)
        agree = flag_rigid(F, ranked.everything, threshold) & believed[:, None]
        order, count = flagged_first(agree)
        ranked = arrange(
            table, ranked.order.gather(1, order), count, frame, half_weight_rank, narrow
        )
        task = task._replace(plan=rigid, family=family_of(F))
        found = find_planes(ranked, task, dice)
        retained = found.support[:, 0] > recipe.least_retained * planes.support[:, 0]
        H = torch.where(retained[:, None, None], _final_fit(found, ranked, task), H)
    return torch.where(planes.support[:, :1, None] > 0, _in_pixels(H, frame), math.nan)


def _final_fit(planes: Board, ranked: Ranked, task: Task) -> Tensor:
    best = planes.H[:, :1]
    near = among(ranked.precise, flag_inliers(best, ranked.everything, 2 * task.threshold)[:, 0])
    return refine(best.double(), near, task.threshold, task.recipe.final, task.family)[:, 0]


def _in_pixels(H: Tensor, frame: Frame) -> Tensor:
    into = similarity(frame.scale[:, 0], frame.centre[:, :2])
    H = unit_norm(adjugate(similarity(frame.scale[:, 2], frame.centre[:, 2:])) @ H @ into)
    return H / torch.where(H[:, 2:, 2:].abs() > 1e-12, H[:, 2:, 2:], 1)


def _is_thick(points: Tensor, flags: Tensor) -> Tensor:
    """Whether the flagged of (B, N, 2) points cover an area, not a line."""
    centre = (points * flags[..., None]).sum(1, keepdim=True) / flags.sum(1)[:, None, None]
    offsets = (points - centre) * flags[..., None]
    xx, xy, _, yy = (offsets.mT @ offsets).flatten(1).unbind(1)
    return xx * yy - xy * xy > (LEAST_THICKNESS * (xx + yy)) ** 2


def _label(H: Tensor, table: Tensor, usable: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """H and its inliers; NaN and none unless they determine a homography."""
    points1, points2 = table[..., columns.POINT1], table[..., columns.POINT2]
    inliers = usable & (transfer_error(H, points1, points2) <= threshold)
    success = (inliers.sum(1) >= 4) & _is_thick(points1, inliers) & _is_thick(points2, inliers)
    return torch.where(success[:, None, None], H, math.nan), inliers & success[:, None]
