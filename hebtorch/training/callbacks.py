"""What a training run does besides learning: checkpoints, progress and pictures."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.trainer.states import TrainerFn

from hebtorch.filters.interface import Batch
from hebtorch.filters.weights.checkpoints import BEST, read_torch
from hebtorch.support.files import atomic_path
from hebtorch.support.progress import progress, say
from hebtorch.training.task import MONITOR

LAST = "last.ckpt"
_PICTURES = 4


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes whole files or none, and reads without running code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        # Through a Python file, a full disk is an OSError.
        with atomic_path(path) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_torch(path)


class KeepCheckpoints(Checkpoint):
    """After each validation, saves the whole run, and the weights if they are the best so far."""

    def __init__(self) -> None:
        self.best = -math.inf

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # This makes Lightning validate after the last step, wherever that falls.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if not trainer.sanity_checking:
            score = float(trainer.callback_metrics[MONITOR])
            improved, self.best = score > self.best, max(self.best, score)
            self._save(trainer, task, improved)

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if not trainer.enable_validation:
            self._save(trainer, task, improved=True)

    def _save(self, trainer: Any, task: Any, improved: bool) -> None:
        if trainer.fast_dev_run:
            return
        if improved and trainer.is_global_zero:
            task.save_weights(Path(trainer.default_root_dir, BEST))
        if trainer.state.fn == TrainerFn.FITTING:
            trainer.save_checkpoint(Path(trainer.default_root_dir, LAST), weights_only=False)


class Report(Callback):
    """Progress, and a line for each validation, on standard error."""

    def __init__(self) -> None:
        self._bar = ExitStack()
        self._advance: Callable[[int], None] | None = None
        self._step = 0

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._step = trainer.global_step
        if trainer.is_global_zero and trainer.max_steps > 0:
            self._advance = self._bar.enter_context(
                progress("Steps", trainer.max_steps, self._step)
            )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._advance and trainer.global_step > self._step:
            self._advance(trainer.global_step - self._step)
            self._step = trainer.global_step

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero and not trainer.sanity_checking:
            figures = trainer.callback_metrics
            say(
                f"Step {trainer.global_step:,}: pose mAA {figures['val/pose_maa']:.3f}, "
                f"reprojection mAA {figures['val/reprojection_maa']:.3f}, "
                f"average precision {figures['val/average_precision']:.3f}"
            )

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self._bar.close()


class MatchPictures(Callback):
    """Sends the first validation cases, with their estimates, to every wandb logger.

    Args:
        draw: Makes a figure from an item, its estimated H and that H's inliers.
    """

    def __init__(self, draw: Callable[..., Any]) -> None:
        self.draw = draw

    def on_validation_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Batch, index: int, *_: Any
    ) -> None:
        loggers = [logger for logger in trainer.loggers if isinstance(logger, WandbLogger)]
        if not loggers or index or trainer.sanity_checking or not trainer.is_global_zero:
            return
        figures = []
        for pair, real in enumerate(batch["mask"][:_PICTURES].cpu()):
            item = {
                key: x[pair].cpu() if torch.is_tensor(x) else x[pair] for key, x in batch.items()
            }
            item.update(matches=item["matches"][real], inliers=item["inliers"][real])
            H, inliers = outputs["H"][pair].cpu(), outputs["inliers"][pair].cpu()
            figures.append(self.draw(item, H, inliers[real]))
        for logger in loggers:
            logger.log_image("val/matches", figures, step=trainer.global_step)
