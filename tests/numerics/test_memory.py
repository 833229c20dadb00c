import math

import numpy as np
import pytest
import torch
from helpers import relative
from scipy.special import binom

from frfno.memory import weights
from frfno.memory.sums import DirectMemory, ExponentialMemory, caputo_memory

ORDERS = torch.tensor([0.01, 0.1, 0.55, 0.999, 1.0], dtype=torch.float64)


def test_l1_is_exact_for_a_straight_line():
    total = weights.caputo_weights(ORDERS, 50).sum(1) * 0.02 / weights.l1_scale(ORDERS, 0.02)
    assert relative(total, [1 / math.gamma(2 - a) for a in ORDERS.tolist()]) < 1e-13


def test_weights_reduce_to_backward_differences_at_order_one():
    one = torch.ones(1)
    assert weights.caputo_weights(one, 4).tolist() == [[1, 0, 0, 0]]
    assert weights.bdf2_weights(one, 4)[0].tolist() == pytest.approx([1, -1 / 3, 0, 0])


def test_bdf2_weights_are_the_power_series():
    j = np.arange(60)
    series = np.convolve(binom(-0.4, j) * (-1.0) ** j, binom(0.6, j) * (-1 / 3) ** j)[:60]
    assert (
        relative(weights.bdf2_weights(torch.tensor([0.6], dtype=torch.float64), 60)[0], series)
        < 1e-13
    )


@pytest.mark.parametrize("kind", [DirectMemory, ExponentialMemory])
@pytest.mark.parametrize("weights", [weights.caputo_weights, weights.bdf2_weights])
@pytest.mark.parametrize(
    ("steps", "dtype", "tolerance"),
    [(5, torch.float64, 1e-11), (1500, torch.float64, 1e-11), (300, torch.float32, 2e-5)],
)
def test_memory_is_the_plain_sum(kind, weights, steps, dtype, tolerance):
    a = weights(ORDERS, steps)
    increments = torch.from_numpy(np.random.default_rng(0).random((steps, len(ORDERS), 3)))
    memory = kind(a, increments[0].to(dtype))
    for n, increment in enumerate(increments):
        expected = torch.einsum("bj,jbp->bp", a[:, 1 : n + 1].flip(1), increments[:n])
        assert ((memory.total() - expected).abs() <= tolerance * (1 + expected.abs())).all()
        memory.push(increment.to(dtype))


def test_ten_times_the_steps_keep_few_more_fields():
    def rows(steps):
        return caputo_memory(
            weights.caputo_weights(ORDERS[:1], steps), torch.zeros(1, 4)
        )._rows.shape[1]

    assert rows(6400) <= rows(640) + 5 <= 45
