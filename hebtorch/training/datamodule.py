"""The Lightning DataModule. It opens train splits only."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from torch.utils.data import ConcatDataset, DataLoader, Sampler

from hebtorch.data.batching import LengthBatchSampler, collate
from hebtorch.data.heb import HEB
from hebtorch.data.scene_file import SceneFile, split_pair_name
from hebtorch.data.synthetic import synthetic_root
from hebtorch.support.errors import InputError
from hebtorch.training.augmentation import Augmentation
from hebtorch.training.splitting import CaseKey, matching, split_by_images, split_by_scenes

SYNTHETIC = "synthetic"


class _Batches(Sampler[list[int]]):
    """Batches of the chosen cases: one pass or, from a ``start``, an endless shuffled stream.

    The stream depends only on its seed, so a resumed run carries on where the killed one stopped.
    """

    def __init__(self, chosen: np.ndarray, inner: LengthBatchSampler, start: int | None) -> None:
        self.chosen, self.inner, self.start = chosen, inner, start

    def __iter__(self) -> Iterator[list[int]]:
        first, skipped = divmod(self.start or 0, len(self.inner))
        for epoch in [0] if self.start is None else itertools.count(first):
            self.inner.set_epoch(epoch)
            for batch in itertools.islice(self.inner, skipped, None):
                yield self.chosen[batch].tolist()
            skipped = 0


def _image_pairs(root: HEB) -> Iterator[tuple[str, str]]:
    """Each case's two images, without reading it. Reading will refuse a case that names none."""
    for file in map(SceneFile, root.scenes):
        for name in file.names:
            yield next(iter(split_pair_name(name, file.images)), (name, name))


def _names(given: str | Sequence[str] | None) -> list[str]:
    return given.split(",") if isinstance(given, str) else list(given or [])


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
    ) -> None:
        """
        Args:
            path: A dataset's root, or a list of them. One listed twice is drawn twice as often.
                The word synthetic, or no path, stands for the built-in synthetic scenes.
            scenes: Train on these only. Names match in every root, and may hold *.
            validation_scenes: Hold out these scenes. By default, some images of each are held out.
            validation_cases: Validate on at most so many cases.
            batch_size: Pairs in a batch, on each device.
            workers: Reading processes for each device.
            augmentation: Applied to training batches, on the device.
            seed: Of the split, the order of the batches and the augmentation.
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
        self.cases: ConcatDataset[Any] = ConcatDataset(roots)
        self.lengths = np.concatenate([root.lengths for root in roots])
        self.train, self.validation = self._split(keys)
        self.keys = keys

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
                "validation. Add scenes, or choose others with data.validation_scenes."
            )
        distinct = {(chosen[index].scene, chosen[index].name): index for index in validation[::-1]}
        capped = random.permutation(list(distinct.values()))[: self.validation_cases]
        return usable[train], usable[np.sort(capped)]

    def train_dataloader(self) -> DataLoader[Any]:
        if self.trainer is not None:
            self._batches_seen = self.trainer.global_step * self.trainer.accumulate_grad_batches
        return self._loader(self.train, self._batches_seen)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.validation, None)

    def _loader(self, chosen: np.ndarray, start: int | None) -> DataLoader[Any]:
        shuffle = start is not None
        inner = LengthBatchSampler(self.lengths[chosen], self.batch_size, shuffle, self.seed)
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            self.cases,
            batch_sampler=_Batches(chosen, inner, start),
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
