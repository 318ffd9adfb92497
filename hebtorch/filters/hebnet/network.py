"""HEBNet's three stages, and its scores."""

from contextlib import nullcontext
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from hebtorch.filters.hebnet.candidates import (
    TRIPLES,
    Proposer,
    closeness,
    transfer_errors,
    transfer_forms,
)
from hebtorch.filters.hebnet.cloud import Cloud, make_cloud
from hebtorch.filters.hebnet.judge import Judge
from hebtorch.filters.hebnet.losses import stage_losses
from hebtorch.filters.hebnet.neighbours import Screen, perceptron
from hebtorch.filters.interface import FilterOutput, Head, Targets, usable_rows
from hebtorch.geometry.precision import full_precision
from hebtorch.ransac.options import Options
from hebtorch.ransac.stages import KEPT, Pairs
from hebtorch.ransac.torch_backend.screening import sort_out
from hebtorch.support import columns
from hebtorch.support.padding import by_length, is_costly

_FINALISTS = 12
# Scores are relative to the match of this rank, so a threshold up to one never leaves fewer.
_LEAST_KEPT = 12
_LEAST_ROWS = max(_LEAST_KEPT, 2 * TRIPLES)
_BANDS_PX = (1.5, 2.5, 5.0)


class HEBNet(nn.Module):
    """Finds the correct matches, proposes planes among them, and judges which plane is real.

    A score is the match's probability of lying on that plane, over that of the pair's twelfth best.
    """

    head = Head(score_threshold=0.02, half_weight_rank=30)
    bundled_weights = Path(__file__).with_name("weights.safetensors")

    def __init__(self) -> None:
        super().__init__()
        self.screen, self.proposer, self.judge = Screen(), Proposer(), Judge()
        self.verdict = perceptron(len(_BANDS_PX) + 2, 12, 1)

    @full_precision
    def forward(
        self,
        matches: Tensor,
        mask: Tensor,
        size1: Tensor | None = None,
        size2: Tensor | None = None,
    ) -> FilterOutput:
        """Score (B, N, 9) matches. The image sizes are not used."""
        if torch.is_grad_enabled() or not is_costly(mask):
            return self._score(matches, mask)

        def score(pairs: Tensor, length: int) -> list[Tensor]:
            found = self._score(matches[pairs, :length], mask[pairs, :length])
            return [
                functional.pad(x, (0, mask.shape[1] - length))
                for x in (found.scores, *found.logits)
            ]

        scores, logits = by_length(score, mask, len(mask))
        return FilterOutput(scores, [logits])

    def _score(self, matches: Tensor, mask: Tensor) -> FilterOutput:
        # Most operations here are small, so autograd's bookkeeping is much of their cost.
        # The compiler cannot resume a graph on tensors that were made without it.
        is_tracked = torch.is_grad_enabled() or torch.compiler.is_compiling()
        with nullcontext() if is_tracked else torch.inference_mode():
            cloud, order = make_cloud(*self._prepare(matches, mask))
            logits, details = self._judge(cloud)
            scores = _relative(logits.sigmoid().clamp(min=1e-12) * cloud.real[:, 0])
        scores, logits = (
            torch.empty_like(ranked).scatter(1, order, ranked)[:, : mask.shape[1]]
            for ranked in (scores, logits)
        )
        # Where the screening left too few rows, those that it set aside are not cut either.
        given = mask & matches[..., columns.POINTS].isfinite().all(-1)
        is_short = (scores > 0).sum(-1, keepdim=True) < _LEAST_KEPT
        scores = scores.masked_fill(is_short & given & (scores == 0), 1)
        details |= {"order": order, "table": cloud.table, "pixels": cloud.pixels}
        return FilterOutput(scores, [logits], details=details)

    def _judge(self, cloud: Cloud) -> tuple[Tensor, dict[str, Tensor]]:
        """(B, N) logits of lying on the plane, and what the stages said on the way."""
        first, short = self.screen(cloud)
        trust, favour = short.logits[-1].sigmoid(), (short.on_plane + 1.5).sigmoid()
        found = self.proposer(short.cloud, trust, favour)
        planes = self.judge(short, found)

        best = planes.topk(_FINALISTS)
        H = found.H.take_along_dim(best.indices[..., None], 1)
        errors = transfer_errors(H, transfer_forms(cloud))
        chances = best.values.softmax(-1)[:, None]
        bands = torch.cat([chances @ closeness(errors, width) for width in _BANDS_PX], 1)
        latest = torch.cat([short.logits[-1], short.on_plane], 1)
        own = first.expand(-1, 2, -1).scatter(2, short.rows[:, None].expand_as(latest), latest)
        logits = self.verdict(torch.cat([4 * (bands + 1e-3).sqrt(), own.detach() / 3], 1))
        return logits[:, 0], {
            "first": first,
            "rows": short.rows,
            "rounds": torch.cat(short.logits, 1),
            "local": short.on_plane,
            "H": found.H,
            "errors": found.errors,
            "weights": found.weights,
            "planes": planes,
        }

    def _prepare(self, matches: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Finite matches of the weights' type, padded to the least length that the stages take."""
        matches = matches.to(self.proposer.ridge.dtype)
        if (missing := _LEAST_ROWS - mask.shape[1]) > 0:
            matches = functional.pad(matches, (0, 0, 0, missing))
            mask = functional.pad(mask, (0, missing))
        # A pile of rows or a far one would drag the frame, and with it every other match.
        status, _ = sort_out(Pairs(matches, mask, None, None), Options.threshold)
        return usable_rows(matches, status == KEPT)

    def losses(self, output: FilterOutput, targets: Targets) -> dict[str, Tensor]:
        """(B,) each: of telling correct matches, of the choice of plane, and of the scores."""
        return stage_losses(output.details["order"], output, targets)


def _relative(probabilities: Tensor) -> Tensor:
    """(B, N), over that of each pair's `_LEAST_KEPT`-th best, or worst. Padding is zero."""
    leaders = probabilities.detach().topk(_LEAST_KEPT).values
    return probabilities / leaders.masked_fill(leaders == 0, 1).amin(-1, keepdim=True)
