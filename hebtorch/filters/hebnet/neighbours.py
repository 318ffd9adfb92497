"""Which matches are correct, judged by how well each agrees with the matches around it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hebtorch.filters.hebnet import constants as c
from hebtorch.filters.hebnet.cloud import Cloud, best_rows, take
from hebtorch.filters.hebnet.engine import Engine
from hebtorch.filters.hebnet.formulas import Values, at_least, at_most, formula, log

# Keeps a local fit near the keypoints' own similarity where the neighbours say little.
_AFFINE_PRIOR, _OWN_WEIGHT, _LEAST_AREA = 1e-3, 0.01, 1e-12
_MISFIT_GAIN, _LARGEST_LOG = 30.0, 12.0
# The kernels' widths before training, as in `TERMS`, and whether a round fits affine maps.
# The third hears the matches nearby however they move, and so finds out repeated structure.
_VOTING_WIDTHS = (1.3, 0.22, 0.9, 1.7)
_ROUNDS = (
    ((1.0, 0.16, 0.8, 1.0), False),
    ((0.5, 0.08, 1.0, 0.7), True),
    ((0.6, 2.0, 3.0, 3.0), False),
    ((0.7, 0.15, 1.0, 1.0), False),
    ((0.3, 0.05, 2.0, 2.0), False),
)
_EVIDENCE, _CONTEXT = 3, c.REAL_ROW - c.UNKNOWN_ROW


class Effort(NamedTuple):
    """How many matches vote, how many make the shortlist, and how many rounds they confer."""

    voters: int = 256
    shortlist: int = 320
    rounds: int = len(_ROUNDS)


class Dense(nn.Linear):
    """A linear layer on (B, C, N)."""

    def forward(self, features: Tensor) -> Tensor:
        weight = self.weight.expand(features.shape[0], -1, -1)
        return torch.baddbmm(self.bias[:, None], weight, features)


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(Dense(inputs, hidden), nn.ReLU(inplace=True), Dense(hidden, outputs))


@formula(own=13, results=c.KEYS + len(c.TERMS) + 1)
def factorised(match: Values, _: Values) -> Values:
    """Keys and terms, whose products are the squared distances between any two matches.

    The keys of match j are 1, x, y, x² + y², u, v, u² + v², ux + vy, vx − uy, the turn's cosine and
    sine, the log zoom and its square; (x, y) is in image 1, (u, v) in image 2. The terms are their
    coefficients in the four distances from match i, as `TERMS` lists them, and a last one.
    """
    x, y, u, v, _share, _real, _imaginary, cos, sin, log_zoom, _dx, _dy, zoom = match
    one, near, square = 0.0 * x + 1.0, x * x + y * y, log_zoom * log_zoom
    # In image 2 turned and scaled back, the similarity is a shift by (s, t).
    s, t = (u * cos + v * sin) / zoom - x, (v * cos - u * sin) / zoom - y
    twice, left, down = 2.0 * zoom, -2.0 * cos, -2.0 * sin
    return (
        one, x, y, near, u, v, u * u + v * v, u * x + v * y, v * x - u * y,
        cos, sin, log_zoom, square,
        near * zoom, -twice * x, -twice * y, zoom,
        (s * s + t * t) * zoom, twice * s, twice * t, zoom,
        s * left - t * down, s * down + t * left, 1.0 / zoom, left, down,
        2.0 * one, left, down,
        square, -2.0 * log_zoom, one,
        one,
    )  # fmt: skip


class Kernel(nn.Module):
    """max(0, 1 − a learned sum of the four distances), starting from the given widths.

    The widths shift for a pair whose angles, sizes or ratios are unknown.
    """

    layout: Tensor
    constant: Tensor

    def __init__(self, *widths: float) -> None:
        super().__init__()
        self.log_widths = nn.Parameter(torch.tensor(widths).log())
        self.shifts = nn.Parameter(torch.zeros(3, len(widths)))
        layout = torch.zeros(len(widths), c.KEYS, len(c.TERMS) + 1)
        constant = torch.zeros_like(layout[0])
        constant[0, -1] = 1
        for term, (distance, key) in enumerate(c.TERMS):
            layout[distance, key, term] = -1
        self.register_buffer("layout", layout.flatten(1), persistent=False)
        self.register_buffer("constant", constant.flatten(), persistent=False)

    def forward(self, cloud: Cloud, factors: Tensor) -> tuple[Tensor, Tensor]:
        """(B, 13, N) keys and queries. The kernel is the positive part of their product."""
        unknown = cloud.context[:, :3, 0]
        steepness = torch.addmm(self.log_widths, unknown, self.shifts, beta=-2, alpha=-2).exp_()
        mixing = torch.addmm(self.constant, steepness, self.layout).unflatten(1, (c.KEYS, -1))
        return factors[:, : c.KEYS], mixing @ factors[:, c.KEYS :]


@formula(own=4, results=13)
def monomials(match: Values, _: Values) -> Values:
    x, y, u, v = match
    return 0.0 * x + 1.0, x, y, u, v, x * x, x * y, y * y, x * u, x * v, y * u, y * v, u * u + v * v


def compressed(value: Tensor, largest_log: float) -> Tensor:
    """A positive measure as an input of a layer."""
    return 0.5 * at_most(log(at_least(value, 0.0) + 1.0), largest_log) - 1.0


@formula(own=26, shared=1, results=4)
def local_fit(match: Values, pair: Values) -> Values:
    """The affine map that fits a match's neighbours, from the sums of their `monomials`.

    The cloud's rows follow those sums. Gives the neighbours' weight, the match's miss, their own
    miss, and the misfit of its similarity.
    """
    x, y, u, v, zoom, pixels = match[13], match[14], match[15], match[16], match[25], pair[0]
    total = at_least(match[0], 0.0) + _OWN_WEIGHT
    k, own = 1.0 / total, _OWN_WEIGHT / total
    mx, my = k * match[1] + own * x, k * match[2] + own * y
    mu, mv = k * match[3] + own * u, k * match[4] + own * v
    xu, xv = k * match[8] + own * x * u - mx * mu, k * match[9] + own * x * v - mx * mv
    yu, yv = k * match[10] + own * y * u - my * mu, k * match[11] + own * y * v - my * mv
    prior = _AFFINE_PRIOR / at_least(total, 1.0)
    xx = at_least(k * match[5] + own * x * x - mx * mx, 0.0) + prior
    yy = at_least(k * match[7] + own * y * y - my * my, 0.0) + prior
    xy = k * match[6] + own * x * y - mx * my
    cos, sin = zoom * match[20], zoom * match[21]
    area = at_least(xx * yy - xy * xy, _LEAST_AREA)
    pxu, pxv, pyu, pyv = xu + prior * cos, xv + prior * sin, yu - prior * sin, yv + prior * cos
    a, b = (pxu * yy - pyu * xy) / area, (pyu * xx - pxu * xy) / area
    c, d = (pxv * yy - pyv * xy) / area, (pyv * xx - pxv * xy) / area
    across, down = a * (x - mx) + b * (y - my) - u + mu, c * (x - mx) + d * (y - my) - v + mv
    spread = k * match[12] + own * (u * u + v * v) - mu * mu - mv * mv
    scatter = spread - a * xu - b * yu - c * xv - d * yv
    a, b, c, d = a - cos, b + sin, c - sin, d - cos
    return (
        compressed(total, _LARGEST_LOG),
        compressed((across * across + down * down) * pixels * pixels, _LARGEST_LOG),
        compressed(scatter * pixels * pixels, _LARGEST_LOG),
        compressed(_MISFIT_GAIN * (a * a + b * b + c * c + d * d) / (zoom * zoom), _LARGEST_LOG),
    )


class Shortlist(NamedTuple):
    """The M matches most likely to be correct.

    Attributes:
        rows: (B, M) their places among all the matches.
        cloud: Their geometry.
        factors, monomials: (B, C, M), the results of `factorised` and `monomials`.
        features: (B, C, M).
        logits: (B, 1, M) of being correct, at first and after each round.
    """

    rows: Tensor
    cloud: Cloud
    factors: Tensor
    monomials: Tensor
    features: Tensor
    logits: tuple[Tensor, ...]

    def trust(self) -> Tensor:
        """(B, 1, M): each one's chance of being correct, shared with those at the same place."""
        return self.logits[-1].sigmoid() * self.cloud.shares


def listen(keys: Tensor, queries: Tensor, *messages: Tensor) -> list[Tensor]:
    """The (B, C, N) sums, by the kernel, of each of the first matches' (B, C, S) messages."""
    kernel = (keys[..., : messages[0].shape[-1]].mT @ queries).relu_()
    return [sent @ (kernel if sent.requires_grad else kernel.detach()) for sent in messages]


def _loudness(votes: Tensor) -> Tensor:
    return (c.VOTE_GAIN * votes.relu()).log1p_()


class Exchange(nn.Module):
    """One round of messages among neighbours, from which each match updates its features."""

    def __init__(self, kernel: Kernel, fits: bool) -> None:
        super().__init__()
        self.kernel, self.fits = kernel, fits
        self.message = Dense(c.WIDTH, c.MESSAGES)
        self.update = perceptron(
            c.WIDTH + 2 * c.MESSAGES + local_fit.results * fits, c.WIDTH, c.WIDTH
        )
        self.verdict = Dense(c.WIDTH, 1)

    def forward(self, engine: Engine, short: Shortlist) -> Shortlist:
        cloud, trust = short.cloud, short.trust()
        sent = [self.message(short.features).sigmoid() * trust]
        if self.fits:
            sent.append(short.monomials * trust.detach().square())
        sums = listen(*self.kernel(cloud, short.factors), *sent)
        overall = (c.TOTAL_GAIN * sent[0].sum(-1, keepdim=True)).log1p_().expand_as(sent[0])
        heard = [_loudness(sums[0] - sent[0]), overall]
        if self.fits:
            given = torch.cat([sums[1] - sent[1], cloud.table], 1)
            heard.append(engine.apply(local_fit, given, cloud.pixels))
        features = short.features + self.update(torch.cat([short.features, *heard], 1))
        return short._replace(features=features, logits=(*short.logits, self.verdict(features)))


class Screen(nn.Module):
    """The first matches vote on all; the best-voted then confer among themselves."""

    def __init__(self) -> None:
        super().__init__()
        self.kernel = Kernel(*_VOTING_WIDTHS)
        self.ballot = Dense(c.REAL_ROW - c.TRAITS_ROW, c.BALLOTS)
        self.verdict = perceptron(c.HEARD + _CONTEXT, 12, 1)
        self.entry = Dense(c.HEARD + 1 + _CONTEXT, c.WIDTH)
        self.on_plane = perceptron(c.WIDTH, 16, 1)
        self.rounds = nn.ModuleList([Exchange(Kernel(*widths), fits) for widths, fits in _ROUNDS])
        self.rigidity = perceptron(c.WIDTH + _EVIDENCE, c.WIDTH, c.WIDTH)
        self.last_verdict = Dense(c.WIDTH, 1)

    def forward(self, engine: Engine, cloud: Cloud, effort: Effort) -> tuple[Tensor, Shortlist]:
        """Every match's (B, 1, N) logit of being correct, and the shortlist."""
        factors, length = engine.apply(factorised, cloud.table), cloud.table.shape[-1]
        voters = cloud._replace(table=cloud.table[..., : effort.voters])
        sent = self.ballot(voters.profile).sigmoid() * voters.shares
        (votes,) = listen(*self.kernel(cloud, factors), sent)
        votes[..., : effort.voters] -= sent
        heard = torch.cat([cloud.traits, cloud.shapes[:, 2:].abs(), _loudness(votes)], 1)
        first = self.verdict(torch.cat([heard, cloud.context], 1))

        ranks = torch.arange(length, device=first.device)
        standing = first.clamp(max=c.SURE).sub(ranks, alpha=c.COST_OF_A_RANK)
        rows = best_rows(standing, cloud.real, effort.shortlist)
        cloud, logits = cloud.take(rows), take(first, rows)
        features = self.entry(
            torch.cat([take(heard, rows), c.LOGIT_GAIN * logits, cloud.context], 1)
        )
        powers = engine.apply(monomials, cloud.table)
        short = Shortlist(rows, cloud, take(factors, rows), powers, features, (logits,))
        for exchange in self.rounds[: effort.rounds]:
            short = exchange(engine, short)
        return first, short

    def reconsider(self, short: Shortlist, evidence: Tensor) -> Shortlist:
        """In the light of the (B, 3, M) evidence from the epipolar geometry."""
        features = short.features + self.rigidity(torch.cat([short.features, evidence], 1))
        return short._replace(
            features=features, logits=(*short.logits, self.last_verdict(features))
        )

    def favour(self, short: Shortlist) -> Tensor:
        """(B, 1, M) logits of lying on the plane, by what the neighbours show."""
        return self.on_plane(short.features) + short.logits[-1].detach().clamp(max=1)

    def nearness(self, short: Shortlist, rounds: int) -> Tensor:
        """(B, M, M): the kernel of the last of so many rounds."""
        keys, queries = self.get_submodule(f"rounds.{rounds - 1}.kernel")(
            short.cloud, short.factors
        )
        return (keys.mT @ queries.detach()).relu_()
