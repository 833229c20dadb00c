"""The LightningDataModule."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from lightning import LightningDataModule

from frfno.data.labels import Labels
from frfno.data.plan import Config, plan
from frfno.training.batches import Batch, Batches


class LabelDataModule(LightningDataModule):
    """Makes labels on `device` through the cache, and serves each rank its part of a batch."""

    def __init__(self, config: Config, device: torch.device, *, progress: bool = True) -> None:
        super().__init__()
        self.config, self.device = config, device
        self.plan = plan(config, device, progress=progress)
        self.prepared = False

    def prepare_data(self) -> None:
        """Make every label that the run will need.

        Each rank calls this before the process group exists. The cache then divides the work
        between their devices, and no collective can time out while they are at it.
        """
        if self.prepared:
            return
        self.train, self.validation = self.plan.train(), self.plan.validation()
        settings = self.config["evaluation"]
        for horizons in {1, max(1, settings["rollout"])}:
            self.plan.evaluation(settings["split"], horizons)
        self.refined = self.plan.refined_sample()
        self.prepared = True

    def setup(self, stage: str) -> None:
        self.prepare_data()
        self.batches = Batches(
            self.train.to(self.device),
            self.plan.batches,
            self.config["seed"],
            self.plan.fields_per_pair,
            self.config["data"]["augment"],
        )

    def train_dataloader(self) -> Iterable[int]:
        """Empty ticks. The batch is made from the step that it is for, never ahead of it."""
        return _Repeat(0)

    def val_dataloader(self) -> Iterable[Labels]:
        """Each sample goes to exactly one rank, with no padding."""
        assert self.trainer is not None
        part = self.validation[self.trainer.global_rank :: self.trainer.world_size]
        return _Repeat(part, 1)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Batch | Labels:
        if isinstance(batch, Labels):
            return batch.to(device)
        trainer = self.trainer
        assert trainer is not None
        return self.batches.at(trainer.global_step, trainer.global_rank, trainer.world_size)


class _Repeat:
    """A loader of one item. Lightning would take a list for a list of loaders."""

    def __init__(self, *item_and_count: Any) -> None:
        self.arguments = item_and_count

    def __iter__(self) -> Iterator[Any]:
        return itertools.repeat(*self.arguments)
