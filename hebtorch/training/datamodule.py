"""The Lightning DataModule. It opens train splits only."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Sampler

from hebtorch.data.batching import LengthBatchSampler, collate
from hebtorch.data.cases import Item
from hebtorch.data.heb import HEB
from hebtorch.data.scene_file import SceneFile, split_pair_name
from hebtorch.data.synthetic import synthetic_root
from hebtorch.support.errors import InputError
from hebtorch.training.augmentation import Augmentation
from hebtorch.training.splitting import (
    CaseKey,
    matching,
    split_by_images,
    split_by_scenes,
    spread_over_scenes,
)

SYNTHETIC = "synthetic"


class _Batches(Sampler[list[int]]):
    """Batches of the chosen cases: one pass or, from ``start()``, an endless shuffled stream.

    The stream depends only on its seed, so a run carries on in it wherever it was stopped: by a
    kill, or by the end of an epoch that ``limit_train_batches`` has set.
    """

    def __init__(
        self, chosen: np.ndarray, inner: LengthBatchSampler, start: Callable[[], int] | None
    ) -> None:
        self.chosen, self.inner, self.start = chosen, inner, start

    def __iter__(self) -> Iterator[list[int]]:
        first, skipped = divmod(self.start() if self.start else 0, len(self.inner))
        for epoch in itertools.count(first) if self.start else [0]:
            self.inner.set_epoch(epoch)
            for batch in itertools.islice(self.inner, skipped, None):
                yield self.chosen[batch].tolist()
            skipped = 0


class _Hardened(Dataset[Item]):
    """Each case hardened in one fixed way, whatever its batch or its rank."""

    def __init__(self, cases: Dataset[Item], augmentation: Augmentation, seed: int) -> None:
        self.cases, self.augmentation, self.seed = cases, augmentation, seed

    def __getitem__(self, index: int) -> Item:
        item = self.cases[index]
        batch = self.augmentation.harden(collate([item]), hash((self.seed, index)))
        return item | {key: batch[key][batch["mask"]] for key in ("matches", "inliers")}


def _image_pairs(root: HEB) -> Iterator[tuple[str, str]]:
    """Each case's two images, without reading it. Reading will refuse a case that names none."""
    for file in map(SceneFile, root.scenes):
        for name in file.names:
            yield next(iter(split_pair_name(name, file.images)), (name, name))


def _names(given: str | Sequence[str] | None) -> list[str]:
    if not isinstance(given, str):
        return list(given or [])
    # The parser hands a list over as text if a name in it, such as 010, looks like a number.
    is_list = "," in given and given.startswith("[") and given.endswith("]")
    return (given[1:-1] if is_list else given).split(",")


class FilterData(LightningDataModule):
    """Training and validation cases from the train splits of one or more datasets."""

    def __init__(
        self,
        path: list[str] | str | None = None,
        scenes: list[str] | str | None = None,
        validation_scenes: list[str] | str | None = None,
        validation_cases: int = 500,
        batch_size: int = 32,
        workers: int = 0,
        augmentation: Augmentation = Augmentation(),  # noqa: B008 (it is frozen)
        seed: int = 0,
        harden_validation: bool = False,
    ) -> None:
        """
        Args:
            path: A dataset's root, or a list of them. One listed twice is drawn twice as often.
                The word synthetic, or no path, stands for the built-in synthetic scenes.
            scenes: Train on these only. Names match in every root, and may hold *.
            validation_scenes: Hold out these scenes. By default, some photos of each are held out.
            validation_cases: Validate on at most so many cases.
            batch_size: Pairs in a batch, on each device.
            workers: Reading processes for each device.
            augmentation: Applied to training batches, on the device.
            seed: Of the split, the order of the batches and the augmentation.
            harden_validation: Give the validation cases the augmentation's thinning and ratios
                too, so that the weights and the head are chosen for easy and hard pairs.
        """
        super().__init__()
        counts = {"validation_cases": (validation_cases, 1), "batch_size": (batch_size, 1)}
        for name, (value, least) in (counts | {"workers": (workers, 0), "seed": (seed, 0)}).items():
            if value < least:
                raise InputError(f"data.{name} is {value}. Give at least {least}.")
        self.paths = list(path) if isinstance(path, list | tuple) else [path] if path else []
        self.scenes, self.validation_scenes = _names(scenes), _names(validation_scenes)
        self.validation_cases, self.batch_size, self.workers = validation_cases, batch_size, workers
        self.augmentation, self.seed = augmentation, seed
        self.harden_validation = harden_validation
        self.keys: list[CaseKey] = []
        self._batches_seen = 0

    def setup(self, stage: str = "fit") -> None:
        if self.keys:
            return
        paths = self.paths or [SYNTHETIC]
        roots = [HEB(synthetic_root() if x == SYNTHETIC else x, "train") for x in paths]
        keys = [
            CaseKey(number, scene, name, images)
            for number, root in enumerate(roots)
            for (scene, name), images in zip(root.ids, _image_pairs(root), strict=True)
        ]
        self.labels = list(dict.fromkeys(root.label for root in roots))
        self.roots = roots
        self.cases: ConcatDataset[Any] = ConcatDataset(roots)
        self.lengths = np.concatenate([root.lengths for root in roots])
        self.train, self.validation = self._split(keys)
        self.keys = keys
        if not any(self.cases[index]["inliers"].any() for index in self.validation):
            warnings.warn(
                "No validation case has an inlier, so the losses may have nothing to learn from. "
                "Check the labels with 'hebtorch check'.",
                stacklevel=1,
            )

    def _split(self, keys: list[CaseKey]) -> tuple[np.ndarray, np.ndarray]:
        known = sorted({key.scene for key in keys})
        patterns = [*(self.scenes or ["*"]), *self.validation_scenes]
        wanted = {scene for pattern in patterns for scene in matching(known, pattern)}
        usable = np.flatnonzero([key.scene in wanted for key in keys] & (self.lengths > 0))
        random, chosen = np.random.default_rng(self.seed), [keys[index] for index in usable]
        train: list[int] = []
        validation: list[int] = []
        if self.validation_scenes:
            train, validation = split_by_scenes(chosen, self.validation_scenes)
        elif chosen:
            train, validation = split_by_images(chosen, self.validation_cases, random)
        if not train or not validation:
            raise InputError(
                f"The split leaves {len(train)} cases for training and {len(validation)} for "
                "validation, with no photo in both. Add photos or scenes, or hold out others with "
                "data.validation_scenes."
            )
        distinct = {(chosen[index].scene, chosen[index].name): index for index in validation[::-1]}
        self.held_out, self.left_out = len(distinct), len(chosen) - len(train) - len(validation)
        capped = spread_over_scenes(chosen, [*distinct.values()], self.validation_cases, random)
        return usable[train], usable[capped]

    def describe(self) -> str:
        """What becomes of the cases, in a sentence or two."""
        held = f" of the {self.held_out:,} held out" if self.held_out > len(self.validation) else ""
        text = (
            f"{len(self.train):,} {' and '.join(self.labels)} cases, "
            f"and {len(self.validation):,}{held} for validation."
        )
        if self.left_out:
            why = (
                "repeat a held-out scene" if self.validation_scenes else "have a photo on each side"
            )
            text += f" {self.left_out:,} more are left out, since they {why}."
        return text

    def train_dataloader(self) -> DataLoader[Any]:
        if self.trainer is not None:
            self._batches_seen = self.trainer.global_step * self.trainer.accumulate_grad_batches
        inner = LengthBatchSampler(self.lengths[self.train], self.batch_size, True, self.seed)
        return self._loader(self.cases, _Batches(self.train, inner, lambda: self._batches_seen))

    def val_dataloader(self) -> DataLoader[Any]:
        return self.validation_loader()

    def validation_loader(self, **place: Any) -> DataLoader[Any]:
        """This rank's share, or that of the ``rank`` and ``world_size`` given."""
        inner = LengthBatchSampler(self.lengths[self.validation], self.batch_size, **place)
        hardened = _Hardened(self.cases, self.augmentation, self.seed)
        cases = hardened if self.harden_validation else self.cases
        return self._loader(cases, _Batches(self.validation, inner, None))

    def _loader(self, cases: Dataset[Item], batches: _Batches) -> DataLoader[Any]:
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            cases,
            batch_sampler=batches,
            collate_fn=collate,
            num_workers=self.workers,
            pin_memory=on_gpu,
        )

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer is None or not self.trainer.training:
            return batch
        self._batches_seen += 1
        seed = hash((self.seed, self.trainer.global_rank, self._batches_seen))
        return self.augmentation(batch, seed)
