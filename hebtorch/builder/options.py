"""A build's settings. Free of heavy imports, since the command's help shows the defaults."""

import math
from dataclasses import dataclass

from hebtorch.support.errors import InputError


@dataclass(frozen=True)
class BuildOptions:
    """The fields are the flags of ``hebtorch build``; ``None`` scales with the scene."""

    plane_tolerance: float | None = None
    min_plane_points: int | None = None
    inlier_threshold: float = 2.0
    detector: str = "rootsift"
    max_keypoints: int = 8000
    max_pairs: int | None = None
    min_angle: float = 0.0
    reframe: int = 0
    min_crop: float = 0.5
    min_size: float = 0.5
    tone: float = 1.0
    seed: int = 0
    matcher: str = "mutual"
    detector_weights: str | None = None
    matcher_weights: str | None = None

    def __post_init__(self) -> None:
        ranges = {
            "plane_tolerance": (1e-12, math.inf),
            "min_plane_points": (3, math.inf),
            "inlier_threshold": (0.01, math.inf),
            "max_keypoints": (10, math.inf),
            "max_pairs": (1, math.inf),
            "min_angle": (0, 180),
            "reframe": (0, 100),
            "min_crop": (0.1, 1),
            "min_size": (0.1, 1),
            "tone": (0, 3),
            "seed": (0, math.inf),
        }
        for name, (least, most) in ranges.items():
            value = getattr(self, name)
            if value is not None and not (least <= value <= most and value != math.inf):
                wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
                raise InputError(f"--{name} is {value}. Give a number {wanted}.")
