"""`tol` is met, or the solve says that it was not. Truths use nothing of the solver."""

import math
import re

import numpy as np
import pytest
import torch
from helpers import EQUATIONS, arguments, published, relative, smooth
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import frfno
from frfno.solver.implicit import refinement
from frfno.solver.implicit.history import History
from frfno.studies.harness.known_solutions import FURTHER, dense_laplacian, own_equation
from frfno.studies.tolerance import trial

pytestmark = pytest.mark.filterwarnings("error::frfno.AccuracyWarning", "error::RuntimeWarning")
U0, NU = smooth(17)
X = np.linspace(0, 1, 41)
MODE = np.pad(np.sin(np.pi * X[1:-1]), 1)


def decay(z, alpha):
    return mittag_leffler(-np.asarray(z, complex), alpha, 1.0).real


def by_eigenvectors(u0, nu, alpha, s, t):
    inside = (slice(1, -1),) * u0.ndim
    root = np.sqrt(nu[inside]).ravel()
    rates, vectors = np.linalg.eigh(root[:, None] * dense_laplacian(u0.shape, s) * root)
    u = root * (vectors @ (decay(rates * t**alpha, alpha) * (u0[inside].ravel() / root @ vectors)))
    return np.pad(u.reshape(u0[inside].shape), 1)


@pytest.mark.parametrize("seed", [119, *range(7000, 7024)])  # in 119, two passes agree by chance
def test_seeded_problems(seed):
    result = trial(seed)
    assert result.error <= 2 * result.tol and not result.warned


@pytest.mark.parametrize("seed", range(7000, 7009))
def test_seeded_problems_of_the_further_kinds(seed):
    result = trial(seed, FURTHER)
    assert result.error <= 2 * result.tol and not result.warned


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("contrast", [30, 1e3, 1e6])
@pytest.mark.parametrize("linear", [True, False], ids=["linear", "stepped"])
def test_any_contrast_over_many_decades(contrast, dtype, linear):
    nu, times = np.where(NU > 1.1, contrast, 1.0), [1e-9, 1e-5, 0.1, 100.0]
    equation = own_equation(None if linear else lambda u, _: 0 * u, 2, horizon=100.0)
    u, info = frfno.solve(
        equation, U0.astype(dtype), nu, 0.4, 0.9, snapshots=times, full_output=True
    )
    errors = [
        relative(v, by_eigenvectors(U0, nu, 0.4, 0.9, t)) for v, t in zip(u, times, strict=True)
    ]
    assert max(errors) < 1e-3 and info.error[0] <= 1e-3 and u.dtype == dtype


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("nu", [np.ones(41), 1 + X], ids=["uniform", "varying"])
def test_a_solution_that_decays_far_is_still_right(dtype, nu):
    u = frfno.solve(own_equation(horizon=0.8), MODE.astype(dtype), nu, 1.0, 1.0)
    truth = by_eigenvectors(MODE, nu, 1.0, 1.0, 0.8)
    assert truth.max() < 1e-3 and relative(u, truth) < 1e-3


def test_snapshots_may_repeat_come_in_any_order_and_include_the_start():
    times = [0.015, 0.0, 1e-7, 0.004, 1e-7]
    u = frfno.solve("burgers", U0, NU, 0.3, 0.6, snapshots=times)
    assert (u[1] == U0).all() and (u[2] == u[4]).all()
    for v, t in (u[0], 0.015), (u[2], 1e-7), (u[3], 0.004):
        alone = frfno.solve(frfno.equation("burgers", horizon=t), U0, NU, 0.3, 0.6, tol=1e-6)
        assert relative(v, alone) < 1e-3


@pytest.mark.parametrize("alpha", [0.4, 1.0])
@pytest.mark.parametrize(("width", "told"), [(0.01, False), (1e-5, True)])
def test_a_pulse_is_found_or_told(alpha, width, told):
    on, off, rate = 0.4137, 0.4137 + width, 0.2 * math.pi**2
    options = {"forcing": lambda t: (on < t <= off) * MODE, "snapshots": [0.2, off, 1.0]}
    options |= {"breakpoints": [on, off]} if told else {}
    u = frfno.solve(own_equation(horizon=1.0), 0 * MODE, 0.2, alpha, 1.0, **options)
    assert not u[0].any()
    for v, t in zip(u[1:], (off, 1.0), strict=True):
        rise = decay(rate * (t - off) ** alpha, alpha) - decay(rate * (t - on) ** alpha, alpha)
        assert relative(v, rise / rate * MODE) < 1e-3


def test_a_start_from_rest_under_a_source_in_the_reaction():
    fed = own_equation(lambda u, _: 1 - u, periodic=True, horizon=2.0)
    for alpha in (0.5, 1.0):
        u = frfno.solve(fed, np.zeros(8), 1.0, alpha, 1.0)
        assert relative(u, np.full(8, 1 - decay([2**alpha], alpha))) < 1e-3


def test_a_smooth_pulse_is_found():
    rate, width = 0.1 * math.pi**2, 0.003
    options = {"forcing": lambda t: math.exp(-(((t - 0.77) / width) ** 2)) * MODE}
    u = frfno.solve(own_equation(horizon=1.0), 0 * MODE, 0.1, 1.0, 1.0, **options)
    size = width * math.sqrt(math.pi) * math.exp((rate * width / 2) ** 2 - rate * 0.23)
    assert relative(u, size * MODE) < 1e-3


def test_a_solution_that_passes_through_zero_is_measured_against_its_size():
    def forcing(t):  # for u = (1 - t) sin πx
        return (math.pi**2 * (1 - t) - t**0.4 / math.gamma(1.4)) * MODE

    given = own_equation(horizon=1.0), MODE, 1.0, 0.6, 1.0
    u, info = frfno.solve(*given, forcing=forcing, full_output=True)
    assert np.abs(u).max() < 1e-3 and info.steps[0] < 200


def test_a_faint_unstable_mode_is_not_damped_by_long_steps():
    x, rho = np.arange(32) / 32, 3000.0
    u0, rates = 1e-7 * np.sin(2 * np.pi * x + 0.3), 0.5 * (2 * np.pi * np.arange(17)) ** 2
    growing = own_equation(
        lambda u, _: rho * (u - 5) * (1 - (u - 5) ** 2), periodic=True, horizon=0.02
    )

    def slope(t, u):
        return rho * u * (1 - u * u) - np.fft.irfft(rates * np.fft.rfft(u))

    truth = solve_ivp(slope, (0, 0.02), u0, "DOP853", rtol=1e-10, atol=1e-18).y[:, -1]
    assert relative(frfno.solve(growing, 5 + u0, 0.5, 1.0, 1.0), 5 + truth) < 1e-3 < truth.max()


def test_many_turns_of_a_rotating_system():
    system = own_equation(components=2, horizon=1.0, coupling=[[0, 30], [-30, 0]])
    u = frfno.solve(system, np.stack([MODE, 0 * MODE]), 0.02, 1.0, 1.0)
    expected = np.outer([math.cos(30), math.sin(30)], MODE) * math.exp(-0.02 * math.pi**2)
    assert relative(u, expected) < 1e-3


@pytest.mark.parametrize("name", EQUATIONS)
def test_every_equation_agrees_with_many_uniform_steps(name):
    given = name, *arguments(published(name, 10, 2))
    assert relative(frfno.solve(*given, tol=1e-4), frfno.solve(*given, steps=1024)) < 1e-4


def test_small_orders_are_solved():
    given = "burgers", *smooth(33), 0.15, 0.2
    assert relative(frfno.solve(*given), frfno.solve(*given, tol=1e-6)) < 1e-3


@pytest.mark.parametrize("options", [{}, {"steps": 64}])
@pytest.mark.parametrize(("dtype", "digits"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize("unit", [1e-15, 1e-6, 1e6, 1e15])
def test_units_do_not_matter(unit, dtype, digits, options):
    def scaled(unit):
        burgers = frfno.equation("burgers", beta=3 / unit)
        return frfno.solve(burgers, (unit * U0).astype(dtype), NU, 0.8, 0.4, **options) / unit

    if dtype == np.float32 and abs(math.log10(unit)) > 10 and not options:
        digits = 1e-3  # it is solved in float64, by other steps
    assert relative(scaled(unit), scaled(1.0)) < digits


def test_each_component_is_right_in_its_own_units():
    u0, nu = np.stack([1e6 * MODE, 1e-6 * MODE]), np.stack([0.01 + 0 * X, 1 + 30 * X])
    u = frfno.solve(
        own_equation(lambda u, _: 0 * u, components=2, horizon=1.0), u0.astype("f4"), nu, 0.7, 1.0
    )
    for found, first, medium in zip(u, u0, nu, strict=True):
        assert relative(found, by_eigenvectors(first, medium, 0.7, 1.0, 1.0)) < 1e-3


def test_each_sample_has_its_own_steps_and_its_answer_alone():
    u0, alpha, s = np.stack([0 * U0, U0, 8 * U0, U0]), [0.5, 0.2, 1.0, 0.9], [0.5, 0.9, 0.3, 0.6]
    options = {"tol": 1e-5, "snapshots": 3, "forcing": lambda t: (t > 0.004) * u0}
    u, info = frfno.solve("burgers", u0, NU, alpha, s, full_output=True, **options)
    assert len(set(info.steps)) == 4 and (info.error <= 1e-5).all() and not u[:, 0].any()
    for i in range(1, 4):
        options["forcing"] = lambda t, i=i: (t > 0.004) * u0[i]
        assert (
            relative(u[:, i], frfno.solve("burgers", u0[i], NU, alpha[i], s[i], **options)) < 1e-5
        )


def test_memory_is_flat_in_the_steps(monkeypatch):
    fields, push = [], History.push

    def counted(self, *given):
        push(self, *given)
        fields.append(self.rows.shape[1] + self.folded.shape[1])

    monkeypatch.setattr(History, "push", counted)
    monkeypatch.setattr("frfno.solver.panels.method.suits", lambda *_: False)
    frfno.solve(
        own_equation(horizon=1.0), MODE, 1.0, 0.7, 1.0, forcing=lambda t: math.sin(400 * t) * MODE
    )
    assert len(fields) > 1000 and max(fields) < 100


@pytest.mark.parametrize("max_steps", [4, 16, 50])
def test_a_missed_tolerance_is_reported_with_the_error_reached(max_steps):
    given = "burgers", U0, NU, 0.7, 0.5
    with pytest.warns(frfno.AccuracyWarning, match="error is about .* Raise max_steps"):
        u, info = frfno.solve(*given, tol=1e-8, max_steps=max_steps, full_output=True)
    assert info.steps[0] <= max_steps
    assert 1e-8 < relative(u, frfno.solve(*given, tol=1e-7)) < 2 * info.error[0]


def test_steps_that_damp_an_oscillation_away_do_not_pass_for_converged():
    system = own_equation(
        lambda u, _: 0 * u, components=2, horizon=1.0, coupling=[[0, 1e6], [-1e6, 0]]
    )
    with pytest.warns(frfno.AccuracyWarning, match="1 or more"):
        frfno.solve(system, np.stack([MODE, MODE]), 0.01, 1.0, 1.0, max_steps=400)


def test_a_blow_up_is_an_error_with_its_sample_and_time():
    square = own_equation(lambda u, _: u * u, periodic=True, horizon=0.999)
    u0 = np.ones((2, 8)) * [[1], [4]]
    with pytest.raises(frfno.UnstableError, match=r"sample 1 .* blows up at t") as caught:
        frfno.solve(square, u0, 1.0, 1.0, 1.0)
    assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == pytest.approx(0.25, rel=0.01)
    assert relative(frfno.solve(square, u0[0], 1.0, 1.0, 1.0), np.full(8, 1000.0)) < 1e-3


@pytest.mark.parametrize(
    ("nonlinear", "message"),
    [
        (lambda u, _: 100 * u, "outgrows float32"),
        (lambda u, _: -3 - u.sqrt(), "cannot be continued past t = 0.27"),
        (lambda u, _: u[..., :3], "nonlinear returned shape"),
    ],
)
def test_other_failures_are_named(nonlinear, message):
    with pytest.raises(ValueError, match=message):
        frfno.solve(own_equation(nonlinear, periodic=True, horizon=1.0), np.ones(8, "f4"), 1, 1, 1)


def test_a_tight_tolerance_is_met_in_float64_or_refused():
    given = own_equation(horizon=0.1), MODE.astype("f4"), (1 + X).astype("f4"), 0.5, 0.75
    assert (
        relative(frfno.solve(*given, tol=1e-6), by_eigenvectors(MODE, 1 + X, 0.5, 0.75, 0.1)) < 1e-6
    )
    with pytest.raises(ValueError, match="pass u0 as float64"):
        frfno.solve(*given, tol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"tol": bad}, "tol=") for bad in (0, -1, 1, math.nan, "tight", True, 1e-14)],
        ({"max_steps": 1}, "max_steps=1"),
        ({"breakpoints": [1.0]}, "breakpoints=.*0.015"),
        ({"snapshots": [math.nan]}, "snapshots="),
        ({"tol": 1e-3, "steps": 8}, "tol has no effect with steps=8"),
        ({"max_steps": 9, "scheme": "paper"}, "max_steps has no effect"),
        ({"forcing": lambda t: U0 * (math.nan if 0.007 < t < 0.008 else 1)}, r"forcing\(0.007"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        frfno.solve("burgers", U0, NU, 0.8, 0.6, **options)


def test_the_resolution_estimate_follows_the_error_in_space():
    def solved(nodes):
        return frfno.solve("burgers", *smooth(nodes), 0.8, 0.4, tol=1e-4, full_output=True)

    truth, shares = solved(129)[0], []
    for nodes in (17, 33, 65):
        (u, info), stride = solved(nodes), 128 // (nodes - 1)
        assert 0.1 < relative(u, truth[::stride, ::stride]) / info.unresolved[0] < 3
        shares.append(info.unresolved[0])
    assert shares == sorted(shares, reverse=True)


def test_a_smaller_chunk_follows_an_out_of_memory_error(monkeypatch):
    given = "burgers", *arguments(published("burgers", 9, 8))
    expected, march = frfno.solve(*given), refinement.March

    def cramped(task, samples, *rest):
        if len(samples) > 2:
            raise torch.OutOfMemoryError
        return march(task, samples, *rest)

    monkeypatch.setattr(refinement, "March", cramped)
    assert relative(frfno.solve(*given), expected) < 1e-12
