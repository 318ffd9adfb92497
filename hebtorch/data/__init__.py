"""Reading, writing and batching sets of matches."""

from hebtorch.data.batching import LengthBatchSampler, collate
from hebtorch.data.heb import HEB
from hebtorch.data.synthetic import synthetic_root
from hebtorch.data.writer import write_scene

__all__ = ["HEB", "LengthBatchSampler", "collate", "synthetic_root", "write_scene"]
