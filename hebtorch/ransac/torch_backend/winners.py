"""The search of the differentiable layer: solving and scoring samples that are given."""

from torch import Tensor

from hebtorch.ransac.stages import WEIGHT
from hebtorch.ransac.torch_backend.homography import support
from hebtorch.ransac.torch_backend.sampling import take
from hebtorch.ransac.torch_backend.solvers import solve_samples


def score_samples(points: Tensor, threshold: Tensor, samples: Tensor) -> Tensor:
    """The (B, K) support of (B, K, 4) samples of a (B, 5, N) set; zero for one that is invalid."""
    drawn = take(points, samples)
    H, valid = solve_samples(drawn[..., :WEIGHT], None)
    return support(H, points, threshold) * (valid & (drawn[..., WEIGHT] > 0).all(-1))
