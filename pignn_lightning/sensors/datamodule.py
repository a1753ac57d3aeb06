"""The LightningDataModule of the sensors task."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from numpy.random import Generator
from torch.utils.data import DataLoader, Dataset

from pignn_lightning.data.batches import EpochSampler
from pignn_lightning.sensors.estimator import samples_at_once
from pignn_lightning.sensors.layout import Layout
from pignn_lightning.sensors.scenarios import Samples, draw
from pignn_lightning.sensors.settings import SensorSettings

#: Families of samples that never meet. Each has a random stream of its own.
FAMILIES = ("training", "validation", "test", "evaluation", "fitting", "baselines")

_BLOCK = 2048  # training samples that are solved together


def stream(settings: SensorSettings, family: str, *key: int) -> Generator:
    return np.random.default_rng([settings.data.seed, FAMILIES.index(family), *key])


class FreshBatches(Dataset[Samples]):
    """Indexed by (epoch, number), which with the seeds decide a batch: a resumed run sees what it would have."""

    def __init__(self, layout: Layout, settings: SensorSettings) -> None:
        self.layout, self.settings, self.size = layout, settings, settings.data.batch_size
        self.per_block = min(max(1, _BLOCK // self.size), len(self))
        self._block: tuple[tuple[int, ...], Samples] | None = None

    def __len__(self) -> int:
        return self.settings.model.steps

    def __getitem__(self, index: tuple[int, int]) -> Samples:
        settings, (epoch, number) = self.settings, index
        block, place = divmod(number, self.per_block)
        key = settings.seed, epoch if settings.data.fresh else 0, block
        if self._block is None or self._block[0] != key:
            rng, count = stream(settings, "training", *key), self.per_block * self.size
            self._block = key, draw(self.layout, settings.variation, count, rng, training=True)
        return self._block[1].take(slice(place * self.size, (place + 1) * self.size))


class SensorData(LightningDataModule):
    """Training and validation samples from the exact solver, and test samples whose truth is EPANET's.

    `split` is the family of the last: "test" after training, or "evaluation".
    """

    def __init__(self, layout: Layout, settings: SensorSettings, split: str) -> None:
        super().__init__()
        self.layout, self.settings, self.split = layout, settings, split
        rng = stream(settings, split)
        self.test_set = draw(layout, settings.variation, settings.data.samples, rng, epanet=True)

    @cached_property
    def validation_set(self) -> Samples:
        settings = self.settings
        return draw(self.layout, settings.variation, settings.data.validation, stream(settings, "validation"))

    def _share(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def train_dataloader(self) -> DataLoader[Samples]:
        batches = FreshBatches(self.layout, self.settings)
        return DataLoader(batches, batch_size=None, sampler=EpochSampler(len(batches), *self._share()))

    def _in_order(self, samples: Samples) -> DataLoader[Samples]:
        """Every process takes the same number of steps, and no sample is counted twice."""
        rank, processes = self._share()
        turns = math.ceil(len(samples) / (processes * max(samples_at_once(self.layout), 2)))
        batches: Any = [samples.take(part) for part in torch.arange(len(samples)).tensor_split(turns * processes)]
        return DataLoader(batches[rank::processes], batch_size=None)

    def val_dataloader(self) -> DataLoader[Samples]:
        return self._in_order(self.validation_set)

    def test_dataloader(self) -> DataLoader[Samples]:
        return self._in_order(self.test_set)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Lightning does not move frozen dataclasses."""
        if isinstance(batch, torch.Tensor):
            return batch.to(device)
        moved = {name: self.transfer_batch_to_device(part, device, 0) for name, part in vars(batch).items()}
        return replace(batch, **moved)
