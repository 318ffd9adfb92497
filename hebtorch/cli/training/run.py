"""One training run: resume or start, fit, choose the head, and say what happened."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import WandbLogger

from hebtorch.filters.interface import head_of, set_head
from hebtorch.filters.registry import BUNDLED, has_bundled_weights
from hebtorch.filters.weights.checkpoints import (
    BEST,
    load_weights,
    read_torch,
    read_weights,
    upgraded,
)
from hebtorch.support.errors import InputError
from hebtorch.support.progress import say
from hebtorch.training.callbacks import LAST
from hebtorch.training.datamodule import FilterData
from hebtorch.training.heads import choose_head
from hebtorch.training.run_folder import RunFolder
from hebtorch.training.task import FilterTask


@dataclass(frozen=True)
class Run:
    """``checkpoint`` holds the starting weights, and ``ckpt_path`` a run to continue."""

    trainer: Trainer
    task: FilterTask
    data: FilterData
    folder: RunFolder
    checkpoint: str | None
    ckpt_path: str | None

    def complete(self) -> None:
        trainer, path = self.trainer, self.folder.path
        resumed, step = self._resume_point()
        is_done = trainer.max_steps <= step
        if not is_done:
            self._fit(resumed, step)
        if not trainer.is_global_zero:
            return
        if is_done:
            say(f"{path} is at step {step:,} already. To go on, raise --trainer.max_steps.")
        if (path / BEST).is_file() and self.folder.lacks_head:
            self._store_head(path / BEST)
            self.folder.mark(lacks_head=False)
        if (path / BEST).is_file() and not is_done:
            print(path / BEST)

    def _resume_point(self) -> tuple[Path | None, int]:
        """The checkpoint to continue from, if any, and its step."""
        path = Path(self.ckpt_path or self.folder.path / LAST).expanduser()
        if self.ckpt_path is None and (self._is_trial or not path.exists()):
            return None, 0
        weights = read_weights(path)
        content = read_torch(path) if path.suffix == ".ckpt" else {}
        if "optimizer_states" not in content:
            raise InputError(
                f"{path} is not a run's {LAST}. To start from its weights, use --model.checkpoint."
            )
        network = self.task.network
        shapes = [
            {key: value.shape for key, value in state.items()}
            for state in (upgraded(network, weights.state), network.state_dict())
        ]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{path} is a run of another network. Give the config that it ran with."
            )
        return path, content["global_step"]

    @property
    def _is_trial(self) -> bool:
        return bool(getattr(self.trainer, "fast_dev_run", False))

    def _fit(self, resumed: Path | None, step: int) -> None:
        trainer = self.trainer
        if trainer.is_global_zero:
            action = f"Resuming at step {step:,}" if resumed else "Training"
            say(f"{action} in {self.folder.path}: {self.data.describe()}")
            if not resumed:
                say(self._start_text())
            if not self._is_trial:
                self.folder.mark(lacks_head=True)
        with _wandb_runs(trainer), _interruptible(trainer):
            if self.checkpoint and not resumed:
                # The starting weights are the ones to beat.
                trainer.validate(self.task, self.data, verbose=False)
            trainer.fit(self.task, self.data, ckpt_path=resumed)

    def _start_text(self) -> str:
        name = self.task.filter_name
        if self.checkpoint:
            source = "its bundled weights" if self.checkpoint == BUNDLED else self.checkpoint
            return f"{name} starts from {source}."
        hint = f" To start from its bundled ones, add --model.checkpoint {BUNDLED}."
        return f"{name} starts untrained, from random weights.{hint * has_bundled_weights(name)}"

    def _store_head(self, best: Path) -> None:
        if self.task.has_given_head or not self.trainer.limit_val_batches:
            return
        network, weights = self.task.network, read_weights(best)
        load_weights(network, weights, best)
        set_head(network, weights.head or head_of(network))
        device = self.trainer.strategy.root_device
        loader = self.data.validation_loader(rank=0, world_size=1)
        batches = (move_data_to_device(batch, device) for batch in loader)
        choice = choose_head(network.to(device).eval(), batches)
        cuts = ", ".join(f"{k} {v:g}" for k, v in asdict(choice.head).items() if v is not None)
        if choice.head == head_of(network):
            say(f"The head stays ({cuts or 'no cut'}): no other is clearly better in validation.")
            return
        set_head(network, choice.head)
        self.task.save_weights(best)
        say(
            f"The head is now {cuts}: in validation, its accuracy is {choice.accuracy:.3f} "
            f"against {choice.former_accuracy:.3f}."
        )


@contextmanager
def _wandb_runs(trainer: Trainer) -> Iterator[None]:
    """Opens them before any work. Lightning would leave them open, for a later run to join."""
    loggers = [x for x in trainer.loggers if isinstance(x, WandbLogger) and trainer.is_global_zero]
    runs = []
    for logger in loggers:
        import wandb

        try:
            runs.append(logger.experiment)
        except wandb.Error as error:
            raise InputError(
                f"wandb cannot start ({str(error).rstrip('.')}). Run 'wandb login' or set "
                "WANDB_API_KEY; set WANDB_MODE=offline to log to disk; or leave --wandb out."
            ) from error
    yield
    for run in runs:
        run.finish()


@contextmanager
def _interruptible(trainer: Trainer) -> Iterator[None]:
    """Lightning turns Ctrl-C into a silent exit with status 1, and ignores it from then on."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        if trainer.is_global_zero and Path(trainer.default_root_dir, LAST).exists():
            say("To resume from the last validation, repeat the command.")
        raise KeyboardInterrupt from None
