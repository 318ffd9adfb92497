"""Which matches are correct, judged by how well each agrees with the matches around it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from hebtorch.filters.hebnet.cloud import Cloud, best_rows, take

VOTERS, SHORTLIST, WIDTH = 192, 384, 24
# Votes are counted for so many matches at a time, which keeps their table in a CPU's cache.
_CHUNK = 700
# Above this logit the SNN ratio decides, or an easy pair's shortlist would crowd in one spot.
_SURE = 2.5
# Keeps a local fit near the keypoints' own similarity where the neighbours say little.
_AFFINE_PRIOR = 1e-3


class Dense(nn.Linear):
    """A linear layer on (B, C, N)."""

    def forward(self, features: Tensor) -> Tensor:
        weight = self.weight.expand(features.shape[0], -1, -1)
        return torch.baddbmm(self.bias[:, None], weight, features)


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(Dense(inputs, hidden), nn.ReLU(inplace=True), Dense(hidden, outputs))


class Factors(NamedTuple):
    """Two tables that give a squared distance between any two matches as a product.

    Attributes:
        keys: (B, 13, N) of match j: 1, x, y, x² + y², u, v, u² + v², ux + vy, vx − uy, the turn's
            cosine and sine, the log zoom and its square; (x, y) is in image 1, (u, v) in image 2.
        terms: (B, 19, N) their coefficients in four distances from match i; see `_TERMS`.
    """

    keys: Tensor
    terms: Tensor


# For each term, its distance and its key. The distances: in image 1; from where i's similarity
# sends j; between the turns; between the zooms.
_TERMS = [
    *((0, key) for key in range(4)),
    *((1, key) for key in range(9)),
    *((2, key) for key in (0, 9, 10)),
    *((3, key) for key in (0, 11, 12)),
]


def factorise(cloud: Cloud) -> Factors:
    x, y, u, v = cloud.points.unbind(1)
    cos, sin, log_zoom = cloud.shapes.unbind(1)
    one, zoom = torch.ones_like(x), log_zoom.exp()
    near, square = (x * x).addcmul_(y, y), log_zoom * log_zoom
    # In image 2 turned and scaled back, the similarity is a shift by (s, t).
    s = (u * cos).addcmul_(v, sin).div_(zoom).sub_(x)
    t = (v * cos).addcmul_(u, sin, value=-1).div_(zoom).sub_(y)
    keys = [one, x, y, near, u, v, (u * u).addcmul_(v, v), (u * x).addcmul_(v, y)]
    keys += [(v * x).addcmul_(u, y, value=-1), cos, sin, log_zoom, square]
    twice, left, down = 2 * zoom, -2 * cos, -2 * sin
    place = [near * zoom, -twice * x, -twice * y, zoom]
    motion = [(s * s).addcmul_(t, t).mul_(zoom), twice * s, twice * t, zoom]
    motion += [(s * left).addcmul_(t, down, value=-1), (s * down).addcmul_(t, left), 1 / zoom]
    rest = [left, down, 2 * one, left, down, square, -2 * log_zoom, one]
    return Factors(torch.stack(keys, 1), torch.stack(place + motion + rest, 1))


class Kernel(nn.Module):
    """max(0, 1 − a learned sum of the four distances), starting from the given widths."""

    layout: Tensor

    def __init__(self, *widths: float) -> None:
        super().__init__()
        self.log_widths = nn.Parameter(torch.tensor(widths).log())
        layout = torch.zeros(13, len(_TERMS), 4)
        for term, (distance, key) in enumerate(_TERMS):
            layout[key, term, distance] = -1
        self.register_buffer("layout", layout, persistent=False)

    def queries(self, factors: Factors) -> Tensor:
        """(B, 13, N). The kernel is the positive part of a key times a query."""
        mixing = self.layout @ (-2 * self.log_widths).exp()
        queries = mixing.expand(len(factors.terms), -1, -1) @ factors.terms
        queries[:, 0] += 1
        return queries


def local_fit(cloud: Cloud, monomials: Tensor, sums: Tensor) -> Tensor:
    """(B, 4, N) features of the affine map that fits each match's neighbours.

    Takes (B, 5, 5, N) products of 1, x, y, u, v: the match's own, and its neighbours' sum. Gives
    the neighbours' weight, the match's miss, their own miss, and the misfit of its similarity.
    """
    total = sums[:, :1, :1].clamp(min=0) + 0.01
    means = sums.add(monomials, alpha=0.01) / total
    centre, total = means[:, 0, 1:], total[:, 0]
    spread = means[:, 1:, 1:].addcmul(centre[:, None], centre[:, :, None], value=-1)
    turn = cloud.shapes[:, :2] * cloud.shapes[:, 2:].exp()
    similar = torch.stack([turn, torch.stack([-turn[:, 1], turn[:, 0]], 1)], 1)
    prior = _AFFINE_PRIOR / total.clamp(min=1)
    xx, xy, yy = (
        spread[:, 0, :1].relu() + prior,
        spread[:, 0, 1:2],
        spread[:, 1, 1:2].relu() + prior,
    )
    by_x, by_y = spread[:, :2, 2:].addcmul(similar, prior[:, None]).unbind(1)
    area = (xx * yy - xy * xy).clamp_(min=1e-12)
    affine = torch.stack([by_x * yy - by_y * xy, by_y * xx - by_x * xy], 1) / area[:, None]
    offset = cloud.points - centre
    miss = ((affine * offset[:, :2, None]).sum(1) - offset[:, 2:]).square().sum(1)
    scatter = spread[:, 2, 2] + spread[:, 3, 3] - (affine * spread[:, :2, 2:]).sum((1, 2))
    misfit = (affine - similar).square().sum((1, 2)) * (-2 * cloud.shapes[:, 2]).exp()
    pixels = cloud.pixels[:, 0].square()
    features = torch.stack([total[:, 0], miss * pixels, scatter.relu() * pixels, 30 * misfit], 1)
    return features.add_(1).log_().clamp_(max=12).mul_(0.5).sub_(1)


class Exchange(nn.Module):
    """One round of messages among neighbours, from which each match updates its features."""

    def __init__(self, kernel: Kernel, fits: bool) -> None:
        super().__init__()
        self.kernel, self.fits = kernel, fits
        self.message = Dense(WIDTH, 6)
        self.update = perceptron(WIDTH + 12 + 4 * fits, WIDTH, WIDTH)
        self.verdict = Dense(WIDTH, 1)

    def forward(
        self, cloud: Cloud, factors: Factors, features: Tensor, logits: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """New (B, C, N) features, new (B, 1, N) logits, and the (B, N, N) kernel."""
        trust = logits.sigmoid() * cloud.real
        sent = self.message(features).sigmoid() * trust
        kernel = (factors.keys.mT @ self.kernel.queries(factors)).relu_()
        overall = (sent.sum(-1, keepdim=True) / 32).log1p().expand_as(sent)
        heard = [_loudness(sent @ kernel - sent), overall]
        if self.fits:
            with torch.no_grad():
                plain = torch.cat([cloud.real, cloud.points], 1)
                monomials = plain[:, None] * plain[:, :, None]
                own = monomials.flatten(1, 2) * trust.square()
                sums = torch.baddbmm(own, own, kernel, beta=-1).view_as(monomials)
                heard.append(local_fit(cloud, monomials, sums))
        features = features + self.update(torch.cat([features, *heard], 1))
        return features, self.verdict(features), kernel


def _loudness(votes: Tensor) -> Tensor:
    return (6 * votes.relu() + 1).log()


class Shortlist(NamedTuple):
    """The M matches most likely to be correct.

    Attributes:
        rows: (B, M) their places among all the matches.
        cloud: Their geometry.
        features: (B, C, M).
        logits: (B, 1, M) of being correct, after each round.
        on_plane: (B, 1, M) logits of lying on the plane, by what the neighbours show.
        kernel: (B, M, M) how near each is to each other.
    """

    rows: Tensor
    cloud: Cloud
    features: Tensor
    logits: list[Tensor]
    on_plane: Tensor
    kernel: Tensor


class Screen(nn.Module):
    """The matches of lowest SNN ratio vote on all; the best-voted then confer among themselves."""

    def __init__(self) -> None:
        super().__init__()
        self.kernel = Kernel(1.3, 0.22, 0.9, 1.7)
        self.ballot = Dense(3, 2)
        self.verdict = perceptron(6, 12, 1)
        self.entry = Dense(7, WIDTH)
        self.on_plane = perceptron(WIDTH, 16, 1)
        self.rounds = nn.ModuleList(
            [
                Exchange(Kernel(1.0, 0.16, 0.8, 1.0), False),
                Exchange(Kernel(0.5, 0.08, 1.0, 0.7), True),
            ]
        )

    def forward(self, cloud: Cloud) -> tuple[Tensor, Shortlist]:
        """Every match's (B, 1, N) logit of being correct, and the shortlist."""
        factors, count = factorise(cloud), cloud.table.shape[-1]
        sent = self.ballot(cloud.traits[..., :VOTERS]).sigmoid() * cloud.real[..., :VOTERS]
        voters, queries = factors.keys[..., :VOTERS].mT, self.kernel.queries(factors)
        votes = torch.cat([sent @ (voters @ part).relu_() for part in queries.split(_CHUNK, 2)], 2)
        votes = votes - functional.pad(sent, (0, count - sent.shape[-1]))
        features = torch.cat([cloud.traits, cloud.shapes[:, 2:].abs(), _loudness(votes)], 1)
        first = self.verdict(features)

        places = torch.arange(count, device=first.device)
        rows = best_rows(first.clamp(max=_SURE).sub(places, alpha=1e-6), cloud.real, SHORTLIST)
        cloud, logits = cloud.take(rows), [take(first, rows)]
        factors = Factors(take(factors.keys, rows), take(factors.terms, rows))
        features = self.entry(torch.cat([take(features, rows), logits[0] / 3], 1))
        for exchange in self.rounds:
            features, latest, kernel = exchange(cloud, factors, features, logits[-1])
            logits.append(latest)
        on_plane = self.on_plane(features) + logits[-1].detach().clamp(max=1)
        return first, Shortlist(rows, cloud, features, logits[1:], on_plane, kernel.detach())
