"""The search for the best-supported plane."""

import math

import numpy as np

from hebtorch.ransac.cpu.algebra import NO_MODEL, Array, Matrix, load, store, unit
from hebtorch.ransac.cpu.homography import four_point, refit, support
from hebtorch.ransac.cpu.jit import kernel
from hebtorch.ransac.cpu.sampling import (
    agrees_with_shapes,
    draw,
    flag_inliers,
    flag_neighbours,
    gather,
    random_bits,
)
from hebtorch.ransac.recipe import Recipe


@kernel
def polish(H, score, points, threshold, start, end, steps, system):
    refined = H
    for step in range(steps):
        width = start + (end - start) * step / max(steps - 1, 1)
        refined = refit(refined, points, threshold * width, system, 1e-6)
    new = support(refined, points, threshold)
    return (refined, new) if new > score else (H, score)


@kernel
def admit(board, H, score):
    place = len(board)
    while place > 0 and board[place - 1, 9] < score:
        place -= 1
    if place < len(board):
        for row in range(len(board) - 1, place, -1):
            for column in range(10):
                board[row, column] = board[row - 1, column]
        store(board[place], H)
        board[place, 9] = score


@kernel
def best_sample(points, pool, count, anchor, samples, threshold, verify, state):
    best, best_score = NO_MODEL, 0.0
    for _ in range(samples):
        a, b, c, d = draw(state, pool, count)
        sample = (a, b, c, np.uint32(anchor) if anchor >= 0 else d)
        H = four_point(points, sample)
        if H[8] == H[8] and (verify == 0 or agrees_with_shapes(H, points, sample, verify)):
            score = support(H, points, threshold)
            if score > best_score:
                best, best_score = H, score
    return unit(best), best_score


@kernel
def search(points, everything, threshold, iterations, confidence, state, r):
    n = points.shape[1]
    flags, pool = np.empty(n, np.uint8), np.empty(n + 1, np.uint32)
    system = np.empty((9, 10))
    board = np.zeros((r.shortlist, 10))
    phase = (random_bits(state) >> np.uint64(11)) / 2**53
    drawn = turn = 0
    needed, raw_best = float(iterations), 0.0
    while drawn < needed:
        samples = min(r.samples_per_anchor, iterations - drawn)
        drawn += samples
        anchor, count, verify = -1, 0, r.verify
        phase = (phase + 0.6180339887498949) % 1
        place = int(n * phase**r.anchor_bias)
        if turn % r.global_every != r.global_every - 1:
            anchor = place
            flag_neighbours(
                points,
                anchor,
                r.reach * r.reach_step ** ((turn - turn // r.global_every) % 3),
                r,
                flags,
            )
            count = gather(flags, pool)
        if count < 3:
            anchor, count, verify = -1, min(n, place + 12), 0.0
            for i in range(count):
                pool[i] = i
        turn += 1
        H, score = best_sample(
            points, pool, count, anchor, samples, threshold * r.sample_width, verify, state
        )
        raw_best = max(raw_best, score)
        if score > r.grow_gate * raw_best:
            H, score = polish(
                H,
                0.0 if r.sample_width != 1 else score,
                points,
                threshold,
                r.grow_width,
                r.polish_width,
                r.grow_steps,
                system,
            )
            admit(board, H, score)
            miss = 1 - min(board[0, 9] / n, 0.99) ** 4
            if miss < 1:
                needed = min(
                    iterations,
                    max(4 * r.samples_per_anchor, math.log(1 - confidence) / math.log(miss)),
                )
    second = np.zeros((r.shortlist, 10))
    for row in board:
        if row[9] > 0:
            H, score = polish(
                load(row),
                row[9],
                points,
                threshold,
                r.polish_width,
                r.polish_end,
                r.polish_steps,
                system,
            )
            admit(second, H, score)
    best, best_score = NO_MODEL, 0.0
    for k in range(r.finalists):
        H, score = load(second[k]), second[k, 9]
        if score > 0:
            for _ in range(r.inner_count):
                flag_inliers(H, points, threshold * r.inner_width, flags)
                count = gather(flags, pool)
                if count > 4:
                    G, new = best_sample(
                        points, pool, count, -1, r.inner_samples, threshold, r.verify, state
                    )
                    if new > 0:
                        G, new = polish(
                            G,
                            new,
                            points,
                            threshold,
                            r.polish_width,
                            r.polish_end,
                            r.polish_steps,
                            system,
                        )
                        if new > score:
                            H, score = G, new
            H, score = polish(
                H,
                support(H, everything, threshold),
                everything,
                threshold,
                r.polish_width,
                r.polish_end,
                3,
                system,
            )
            if score > best_score:
                best, best_score = H, score
    return best
