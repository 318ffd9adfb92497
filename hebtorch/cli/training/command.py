"""From the command line to a fitted network."""

import dataclasses
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, WandbLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from hebtorch.cli.training.parser import Parser
from hebtorch.filters.weights.checkpoints import BEST, read_torch, read_weights
from hebtorch.support.devices import open_device
from hebtorch.support.errors import InputError
from hebtorch.support.progress import say
from hebtorch.training import run_folder
from hebtorch.training.callbacks import (
    LAST,
    KeepCheckpoints,
    MatchPictures,
    Report,
    SafeCheckpointIO,
)
from hebtorch.training.datamodule import FilterData
from hebtorch.training.task import FilterTask

_TRAINER_DEFAULTS = {
    "max_steps": 100_000,
    "val_check_interval": 1000,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 10,
    "use_distributed_sampler": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
# Lightning's advice that does not apply here.
_NEEDLESS_WARNINGS = (
    "LightningCLI's args parameter",
    ".* does not have many workers",
    "You're resuming from a checkpoint that ended before the epoch ended",
    ".*LeafSpec",
)


def _draw(*arguments: Any) -> Any:
    from hebtorch.inspection.drawing import draw_case

    return draw_case(*arguments)


@contextmanager
def _blaming_options(*kinds: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        raise InputError(f"{str(error).rstrip('.')}. Check the trainer's options.") from error


class _CLI(LightningCLI):
    parser: Parser

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help=f"Resume from this file. By default, from {LAST} in the run's folder.",
        )
        parser.add_argument(
            "--wandb",
            type=str | None,
            help="Also log curves and pictures to this wandb project.",
        )

    def parse_arguments(self, parser: Any, args: Any) -> None:
        super().parse_arguments(parser, parser.prepare(args))
        if not 0 <= (seed := self.config.seed_everything) < 2**32:
            raise InputError(f"seed_everything is {seed}. Give a whole number from 0 to 2³² − 1.")

    def before_instantiate_classes(self) -> None:
        # The parser lets null through for any setting.
        defaults = self.parser.get_defaults()
        for key, value in self.config.items():
            needed = key.startswith(("model.", "data.")) and key != "data.augmentation.max_matches"
            if value is None and needed and defaults.get(key) is not None:
                raise InputError(f"{key} has no value. Give one, or leave the setting out.")

    def instantiate_trainer(self, **_: Any) -> Trainer:
        options = self.config_init.trainer
        if options.max_epochs is not None or options.min_epochs is not None:
            raise InputError("Training is counted in steps, not epochs. Use --trainer.max_steps.")
        for name in ("max_steps", "val_check_interval", "accumulate_grad_batches"):
            if not isinstance(options[name], int) or options[name] < 1:
                raise InputError(
                    f"trainer.{name} is {options[name]}. Give a whole number of steps."
                )
        if str(options.precision).endswith("16-true"):
            raise InputError(
                f"trainer.precision {options.precision} would round the coordinates. "
                "Use 16-mixed, bf16-mixed or 32."
            )
        if options.accelerator == "auto":
            # Not Apple's GPUs, which lack the float64 that the fits need.
            options.accelerator = "cuda" if torch.cuda.is_available() else "cpu"
        on_gpu = options.accelerator in ("gpu", "cuda")
        if on_gpu:
            open_device("cuda")
        plugins = options.plugins if isinstance(options.plugins, list) else [options.plugins]
        options.plugins = [*filter(None, plugins), SafeCheckpointIO()]
        if options.precision is None and on_gpu:
            options.precision = "16-mixed"
        self.datamodule.setup("fit")
        self._choose_folder_and_loggers(options)
        with _blaming_options(MisconfigurationException, ValueError):
            return super().instantiate_trainer()

    def _choose_folder_and_loggers(self, options: Any) -> None:
        settings = self._settings()
        if options.default_root_dir is None:
            name = self.model.filter_name.rpartition(".")[2]
            options.default_root_dir = run_folder.default_folder(name, settings)
        folder = options.default_root_dir = Path(options.default_root_dir).expanduser()
        run_id = run_folder.claim(folder, settings, may_differ=self.config.ckpt_path is not None)
        loggers = [CSVLogger(folder, "logs")] if options.logger in (None, True) else options.logger
        loggers = loggers if isinstance(loggers, list) else [loggers] if loggers else []
        if project := self.config.wandb:
            # Absolute, since wandb's service may have been started in another folder.
            loggers.append(WandbLogger(folder.name, folder.resolve(), id=run_id, project=project))
        options.logger = loggers or False

    def _settings(self) -> dict[str, Any]:
        """What must be equal for one run to continue another."""
        settings = {
            key: dataclasses.asdict(value) if dataclasses.is_dataclass(value) else value  # type: ignore[arg-type]
            for key, value in self.config.items()
            if key.startswith(("model.", "data.", "seed_everything")) and key != "data.workers"
        }
        return json.loads(json.dumps(settings, default=str))


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    names = ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for message in _NEEDLESS_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _resume_point(cli: _CLI) -> tuple[Path | None, int]:
    """The checkpoint to continue from, if any, and its step."""
    path = Path(cli.config.ckpt_path or Path(cli.trainer.default_root_dir, LAST)).expanduser()
    if cli.config.ckpt_path is None and (cli.config.trainer.fast_dev_run or not path.exists()):
        return None, 0
    read_weights(path)
    content = read_torch(path) if path.suffix == ".ckpt" else {}
    if "optimizer_states" not in content:
        raise InputError(
            f"{path} is not a run's {LAST}. To start from its weights, use --model.checkpoint."
        )
    shapes = [
        {key: value.shape for key, value in state.items()}
        for state in (content["state_dict"], cli.model.state_dict())
    ]
    if shapes[0] != shapes[1]:
        raise InputError(f"{path} is a run of another network. Give the config that it ran with.")
    return path, content["global_step"]


def train(arguments: list[str]) -> None:
    # Lightning checks some of the options only when the loops start.
    with _quiet_lightning(), _blaming_options(MisconfigurationException):
        callbacks = [Report(), KeepCheckpoints(), MatchPictures(_draw)]
        cli = _CLI(
            FilterTask,
            FilterData,
            args=arguments,
            run=False,
            parser_class=Parser,
            parser_kwargs={"prog": "hebtorch train", "description": "Train a filter."},
            trainer_defaults={**_TRAINER_DEFAULTS, "callbacks": callbacks},
            save_config_kwargs={"overwrite": True},
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
        trainer, task, data = cli.trainer, cli.model, cli.datamodule
        resumed, step = _resume_point(cli)
        folder = Path(trainer.default_root_dir)
        if trainer.max_steps <= step:
            say(f"{folder} is at step {step:,} already. To go on, raise --trainer.max_steps.")
            return
        if trainer.is_global_zero:
            say(
                f"{f'Resuming at step {step:,}' if resumed else 'Training'} in {folder}: "
                f"{len(data.train):,} {' and '.join(data.labels)} cases, "
                f"and {len(data.validation):,} for validation."
            )
        if cli.config.model.checkpoint and not resumed:
            # The starting weights are the ones to beat.
            trainer.validate(task, data, verbose=False)
        trainer.fit(task, data, ckpt_path=resumed)
        for logger in trainer.loggers:
            # Lightning leaves the run open, and a later one in this process would join it.
            if isinstance(logger, WandbLogger) and trainer.is_global_zero:
                logger.experiment.finish()
        if trainer.is_global_zero and (folder / BEST).is_file():
            print(folder / BEST)
