"""Whatever can be solved trains, by a config alone."""

import math

import pytest
from helpers import metrics

import frfno

DISC = "equation.region='(x - 0.5)**2 + (y - 0.5)**2 < 0.2'"
LINE = "equation.ndim=1"


@pytest.mark.parametrize(
    "settings",
    [
        ("model=frfno", "equation.operator=integral", DISC),
        ("model=two_level", "equation.operator=integral", DISC),
        ("model=two_grid", "equation.operator=flux", "data.s=[1,1]", DISC),
        ("model=frfno", LINE, "equation.operator=stable", "equation.skew=0.5", "data.s=[0.6,0.9]"),
        ("model=frfno", LINE, "data.alpha=[1.2,1.8]"),
        ("model=two_level", LINE, "data.alpha=[0.8,1.4]"),
        ("model=frfno", LINE, "equation.memory=[[0.5,0.3]]", "equation.tempering=2"),
        ("model=duhamel", LINE, "equation.memory=[[0.5,0.3]]"),
        ("model=frfno", LINE, "equation.time_order='alpha - 0.2*x'"),
    ],
    ids=" ".join,
)
def test_it_trains_and_reloads(train, settings):
    run = train("equation=allen_cahn", *settings)
    record = metrics(run)
    assert all(math.isfinite(error) for error in record["rel_l2_percent"].values())
    assert max(record["base_rel_l2_percent"].values()) < 50
    for key in ("operator", "region", "memory", "time_order"):
        stated = any(s.startswith(f"equation.{key}") for s in settings)
        usual = getattr(frfno.equation("allen_cahn"), key)
        assert (getattr(frfno.load(run).equation, key) != usual) == stated


def test_the_papers_scheme_and_pino_refuse_waves(refused):
    common = "train", "experiment=smoke", "data.alpha=[1.2,1.8]"
    assert "labels=accurate" in refused(*common, "labels=paper")
    assert "pino" in refused(*common, "model=pino").lower()
