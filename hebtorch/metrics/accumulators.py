"""torchmetrics classes over the per-pair errors."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from hebtorch.metrics.errors import ERRORS, pair_errors
from hebtorch.metrics.summary import MAAS, summarise


def _number(*names: str) -> int:
    digest = hashlib.blake2b(json.dumps(names).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


class _PairMetric(Metric):
    """Keeps each pair's errors with its identity, so a pair that comes twice counts once.

    That makes the result exact for any number of ranks, whatever the sampler repeats.
    """

    is_differentiable = False
    full_state_update = False
    figures: tuple[str, ...]
    errors: list[Tensor]
    identities: list[Tensor]
    scene_names: list[Tensor]

    def __init__(self, per_scene: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.per_scene = per_scene
        for state in ("errors", "identities", "scene_names"):
            self.add_state(state, [], dist_reduce_fx="cat")
        self.reset()

    def reset(self) -> None:
        super().reset()
        # A rank that sees no pair must still send tensors of the right type.
        self.errors.append(torch.empty(0, dtype=torch.float64, device=self.device))
        self.identities.append(torch.empty(0, dtype=torch.int64, device=self.device))
        self.scene_names.append(torch.empty(0, dtype=torch.uint8, device=self.device))

    def update(self, H: Any, success: Any, batch: Mapping[str, Any]) -> None:
        """Add (B, 3, 3) estimates, image 1 to 2, and their (B,) flags for a collated batch."""
        errors = pair_errors(H, success, batch)
        self.errors.append(
            torch.stack([errors[name] for name in ERRORS], -1).ravel().to(self.device)
        )
        scenes = {scene: _number(scene) for scene in batch["scene"]}
        cases = zip(batch["scene"], batch["name"], strict=True)
        numbers = [(scenes[scene], _number(scene, name)) for scene, name in cases]
        self.identities.append(self._upload(numbers, torch.int64))
        lines = "".join(json.dumps(scene) + "\n" for scene in scenes).encode()
        self.scene_names.append(self._upload(list(lines), torch.uint8))

    def _upload(self, values: list[Any], dtype: torch.dtype) -> Tensor:
        # Made on the device outright, it would wait for all the work that is queued there.
        return torch.tensor(values, dtype=dtype).ravel().to(self.device, non_blocking=True)

    def compute(self) -> dict[str, Tensor]:
        """Scalar float64 tensors by name; NaN where the data lacks the truth for a figure."""
        lines = dim_zero_cat(self.scene_names).cpu().numpy().tobytes().splitlines()
        names = {_number(name): name for name in map(json.loads, set(lines))}
        scenes, cases = dim_zero_cat(self.identities).cpu().numpy().reshape(-1, 2).T
        _, first = np.unique(cases, return_index=True)
        table = dim_zero_cat(self.errors).cpu().numpy().reshape(-1, len(ERRORS))[first]
        errors = dict(zip(ERRORS, table.T, strict=True))
        summary = summarise(errors, [names[number] for number in scenes[first].tolist()])
        values = {name: summary[name] for name in self.figures}
        for scene, figures in summary["scenes"].items() if self.per_scene else ():
            values |= {f"{scene}/{name}": figures[name] for name in self.figures}
        return {
            name: torch.tensor(value, dtype=torch.float64, device=self.device)
            for name, value in values.items()
        }


class HomographyMAA(_PairMetric):
    """Mean average accuracy, per scene and then over scenes. A failure misses every threshold.

    ``compute`` gives ``pose_maa`` (the mean of the next two), ``rotation_maa``,
    ``translation_maa``, ``translation_angle_maa``, ``angular_pose_maa`` and ``reprojection_maa``.
    With ``per_scene`` it adds ``<scene>/<name>`` for each.
    """

    higher_is_better = True
    figures = MAAS


class MeanErrors(_PairMetric):
    """``mean_<error>`` of each of the five errors over the successes, and ``failure_rate``."""

    higher_is_better = False
    figures = (*(f"mean_{name}" for name in ERRORS), "failure_rate")


class MedianErrors(_PairMetric):
    """``median_<error>`` of each of the five errors, failures counting as infinite."""

    higher_is_better = False
    figures = tuple(f"median_{name}" for name in ERRORS)
