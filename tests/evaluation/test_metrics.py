import csv
import io
import math

import numpy as np
import pytest
import torch

import frfno
from frfno.evaluation import metrics
from frfno.evaluation.tables import Table


def test_errors_are_relative_per_component_then_averaged():
    truth = torch.ones(1, 2, 4, 4) * torch.tensor([1.0, 100.0]).view(2, 1, 1)
    assert float(metrics.relative_l2(truth + 0.1, truth)) == pytest.approx((0.1 + 0.001) / 2, 1e-4)


def test_a_shift_shows_in_phase_and_correlation_but_a_scale_does_not():
    grid = frfno.PeriodicGrid((64,), (1.0,))
    u = torch.randn(1, 1, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = 2 * math.pi * torch.arange(1, 33).double() / 64
    assert torch.allclose(metrics.phase_error(u.roll(1, -1), u, grid), expected)
    assert metrics.phase_error(3 * u, u, grid).max() < 1e-12
    assert float(metrics.cross_correlation(3 * u + 1, u)) == pytest.approx(1)
    shifted = np.corrcoef(u.roll(1, -1).flatten(), u.flatten())[0, 1]
    assert float(metrics.cross_correlation(u.roll(1, -1), u)) == pytest.approx(shifted)


def test_bootstrap_interval_is_near_the_normal_one():
    values = np.random.default_rng(0).normal(5, 2, 400)
    half = 1.96 * values.std() / 20
    expected = [values.mean() - half, values.mean() + half]
    assert metrics.bootstrap_interval(values) == pytest.approx(expected, abs=0.1 * half)


def test_users_text_stays_text(capsys):
    cells = ["=SUM(A1)", "a|b <img> [red]x[/red]\n\x1b[2J", "-1.5"]
    table = Table("t", ["a", "b", "c"], [cells])
    assert list(csv.reader(io.StringIO(table.csv())))[1] == ["'=SUM(A1)", *cells[1:]]
    assert r"a\|b &lt;img> \[red\]x" in table.markdown()
    table.show()
    shown = capsys.readouterr().out
    assert "[red]x[/red]" in shown and "\x1b" not in shown


def test_the_metric_objects_are_means_over_samples_however_they_are_divided():
    from torchmetrics import MetricCollection

    from frfno.metrics import CrossCorrelation, RelativeL2

    truth = torch.randn(5, 2, 7, 6, generator=torch.Generator().manual_seed(0))
    prediction = truth * (1 + torch.arange(5.0) / 10).view(-1, 1, 1, 1)
    both = MetricCollection([RelativeL2(percent=True), CrossCorrelation()], compute_groups=False)
    for part in slice(0, 1), slice(1, 1), slice(1, 5):
        both.update(prediction[part], truth[part])
    found = {name: float(value) for name, value in both.compute().items()}
    assert found == pytest.approx({"RelativeL2": 20, "CrossCorrelation": 1}, 1e-5)
    with pytest.raises(ValueError, match="component axis"):
        RelativeL2()(prediction, truth[:, 0])
