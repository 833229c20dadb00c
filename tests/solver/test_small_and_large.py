"""Panels for small problems, pilots for large ones, and work that grows in proportion."""

import math

import numpy as np
import pytest
import torch
from helpers import arguments, published, relative
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import frfno
from frfno.memory import panels
from frfno.solver.implicit import anderson, fused, march, pilot, refinement, sweeps
from frfno.solver.panels import method as collocation

pytestmark = pytest.mark.filterwarnings("error::frfno.AccuracyWarning")
X = np.linspace(0, 1, 65)
WAVE, MEDIUM = np.sin(np.pi * X), np.exp(0.5 * np.cos(3 * X))
INLET = {"x-": {"value": [[0, 1], [0.3, 1], [0.3, 0]]}, "x+": "neumann"}


@pytest.mark.parametrize("alpha", [0.1, 0.45, 0.99, 1.0])
def test_the_weights_of_panels_integrate_a_power(alpha):
    *past, last = (panels.Panel(0, 1, *ends) for ends in [(0, 1e-3), (1e-3, 0.3), (0.3, 1)])
    rule, orders = panels.radau(8), np.array([alpha])
    *before, now = (p.start + (p.stop - p.start) * rule.nodes for p in (*past, last))
    own = panels.derivative(8, orders, last)
    found = panels.past_weights(rule, orders, past, last)[0] @ np.concatenate(before) ** 7
    found += np.linalg.solve(own.matrix[0], now**7)
    assert relative(found, now**8 * math.gamma(7 * alpha + 1) / math.gamma(8 * alpha + 1)) < 1e-11
    assert relative((own.back * own.shifts[:, None] @ own.there).real, own.matrix) < 1e-10


def line(name, **options):
    return frfno.equation(name, ndim=1, **options)


@pytest.mark.parametrize(
    ("given", "options"),
    [
        ((line("burgers"), np.sin(2 * np.pi * X), MEDIUM, 0.75, 0.45), {}),
        ((line("diffusion", horizon=1.0), WAVE, MEDIUM**9, 0.4, 0.8), {"forcing": "x*sin(9*t)"}),
        (
            (line("diffusion", horizon=1.0), 0 * X, 0.1, 0.7, 1),
            {"forcing": lambda t: WAVE * (t < 0.2)},
        ),
        ((line("advection_dispersion", horizon=0.8, walls=INLET), 0 * X, 0.02, 0.9, 1), {}),
        ((line("coupled"), np.stack([WAVE, WAVE**2]), MEDIUM, 0.6, 0.9), {}),
        (
            (line("allen_cahn", operator="integral"), np.stack([WAVE] * 3), 1, [0.3, 0.8, 1], 0.6),
            {},
        ),
    ],
    ids=["front", "contrast", "pulse", "inlet", "system", "batch"],
)
def test_panels_agree_with_implicit_steps(monkeypatch, given, options):
    options |= {"snapshots": [given[0].horizon * t for t in (0.01, 0.37, 1)], "check_grid": False}
    with monkeypatch.context() as patch:
        patch.delattr(refinement, "refine")
        u = frfno.solve(*given, tol=1e-4, **options)
    monkeypatch.setattr(collocation, "suits", lambda *_: False)
    assert max(map(relative, u, frfno.solve(*given, tol=2e-6, **options))) < 1e-4


def test_panels_on_a_stiff_oscillator_and_a_fractional_decay(monkeypatch):
    monkeypatch.delattr(refinement, "refine")
    terms = {"u": "v", "v": "30*(1 - u**2)*v - u"}
    times, cycle = [10, 24, 40], frfno.equation("formula", terms=terms, ndim=0, horizon=40.0)
    truth = solve_ivp(
        lambda t, y: [y[1], 30 * (1 - y[0] ** 2) * y[1] - y[0]],
        (0, 40),
        [2, 0],
        "Radau",
        times,
        rtol=1e-10,
        atol=1e-12,
    ).y.T
    assert (
        np.abs(frfno.solve(cycle, [2.0, 0], alpha=1, snapshots=times, tol=1e-4) / truth - 1).max()
        < 1e-4
    )
    decay = frfno.equation("formula", terms="-1e4*u + 0*u**2", ndim=0, horizon=1.0)
    u = frfno.solve(decay, 1.0, alpha=0.6, tol=1e-7)
    assert u == pytest.approx(mittag_leffler(-1e4 + 0j, 0.6, 1.0).real, rel=1e-7)


@pytest.fixture
def passes(monkeypatch):
    """The grid of each pass of implicit steps."""
    grids, run = [], march.March.run
    monkeypatch.setattr(
        march.March, "run", lambda self: grids.append(self.problem.grid.shape) or run(self)
    )
    return grids


def test_a_large_grid_takes_one_pass_that_meets_the_tolerance(passes, monkeypatch):
    given = "burgers", *arguments(published("burgers", 129, 2).to("cpu", torch.float32))
    u, info = frfno.solve(*given, full_output=True, check_grid=False)
    assert passes.count((129, 129)) == 1 and info.error.max() <= 1e-3
    monkeypatch.setattr(pilot, "grid_for", lambda _: None)
    assert max(map(relative, u, frfno.solve(*given, tol=1e-4, check_grid=False))) < 1e-3


def test_a_pilot_that_misses_the_field_is_not_believed(passes):
    ripple = np.sin(32 * np.pi * np.linspace(0, 1, 129))  # zero at each of its nodes
    u0 = np.outer(ripple, ripple) + 1e-3 * np.outer(*[np.sin(np.pi * np.linspace(0, 1, 129))] * 2)
    frfno.solve("allen_cahn", u0, 1e-3, 0.8, 1.0, check_grid=False)
    assert passes.count((129, 129)) > 1


def test_a_mild_flow_is_stepped_on_half_the_nodes_within_the_tolerance():
    given = "navier_stokes_2d", published("navier_stokes_2d", 64, 2).u0, 0.15, 1, 1
    u, info = frfno.solve(*given, full_output=True)
    assert relative(u, frfno.solve(*given, tol=1e-8)) < info.error.max() <= 1e-3
    assert torch.fft.fft2(u)[..., 17:48, :].abs().max() < 1e-9


def test_the_iterations_do_not_grow_with_a_fine_line(monkeypatch):
    calls, check = [], anderson.check_convergence
    monkeypatch.setattr(anderson, "check_convergence", lambda *a: calls.append(1) or check(*a))
    counts = []
    for x in np.linspace(0, 1, 1001), np.linspace(0, 1, 40_001):
        calls.clear()
        frfno.solve(line("burgers"), np.sin(np.pi * x), np.exp(0.5 * np.cos(3 * x)), 0.7, 1.0)
        counts.append(len(calls))
    assert counts[1] < 2 * counts[0]


def test_the_calls_of_a_forcing_level_off_with_the_batch(monkeypatch):
    monkeypatch.setattr(collocation, "suits", lambda *_: False)
    random, counts, buffer = np.random.default_rng(0), [], np.empty((200, 17))
    mode, pace, alpha = WAVE[::4], random.uniform(1, 6, (200, 1)), random.uniform(0.5, 1, 200)
    for count in 25, 200:
        calls = []

        def forcing(t, count=count, calls=calls):
            calls.append(t)
            return np.multiply(mode, np.cos(pace[:count] * t), out=buffer[:count])

        given = line("diffusion", horizon=1.0), np.tile(mode, (count, 1)), 0.1, alpha[:count], 0.8
        u = frfno.solve(*given, forcing=forcing, check_grid=False)
        counts.append(len(calls))
    assert counts[1] < 3 * counts[0]  # for eight times the samples
    alone = frfno.solve(
        given[0], mode, 0.1, alpha[7], 0.8, forcing=f"sin(pi*x)*cos({pace[7, 0]}*t)", tol=1e-6
    )
    assert relative(u[7], alone) < 1e-3


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("size", [1.0, 1e25])
def test_compiled_local_inverses_are_the_plain_ones(count, size):
    torch.manual_seed(0)
    diagonal, matrix = (
        (5 + torch.rand(2, count, 5, 4)) * size,
        torch.randn(1, count, count, 5, 4) * size,
    )
    assert relative(fused.inverses(diagonal, matrix), sweeps.inverses(diagonal, matrix)) < 1e-6


def test_a_pulse_that_washes_out_is_followed_as_deep_as_the_floor():
    walls = {"x-": {"value": [[0, 1], [3, 1], [3, 0]]}, "x+": "neumann"}
    column = frfno.equation("advection_dispersion", ndim=1, lengths=[2], horizon=7.4, walls=walls)
    given, options = (column, "0", 0.03, 1, 1), {"nodes": 65, "snapshots": 8, "check_grid": False}
    deep, info = frfno.solve(*given, **options, full_output=True, tol=np.float64(1e-3))
    quick, spared = frfno.solve(*given, **options, full_output=True, floor=np.float64(0.01))
    size = np.linalg.norm(deep, axis=1)
    assert size[-1] < 1e-6 * size.max() and 2 * spared.steps < info.steps < 1000
    assert (np.linalg.norm(quick - deep, axis=1) < 1e-3 * size.clip(0.01 * size.max())).all()
    for wrong in {"floor": 0}, {"floor": 2}, {"floor": "0.1"}, {"floor": 0.1, "steps": 8}:
        with pytest.raises(ValueError, match="floor"):
            frfno.solve("burgers", np.outer(WAVE, WAVE), 1, 0.8, 0.8, **wrong)
