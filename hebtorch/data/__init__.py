"""Reading, writing and batching sets of matches."""

from hebtorch.data.batching import LengthBatchSampler, collate
from hebtorch.data.heb import HEB

__all__ = ["HEB", "LengthBatchSampler", "collate"]
