"""From a run's config to its training, validation and test labels."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
import torch

from frfno.data.cache import LabelCache
from frfno.data.datasets.pairs import PairsPlan
from frfno.data.datasets.streams import Streamed
from frfno.data.designs import Distribution, Draws, at_order_pairs
from frfno.data.fields import Family, Uniform, family
from frfno.data.labels import Labels, Recipe, common_nodes
from frfno.data.wide import Media, Shapes, WideDistribution
from frfno.equations import Equation
from frfno.numerics.grids import Grid
from frfno.settings import Config, Settings
from frfno.settings.problem import DataSettings, LabelSettings, ResolutionSettings

_WIDE_REFERENCE = 48  # nodes on which a field of the wide family is sized


class Plan(Protocol):
    """Where a run's labels come from."""

    equation: Equation
    kind: str  # "paper", "accurate" or "file"
    seconds: float  # what the training labels took to solve
    batches: list[tuple[Grid, int]]  # the grid and batch size of each step, in a cycle
    fields_per_pair: int | None  # set if consecutive training samples share their orders

    def train(self) -> Labels | Streamed: ...

    def validation(self) -> Labels: ...

    def evaluation(self, split: str, horizons: int = 1) -> list[Labels]:
        """A held-out set on each evaluation grid, solved up to so many horizons."""

    def refined_sample(self) -> Labels | None:
        """The first few training labels again, from a grid twice as fine."""


def plan(config: Config, device: torch.device, *, progress: bool = True) -> Plan:
    settings = Settings.of(config)
    if settings.data.file is not None:
        return PairsPlan(settings.equation.build(), settings.data)
    cache = LabelCache(Path(settings.paths.data).expanduser(), device, progress=progress)
    test_nodes = settings.resolution.evaluate[: settings.evaluation.grids]
    resolution = settings.resolution.model_copy(update={"evaluate": test_nodes})
    return SolverPlan(settings.equation.build(), settings.data, settings.labels, resolution, cache)


def families(data: DataSettings, equation: Equation) -> tuple[Family, Family]:
    """Those of u0 and of ν. An ODE has no ν, and starts between 0.1 and 1 unless told otherwise."""
    if equation.ndim:
        return family(data.initial or {}), family(data.coefficient or {})
    if data.coefficient or set(data.s) != {1} or "wide" in (data.family, data.test_family):
        raise ValueError(
            "data.coefficient, data.s and the wide family have no effect with ndim=0: leave "
            "them as dimension=0 sets them"
        )
    return family(data.initial or {"kind": "uniform", "ranges": [[0.1, 1]]}), Uniform(
        ranges=[[1, 1]]
    )


class SolverPlan:
    """Labels solved from random fields."""

    def __init__(
        self,
        equation: Equation,
        data: DataSettings,
        labels: LabelSettings,
        resolution: ResolutionSettings,
        cache: LabelCache,
    ) -> None:
        self.equation, self.cache, self.seconds = equation, cache, 0.0
        self.data, self.labels = data, labels
        self.kind: str = labels.kind
        mix = resolution.mix or [[resolution.train, data.batch_size]]
        self.batches = [(equation.grid(nodes), size) for nodes, size in mix]
        self.train_nodes = [nodes for nodes, _ in mix]
        self.test_nodes = resolution.evaluate
        self.fields_per_pair = data.fields if self.kind == "paper" else None
        rescaled = self.kind == "paper" and data.per_grid_scaling
        self.distribution = Distribution(
            equation,
            *families(data, equation),
            None if rescaled else data.reference_nodes,
        )
        wide = data.wide
        shapes, ranges = Shapes(positive=wide.positive), (wide.z, wide.c, wide.growth, wide.peak)
        self.wide = WideDistribution(equation, shapes, Media(), _WIDE_REFERENCE, *ranges)
        self.wide_test = (data.test_family or data.family) == "wide"

    def train(self) -> Labels:
        labels, self.seconds = self._labels("train", "training")
        return labels

    def _parts(self, split: str) -> list[tuple[Recipe, Draws]]:
        """The training or validation set, by family."""
        recipe, draws = self._train_recipe(), self._draws(split)
        if self.data.family != "wide":
            return [(recipe, draws)]
        kept = int(len(draws) * self.data.wide.published)
        wide = replace(recipe, distribution=self.wide, shock_s=0.0)
        parts = [(wide, self._wide_draws(split, len(draws) - kept)), (recipe, draws[:kept])]
        return parts[: 1 + bool(kept)]

    def _labels(self, split: str, title: str) -> tuple[Labels, float]:
        sets, seconds = zip(*(self.cache.get(*p, title) for p in self._parts(split)), strict=True)
        return Labels.joined(sets) if len(sets) > 1 else sets[0], sum(seconds)

    def validation(self) -> Labels:
        labels = self._labels("validation", "validation")[0]
        return labels.sampled(self.equation.grid(max(self.train_nodes)))

    def evaluation(self, split: str, horizons: int = 1) -> list[Labels]:
        sets, solved = [], {}
        for nodes in self.test_nodes:
            recipe = self._recipe([nodes], self.labels.truth_nodes)
            if self.wide_test:
                recipe = replace(recipe, distribution=self.wide)
            if horizons > 1:
                longer = replace(self.equation, horizon=self.equation.horizon * horizons)
                source = replace(self.distribution, equation=longer)
                recipe = replace(recipe, distribution=source, snapshots=1)
            if recipe.nodes not in solved:
                title = f"{split} at {recipe.nodes}"
                count = self.data.test_samples
                draws = self._wide_draws(split, count) if self.wide_test else self._draws(split)
                solved[recipe.nodes] = self.cache.get(recipe, draws, title)[0]
            sets.append(solved[recipe.nodes].sampled(self.equation.grid(nodes)))
        return sets

    def refined_sample(self) -> Labels | None:
        if self.kind == "paper" or not self.labels.checks:
            return None
        recipe, draws = self._parts("train")[0]
        finer = replace(recipe, refinement=2)
        return self.cache.get(finer, draws[: self.labels.checks], "label check")[0]

    def _train_recipe(self) -> Recipe:
        recipe = self._recipe(self.train_nodes, self.labels.nodes)
        return recipe if self.kind == "paper" else replace(recipe, shock_s=self.labels.shock_s)

    def _recipe(self, grids: list[int], at_least: int | None) -> Recipe:
        paper = self.kind == "paper"
        nodes = common_nodes(self.equation, grids, None if paper else at_least)
        steps = self._paper_steps(nodes) if paper else None
        recipe = Recipe(self.distribution, self.kind, nodes, steps, snapshots=self.data.snapshots)
        return (
            recipe
            if paper
            else replace(recipe, tol=self.labels.tol, max_steps=self.labels.max_steps)
        )

    def _paper_steps(self, nodes: int) -> int:
        """The steps of the first listed grid that is as fine; beyond the list, in proportion."""
        table = sorted(self.labels.steps)
        listed, steps = next((row for row in table if row[0] >= nodes), table[-1])
        walls = self.equation.grid(8).axes[0].ends
        return max(steps, steps * (nodes - walls) // (listed - walls))

    def _wide_draws(self, split: str, count: int) -> Draws:
        data, tested = self.data, split in ("test", "fresh")
        alpha, s = (data.test_alpha, data.test_s) if tested else (None, None)
        return self.wide.independent(split, count, alpha or data.wide.alpha, s or data.wide.s)

    def _draws(self, split: str) -> Draws:
        data, source = self.data, self.distribution
        ends = data.alpha, data.s
        orders = [np.linspace(low, high, data.order_grid).tolist() for low, high in ends]
        if split == "train" and self.kind == "paper":
            return source.on_order_grid(data.fields, *orders)
        if split in ("train", "validation"):
            count = data.samples if split == "train" else data.validation_samples
            return source.independent(split, count, data.alpha, data.s)
        ranges = data.test_alpha or data.alpha, data.test_s or data.s
        if split == "fresh":
            return source.independent(split, data.test_samples, *ranges)
        draws = source.published_test(data.test_samples, *ranges)
        on_grid = data.test_on_order_grid and not (data.test_alpha or data.test_s)
        return at_order_pairs(draws, *orders) if on_grid else draws
