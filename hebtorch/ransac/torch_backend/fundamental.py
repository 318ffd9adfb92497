"""The epipolar geometry of each pair, qᵀFp = 0, from its planes and the matches off them."""

import torch
from torch import Tensor
from torch.linalg import cross, vecdot

from hebtorch.geometry.mapping import adjugate, determinant, homogeneous, unit_norm
from hebtorch.ransac.constants import (
    CHANCE_COUNT,
    CHANCE_SHARE,
    EPIPOLE_SAMPLES,
    PARALLAX_WIDTH,
    Schedule,
)
from hebtorch.ransac.torch_backend.homography import Family, solve_damped, spring, widths
from hebtorch.ransac.torch_backend.points import WEIGHT, Ranked, among, places
from hebtorch.ransac.torch_backend.sampling import Dice, draw, take
from hebtorch.ransac.torch_backend.scoring import flag_inliers, in_chunks, linear, margins
from hebtorch.ransac.torch_backend.search import Board, Task


def _sampson_terms(F: Tensor, points: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    """(B, K, N) each: qᵀFp, the squared length of its gradient, and that in x1, y1, x2, y2."""
    x, y, u, v = points[:, :4, None].unbind(1)
    by_x, by_y = linear(F[..., 0], u, v), linear(F[..., 1], u, v)
    by_u, by_v = linear(F[..., 0, :], x, y), linear(F[..., 1, :], x, y)
    value = linear(F[..., 2, :], x, y).addcmul_(by_u, u).addcmul_(by_v, v)
    slope = (by_x * by_x).addcmul_(by_y, by_y).addcmul_(by_u, by_u).addcmul_(by_v, by_v)
    return value, slope.clamp_(min=1e-20), [by_x, by_y, by_u, by_v]


def _margins(F: Tensor, points: Tensor, threshold: Tensor) -> Tensor:
    value, slope, _ = _sampson_terms(F, points)
    return margins(value.square_().div_(slope), points, threshold)


def _support(F: Tensor, points: Tensor, threshold: Tensor) -> Tensor:
    return _margins(F, points, threshold).sum(-1, dtype=torch.float64)


def flag_rigid(F: Tensor, points: Tensor, width: Tensor) -> Tensor:
    """(B, N): the matches within a Sampson distance of ``width`` of (B, 3, 3)."""
    return _margins(F[:, None].to(points.dtype), points, width)[:, 0] > 0


def _normal_equations(F: Tensor, points: Tensor, width: Tensor) -> Tensor:
    """(B, K, 9, 10), with the right side last."""
    value, slope, gradient = _sampson_terms(F.to(points.dtype), points)
    shift = value / slope
    w = (margins(value * shift, points, width) / slope).sqrt()
    # At the corrected points, q ⊗ p is the derivative of the Sampson distance.
    x, y, u, v = (points[:, axis, None] - shift * gradient[axis] for axis in range(4))
    rows = [q * p for q in (w * u, w * v, w) for p in (x, y, 1)]
    design = torch.stack([*rows, -w * value], 2).double()
    return design[:, :, :9] @ design.mT


def _refine(F: Tensor, points: Tensor, threshold: Tensor, schedule: Schedule) -> Tensor:
    """Gauss-Newton on the Sampson distance, among the unit matrices of rank two. In float64."""
    for width in widths(schedule):
        system = in_chunks(_normal_equations, F, points, threshold * width)
        matrix = system[..., :9]
        matrix = matrix + 100 * (spring(matrix, F) + spring(matrix, adjugate(F).mT))
        F = F + solve_damped(matrix, system[..., 9], 1e-12).unflatten(-1, (3, 3))
        for _ in range(3):  # Newton's method back to a zero determinant
            slope = adjugate(F).mT
            F = F - slope * (determinant(F) / slope.square().sum((-2, -1)))[..., None, None]
        F = unit_norm(F).nan_to_num(0, 0, 0)
    return F


def epipole_round(H: Tensor, points: Tensor, rolls: Tensor, task: Task) -> Board:
    """For each of (B, T) planes, the refined best F = [e]ₓH with e from two matches off it."""
    off_plane = ~flag_inliers(H, points, task.threshold * PARALLAX_WIDTH)
    off_plane &= points[:, WEIGHT, None] > 0
    count = off_plane.sum(-1, keepdim=True)
    leading = torch.minimum(count, 8 + count * (places(rolls[..., 0]) + 1) // EPIPOLE_SAMPLES)
    pairs = take(points[:, :4], draw(off_plane, rolls, leading)[..., :2]).double()
    H = H.double()[:, :, None]
    lines = cross(homogeneous(pairs[..., :2]) @ H.mT, homogeneous(pairs[..., 2:]))
    F = unit_norm(cross(cross(lines[..., 0, :], lines[..., 1, :])[..., None], H, dim=-2))
    sampson = task.threshold * task.recipe.sampson_width
    scores = in_chunks(_support, F.flatten(1, 2).float(), points, 2 * sampson)
    valid = (count >= 4) & (F.abs().amax((-2, -1)) > 0)
    board = Board(F.flatten(1, 2), scores).only(valid.flatten(1))
    board = board.best_of_each(EPIPOLE_SAMPLES)
    return Board(_refine(board.H, points, sampson, task.recipe.epipolar_polish), board.support)


def find_fundamental(
    planes: Board, ranked: Ranked, task: Task, dice: Dice
) -> tuple[Tensor, Tensor]:
    """(B, 3, 3) F in float64, and (B): whether the parallax supports it."""
    turns, sampson = task.recipe.epipole_turns, task.threshold * task.recipe.sampson_width
    H = planes.H[:, torch.arange(turns, device=sampson.device) % planes.H.shape[1]]
    F, tried = epipole_round(H, ranked.search, dice.roll(turns, EPIPOLE_SAMPLES, 4), task)
    totals = in_chunks(_support, F.float(), ranked.everything, sampson)
    best = Board(F, totals).only((tried > 0) & (F.abs().amax((-2, -1)) > 0)).best(1)
    near = among(ranked.precise, flag_rigid(best.H[:, 0], ranked.everything, 4 * sampson))
    F = _refine(best.H, near, sampson, task.recipe.epipolar_final)[:, 0]

    on_plane = flag_inliers(H[:, :1], ranked.everything, task.threshold * PARALLAX_WIDTH)[:, 0]
    off_plane = ranked.everything[:, WEIGHT].double() * ~on_plane
    agreeing = (off_plane * flag_rigid(F, ranked.everything, sampson)).sum(1)
    return F, (agreeing >= CHANCE_COUNT + CHANCE_SHARE * off_plane.sum(1)) & (
        best.support[:, 0] > 0
    )


def family_of(F: Tensor) -> Family:
    """The planes of (B, 3, 3). Every row of the adjugate is parallel to the epipole in image 2."""
    rows = adjugate(F)
    longest = vecdot(rows, rows).argmax(1)[:, None, None].expand(-1, 1, 3)
    epipole = torch.nn.functional.normalize(rows.gather(1, longest)[:, 0], dim=1)
    return Family(cross(epipole[..., None], F, dim=-2), epipole)
