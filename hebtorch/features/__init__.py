"""Photos to keypoints and matches."""

from hebtorch.features.matching import match_photos

__all__ = ["match_photos"]
