"""The LightningDataModule."""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule

from frfno.data.cache import LabelCache
from frfno.data.labels import Labels
from frfno.data.plan import Plan, plan
from frfno.evaluation.scoring import grid_key, label_error
from frfno.settings import Config, Settings
from frfno.surrogate.models import MODELS
from frfno.surrogate.two_grid import two_grid_base
from frfno.training.batches import Batch, Batches

log = logging.getLogger(__name__)


class LabelDataModule(LightningDataModule):
    """Makes labels through the cache, and serves each rank its part of a batch.

    An epoch is `trainer.validate_every` steps, unless `epoch_steps` is set.

    Args:
        device: Where labels are solved; the Trainer's by default.
    """

    def __init__(
        self, config: Config, device: torch.device | None = None, *, progress: bool = True
    ) -> None:
        super().__init__()
        self.settings, self.given_device, self.progress = Settings.of(config), device, progress
        self.config, self.prepared = self.settings.plain(), False
        self.epoch_steps: int | None = None

    @property
    def device(self) -> torch.device:
        own = torch.device("cpu") if self.trainer is None else self.trainer.strategy.root_device
        return self.given_device or own

    @cached_property
    def plan(self) -> Plan:
        return plan(self.settings, self.device, progress=self.progress)

    def prepare_data(self) -> None:
        """Make every label that the run will need. Processes that call it divide the work."""
        if self.prepared:
            return
        self.train, self.validation = self.plan.train(), self.plan.validation()
        for horizons in {1, max(1, self.settings.evaluation.rollout)}:
            self.plan.evaluation(self.settings.evaluation.split, horizons)
        self.refined, self.prepared = self.plan.refined_sample(), True

    def setup(self, stage: str) -> None:
        self.prepare_data()
        made, data = self.plan, self.settings.data
        self.batches = Batches(
            self.train,
            made.batches,
            self.settings.seed,
            made.fields_per_pair,
            data.augment,
            self._with_bases,
        )
        self.validation = self._with_bases(self.validation)
        self.batches.move_if_room(self.device)
        rank, ranks = self._position
        if stage == "fit" and rank == 0 and min(size for _, size in made.batches) < ranks:
            log.warning("Batches smaller than the %d ranks grow to one sample for each", ranks)

    def _with_bases(self, labels: Any) -> Any:
        """Those of `model=two_grid`, which take a coarse solve each."""
        model = self.settings.model
        if model.name != "two_grid" or not isinstance(labels, Labels) or labels.bases is not None:
            return labels
        trunk = model.parameters.get("trunk", MODELS[model.name].options["trunk"])
        cache = LabelCache(Path(self.settings.paths.data).expanduser(), self.device)
        return cache.with_bases(
            labels, f"two_grid{trunk}", lambda problem: two_grid_base(problem, trunk)
        )

    def provenance(self) -> dict[str, Any]:
        """What a model that is trained on these labels records of them."""
        ranks, kind = self._position[1], self.plan.kind
        batches = [[grid_key(grid), max(size, ranks)] for grid, size in self.plan.batches]
        return {
            "seed": self.settings.seed,
            "budget": {
                "steps": 0,
                "samples": len(self.train),
                "batches": batches,
                "trained_on": kind,
            },
            "label_error_percent": label_error(
                self.train[: self.settings.labels.checks or 1], self.refined
            ),
            "timings": {"label_seconds": round(self.plan.seconds, 1)},
        }

    @property
    def _position(self) -> tuple[int, int]:
        return (
            (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        )

    def train_dataloader(self) -> Iterable[Batch]:
        """Each batch is made from the Trainer's step, so resuming needs no state of the loader."""
        trainer, own = self.trainer, self.settings.trainer
        if trainer is None:
            return _Loader(self.batches.at, own.max_steps)
        parts, interval = trainer.accumulate_grad_batches, trainer.val_check_interval
        steps = min(
            own.validate_every, trainer.max_steps if trainer.max_steps > 0 else own.max_steps
        )

        def batch(_: int) -> Batch:
            parts = trainer.accumulate_grad_batches
            part = trainer.fit_loop.epoch_loop.batch_progress.current.ready % parts
            return self._shielded(
                self.batches.at(trainer.global_step, *self._position, part, parts)
            )

        return _Loader(
            batch,
            max((self.epoch_steps or steps) * parts, interval if type(interval) is int else 1),
        )

    def val_dataloader(self) -> Iterable[Labels]:
        return self._divided([self.validation])

    def test_dataloader(self) -> Iterable[Labels]:
        """One batch for each evaluation grid."""
        return self._divided(self.plan.evaluation(self.settings.evaluation.split))

    def predict_dataloader(self) -> Iterable[Labels]:
        return self.test_dataloader()

    def _divided(self, sets: list[Labels]) -> Iterable[Labels]:
        """Each sample goes to exactly one rank, with no padding."""
        rank, ranks = self._position
        return _Loader(lambda i: self._shielded(sets[i][rank::ranks]), len(sets))

    def _shielded(self, item: Any) -> Any:
        """A Trainer that casts its inputs cannot enter frozen dataclasses; the surrogate casts."""
        casts = self.trainer is not None and self.trainer.precision in ("64-true", "bf16-true")
        return type("Shielded", (), {"to": item.to})() if casts else item


class _Loader:
    """Having a length, it is never read ahead. Lightning would take a list for several loaders."""

    def __init__(self, item: Callable[[int], Any], count: int) -> None:
        self.item, self.count = item, count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return map(self.item, range(self.count))
