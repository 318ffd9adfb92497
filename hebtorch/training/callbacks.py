"""What a training run does besides learning: checkpoints, progress and pictures."""

import math
import time
import warnings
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
from hebtorch.filters.weights.checkpoints import (
    BEST,
    copy_of_state,
    describe,
    read_torch,
    write_weights,
)
from hebtorch.support.files import atomic_path
from hebtorch.support.progress import progress, say
from hebtorch.training.task import MONITOR

LAST = "last.ckpt"
_PICTURES = 4
# The time to expect is told after so many steps or seconds, not counting the first step.
_TIMED_STEPS, _TIMED_SECONDS = 20, 3.0
_LONG_ON_A_CPU_SECONDS = 3600
_FIGURE_NAMES = {
    "val/pose_maa": "pose mAA",
    "val/angular_pose_maa": "angular pose mAA (no metric scale)",
    "val/reprojection_maa": "reprojection mAA",
    "val/average_precision": "average precision",
}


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
        self.best_step: int | None = None
        self._start: dict[str, torch.Tensor] | None = None

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "best_step": self.best_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.best_step = state_dict["best"], state_dict.get("best_step")

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # This makes Lightning validate after the last step, wherever that falls.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.sanity_checking:
            return
        score = task.validation_figures[MONITOR]
        if improved := score > self.best:
            self.best, self.best_step = score, trainer.global_step
        if trainer.state.fn == TrainerFn.FITTING:
            self._save(trainer, task, improved)
        else:
            # Not written yet: best weights without a run to resume would block the folder.
            self._start = copy_of_state(task.network)

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if not trainer.enable_validation:
            self._save(trainer, task, improved=True)
        elif self.best_step == 0 and trainer.is_global_zero:
            warnings.warn(
                f"Training never beat its start in validation ({self.best:.3f}), so {BEST} holds "
                f"the starting weights; {LAST} has the trained ones. Try more steps, more cases or "
                "another learning rate.",
                stacklevel=1,
            )
        elif self.best_step and trainer.is_global_zero:
            say(f"{BEST} holds the weights of step {self.best_step:,}.")

    def _save(self, trainer: Any, task: Any, improved: bool) -> None:
        if trainer.fast_dev_run:
            return
        best, last = (Path(trainer.default_root_dir, name) for name in (BEST, LAST))
        start, self._start = self._start, None
        try:
            if trainer.is_global_zero and start is not None and not improved:
                write_weights(best, start, describe(task.network, task.filter_name, task.options))
            elif trainer.is_global_zero and (improved or not best.exists()):
                task.save_weights(best)
            trainer.save_checkpoint(last, weights_only=False)
        except OSError:
            if not last.exists():
                best.unlink(missing_ok=True)  # Alone, it would keep a rerun out of the folder.
            raise


class Report(Callback):
    """The device, the time to expect, progress and each validation, on standard error."""

    def __init__(self) -> None:
        self._bar = ExitStack()
        self._advance: Callable[[int], None] | None = None
        self._step = 0
        self._timed_from: tuple[int, float] | None = None
        self._has_told_time = False

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._step = trainer.global_step
        if trainer.is_global_zero and trainer.max_steps > 0:
            say(f"Running on {_hardware(trainer)}, to step {trainer.max_steps:,}.")
            self._advance = self._bar.enter_context(
                progress("Steps", trainer.max_steps, self._step)
            )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._advance and trainer.global_step > self._step:
            self._advance(trainer.global_step - self._step)
            self._step = trainer.global_step
            if not self._has_told_time:
                self._tell_time(trainer)

    def _tell_time(self, trainer: Trainer) -> None:
        self._timed_from = self._timed_from or (self._step, time.monotonic())
        steps, seconds = self._step - self._timed_from[0], time.monotonic() - self._timed_from[1]
        if steps and (steps >= _TIMED_STEPS or seconds >= _TIMED_SECONDS):
            self._has_told_time = True
            left = seconds / steps * (trainer.max_steps - self._step)
            too_long = left > _LONG_ON_A_CPU_SECONDS and trainer.strategy.root_device.type == "cpu"
            hint = " For a short run on a CPU, add --config cpu." * too_long
            say(f"At {seconds / steps:.2g} s a step, expect about {_duration(left)} more.{hint}")

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero and not trainer.sanity_checking:
            figures = task.validation_figures
            parts = (
                f"{name} {figures[x]:.3f}" for x, name in _FIGURE_NAMES.items() if x in figures
            )
            say(f"Step {trainer.global_step:,}: {', '.join(parts)}")

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self._bar.close()


def _hardware(trainer: Trainer) -> str:
    device, count = trainer.strategy.root_device, trainer.world_size
    if device.type == "cuda":
        return f"{count} × {torch.cuda.get_device_name(device)}"
    has_cuda = torch.version.cuda or torch.version.hip
    why = "" if has_cuda else f" (torch {torch.__version__} is a build without CUDA)"
    return f"the CPU, in {count} process(es) of {torch.get_num_threads()} thread(s){why}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"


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
