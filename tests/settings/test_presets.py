"""Presets combine with each other and with every group."""

import itertools

import pytest
from hydra import compose as composed
from hydra import initialize_config_dir

from frfno.cli import compose
from frfno.settings import Settings


def options(group):
    return sorted(path.stem for path in (compose.CONF / group).glob("*.yaml"))


def settings(lines):
    """As `frfno.configure` composes them, with Hydra started once."""
    with initialize_config_dir(str(compose.CONF), version_base="1.3"):
        for line in lines:
            yield line, Settings.of(compose.plain(composed("config", compose.for_hydra(line))))


GROUPS = (
    "model",
    "equation",
    "dimension",
    "labels",
    "resolution",
    "ablation",
    "trainer",
    "logger",
    "callbacks",
)
EXPERIMENTS = options("experiment")
# Those that choose a model or leave a key empty, in both orders and beside all else.
FAR_REACHING = "accurate", "quick", "wide", "smoke"


def test_experiments_compose_with_each_other():
    pairs = [
        p
        for p in itertools.permutations(EXPERIMENTS, 2)
        if p[0] < p[1] or set(p) <= set(FAR_REACHING)
    ]
    for line, found in settings([f"experiment=[{a},{b}]"] for a, b in pairs):
        assert found.resolution.mix is None or found.resolution.mix[0][0] >= 5, line


@pytest.mark.parametrize("group", GROUPS)
def test_experiments_compose_with_each_group(group):
    others = itertools.cycle(sorted(set(EXPERIMENTS) - set(FAR_REACHING)))
    lines = [
        [f"{group}={option}", f"experiment={experiment}"]
        for option in options(group)
        for experiment in ("[wide,smoke]", f"[quick,{next(others)}]")
    ]
    assert len(list(settings(lines))) == 2 * len(options(group)) > 0


def test_every_key_that_may_be_empty_may_be_so_in_the_recipe():
    keys = "labels.nodes", "labels.truth_nodes", "resolution.mix", "optimizer.clip"
    found = dict(
        zip(keys, settings(["experiment=accurate", f"{k}=null"] for k in keys), strict=True)
    )
    assert found["labels.nodes"][1].resolution.mix == [[129, 8]]


def test_the_short_recipe_trains_as_a_smoke_test(train):
    assert (train("experiment=[quick,smoke]", "evaluation.grids=1") / "metrics.json").is_file()
