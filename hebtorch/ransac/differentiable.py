"""RANSAC as a layer: gradients reach the matches' scores and coordinates.

The search runs without gradients. Only each run's winning sample is solved again with them, so the
backward pass costs the same for any number of hypotheses.

The Gumbel relaxation gates a run's loss instead of blending matches into its sample. Blending was
tried: the solver is so far from linear in an outlier that on real matches the gradient was noise.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hebtorch.geometry.linear import dlt, normalise_points
from hebtorch.geometry.mapping import transfer_error
from hebtorch.geometry.minimal import four_point
from hebtorch.geometry.precision import full_precision
from hebtorch.ransac.torch_backend.scoring import scorer_for
from hebtorch.support import columns
from hebtorch.support.errors import InputError, choose

SAMPLINGS = ("gumbel", "policy", "none")
# The log weight of a row that cannot be drawn. It is finite, so that gradients are.
_NEVER = -1e30


@dataclass(frozen=True)
class Runs:
    """The outcome of R independent runs on each of B pairs.

    Attributes:
        H: (B, R, 3, 3), image 1 to 2 in pixels, at unit norm. After a failure it is a finite
            placeholder without gradient.
        success: (B, R) bool.
        inliers: (B, R, N) bool: the transfer error under ``H`` is at most the threshold.
        credit: (B, R). Its gradient makes a run's draws likelier; `expectation` uses it.
    """

    H: Tensor
    success: Tensor
    inliers: Tensor
    credit: Tensor

    def expectation(self, losses: Tensor) -> Tensor:
        """The (B,) mean of (B, R) losses. Only through it do gradients pass the sampling."""
        advantage = (losses - losses.mean(-1, keepdim=True)).detach()
        return (losses + advantage * (self.credit - self.credit.detach())).mean(-1)


class DifferentiableRansac(nn.Module):
    """Weighted sampling, MSAC scoring and weighted refits, on whole batches. It has no parameters.

    Args:
        threshold: Largest transfer error of an inlier, in pixels of image 2.
        hypotheses: Minimal samples in each run.
        runs: Independent runs on each pair. The sampling gradient compares them, so it needs two.
        sampling: How gradients pass the sampling. ``gumbel``: by the straight-through
            Gumbel-softmax weights of each run's winning sample; biased, with little variance.
            ``policy``: by NG-RANSAC's policy gradient over all draws. ``none``: they do not.
        temperature: Of the Gumbel-softmax.
        refits: Rounds of least squares, weighted by score and by closeness to the last model.
    """

    def __init__(
        self,
        threshold: float = 10.0,
        hypotheses: int = 32,
        runs: int = 8,
        sampling: str = "gumbel",
        temperature: float = 1.0,
        refits: int = 1,
    ) -> None:
        super().__init__()
        self.sampling = choose(sampling, SAMPLINGS, "sampling")
        least = {"hypotheses": 1, "runs": 1 if self.sampling == "none" else 2, "refits": 0}
        for (name, bound), value in zip(least.items(), (hypotheses, runs, refits), strict=True):
            if not isinstance(value, int) or value < bound:
                raise InputError(f"{name} is {value}. Give a whole number of at least {bound}.")
        for name, number in (("threshold", threshold), ("temperature", temperature)):
            if not (isinstance(number, int | float) and 0 < number < math.inf):
                raise InputError(f"{name} is {number}. Give a positive number.")
        self.threshold, self.temperature = threshold, temperature
        self.hypotheses, self.runs, self.refits = hypotheses, runs, refits

    def forward(
        self,
        matches: Tensor,
        mask: Tensor | None = None,
        scores: Tensor | None = None,
        seed: int | None = None,
    ) -> Runs:
        """Estimate homographies, in float32 or better even under autocast.

        Args:
            matches: (B, N, C), starting with x1, y1, x2, y2 in pixels.
            mask: (B, N), false for padding. Rows that are not finite are ignored too.
            scores: (B, N) log weights: matches are drawn in proportion to their exponential.
            seed: Repeats a call. By default it is drawn from torch's global generator.
        """
        if matches.ndim != 3 or matches.shape[-1] < 4 or matches.shape[1] == 0:
            raise InputError(f"matches has shape {tuple(matches.shape)}. Give (B, N ≥ 1, C ≥ 4).")
        points = matches[..., columns.POINTS] * 1.0
        mask = torch.ones_like(points[..., 0], dtype=torch.bool) if mask is None else mask.bool()
        scores = torch.zeros_like(points[..., 0]) if scores is None else scores
        if not mask.shape == scores.shape == points.shape[:2]:
            raise InputError(
                f"Give mask and scores one entry per match: {tuple(points.shape[:2])}."
            )
        # Tensors without data have no generator.
        generator = None if points.is_meta else torch.Generator(points.device)
        if generator is not None:
            generator.manual_seed(int(torch.randint(1 << 62, ())) if seed is None else seed % 2**63)
        return self._estimate(points, mask, scores, generator)

    @full_precision
    def _estimate(
        self, points: Tensor, mask: Tensor, scores: Tensor, generator: torch.Generator | None
    ) -> Runs:
        mask = mask & points.isfinite().all(-1)
        points = torch.where(mask[..., None], points, 0)
        log_probs = torch.where(mask & scores.isfinite(), scores, _NEVER).log_softmax(-1)
        probs = log_probs.exp() * mask

        samples = _draw(probs.detach(), (self.runs, self.hypotheses, 4), generator)
        winners, found = self._search(points.detach(), mask, samples)
        weights = torch.zeros_like(probs)[:, None].repeat(1, self.runs, 1).scatter(-1, winners, 1.0)
        credit = torch.zeros_like(weights[..., 0])
        if self.sampling == "gumbel":
            relaxed = _relaxed_draws(log_probs, winners, self.temperature, generator)
            credit = relaxed.gather(-1, winners[..., None]).sum((-2, -1))
        elif self.sampling == "policy":
            drawn = log_probs.clamp(min=-1e3).gather(1, samples.flatten(1))
            credit = drawn.unflatten(1, (self.runs, -1)).sum(-1)

        first, second = points[:, None].expand(-1, self.runs, -1, -1).split(2, -1)
        H, success = dlt(first, second, weights * found[..., None])
        for _ in range(self.refits):
            errors = (transfer_error(H, first, second) / self.threshold).clamp(max=1)
            closeness = (1 - errors.square()).square() * success[..., None]
            refit, valid = dlt(first, second, closeness * probs[:, None])
            H = torch.where(valid[..., None, None], refit, H)
        close = transfer_error(H.detach(), first.detach(), second.detach()) <= self.threshold
        return Runs(H, success, close & mask[:, None] & success[..., None], credit)

    def _search(self, points: Tensor, mask: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Each run's best sample, (B, R, 4), and whether it had a valid one, (B, R)."""
        first, _ = normalise_points(points[..., :2], mask)
        second, map2 = normalise_points(points[..., 2:], mask)
        pairs = torch.arange(len(points), device=points.device)[:, None, None]
        flat = samples.flatten(1, 2)
        models, valid = four_point(first[pairs, flat], second[pairs, flat])
        valid = valid & mask[pairs, flat].all(-1)
        table = torch.cat([first, second, mask[..., None]], -1).mT.float().contiguous()
        threshold = (self.threshold * map2[:, 0, 0]).float()
        support = scorer_for(points.device)(models.float().contiguous(), table, threshold)
        most, best = support.masked_fill(~valid, -1).unflatten(1, (self.runs, -1)).max(-1)
        return samples.take_along_dim(best[..., None, None], 2)[:, :, 0], most >= 0


def _draw(probs: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """(B, *shape) indices, drawn independently. A sample with a repeat is simply invalid."""
    totals = probs.double().cumsum(-1)
    size = (len(probs), math.prod(shape))
    uniform = torch.rand(size, generator=generator, dtype=totals.dtype, device=probs.device)
    drawn = torch.searchsorted(totals, uniform * totals[:, -1:], right=True)
    return drawn.clamp(max=probs.shape[-1] - 1).unflatten(1, shape)


def _relaxed_draws(
    log_probs: Tensor, drawn: Tensor, temperature: float, generator: torch.Generator | None
) -> Tensor:
    """Gumbel-softmax weights, (B, R, 4, N), under noise whose argmax is ``drawn``, (B, R, 4).

    Drawing the noise after the fact (Paulus et al., ICLR 2021) spares it for the losing samples.
    """
    log_probs = log_probs[:, None, None]
    noise = log_probs.new_empty(*drawn.shape, log_probs.shape[-1]).exponential_(generator=generator)
    noise = noise.clamp(min=1e-20).log()
    winning = noise.gather(-1, drawn[..., None])
    keys = -torch.logaddexp(noise - log_probs.detach(), winning)
    keys = keys.scatter(-1, drawn[..., None], -winning)
    return ((keys + (log_probs - log_probs.detach())) / temperature).softmax(-1)
