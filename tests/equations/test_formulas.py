"""Equations as text, against closed forms, SciPy and the built-in equations."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import arguments, published, relative
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import frfno

X = np.linspace(0, 1, 129)


def formula(terms, ndim=1, **more):
    return frfno.equation("formula", terms=terms, ndim=ndim, **more)


def by_cosines(slope, u0, horizon):
    """SciPy's Radau on a cosine series of 33 terms: `slope` gets u and the matrix of ∂²."""
    x, k = np.linspace(0, 1, 33), np.pi * np.arange(33)
    waves = np.cos(np.outer(x, k))
    second = -waves * k**2 @ np.linalg.inv(waves)
    u = solve_ivp(lambda t, u: slope(u, second), (0, horizon), u0(x), "Radau", rtol=1e-7, atol=1e-9)
    return np.cos(np.outer(X, k)) @ np.linalg.solve(waves, u.y[:, -1])


@pytest.mark.parametrize(
    "terms", ["lap(u**3 - u - 0.0025*lap(u))", "dx(dx(u**3 - u - 0.0025*dx(dx(u))))"]
)
def test_cahn_hilliard_between_insulated_walls(terms):
    def u0(x):
        return 0.1 * np.cos(2 * np.pi * x)

    truth = by_cosines(lambda u, d2: d2 @ (u**3 - u - 0.0025 * d2 @ u), u0, 0.1)
    u, info = frfno.solve(
        formula(terms, walls="neumann", horizon=0.1), u0(X), 0, 1, 1, full_output=True
    )
    assert relative(u, truth) < 0.01
    assert info.steps < 1000


@pytest.mark.parametrize("terms", ["lap(u**2)", "div(2*u*grad(u))", "2*dx(u)**2 + 2*u*dx(dx(u))"])
def test_a_porous_medium_between_insulated_walls(terms):
    def u0(x):
        return 1 + 0.5 * np.cos(2 * np.pi * x)

    u = frfno.solve(formula(terms, walls="neumann", horizon=0.01), u0(X), 0, 1, 1, tol=1e-4)
    assert relative(u - 1, by_cosines(lambda u, d2: d2 @ u**2, u0, 0.01) - 1) < 0.002


def test_barenblatts_front_moves_into_a_dry_medium():
    equation = formula("lap(u**2)", walls="neumann", lengths=[12], origin=[-6], horizon=2.0)
    u, x = frfno.solve(equation, "max(1 - x**2/12, 0)", 0, 1, 1, nodes=257), np.linspace(-6, 6, 257)
    assert relative(u, np.maximum(1 - x**2 / 12 / 3 ** (2 / 3), 0) / 3 ** (1 / 3)) < 0.005


@pytest.mark.parametrize(
    ("walls", "wave"), [("dirichlet", "sin"), ("neumann", "cos"), ("periodic", "sin")]
)
def test_a_fourth_derivative_respects_the_walls(walls, wave):
    equation = formula("-lap(lap(u))", 2, walls=walls, horizon=1e-4)
    u0 = f"{wave}(2*pi*x)*{wave}(2*pi*y)"
    start, u = frfno.solve(equation, u0, 0, 0.9, 1, nodes=48, snapshots=[0, 1e-4])
    assert (
        relative(u, start * mittag_leffler(-((8 * np.pi**2) ** 2) * 1e-4**0.9, 0.9, 1).real) < 0.01
    )


@pytest.mark.parametrize("terms", ["-dx(u**2/2)", "-u*dx(u)", "-0.5*dx(u*u)", "-dx(u*abs(u)/2)"])
def test_a_shock_moves_at_its_speed_without_ripples(terms):
    u = frfno.solve(formula(terms, walls="fixed", horizon=0.8), 1.0 * (X < 0.25), 0, 1, 1)
    assert np.trapezoid(u, X) == pytest.approx(0.25 + 0.4, abs=0.01)
    assert -0.01 < u.min() < u.max() < 1.01


def test_a_system_of_waves():
    equation = formula({"p": "-dx(q)", "q": "-dx(p)"}, walls="periodic", horizon=0.2)
    u, x = frfno.solve(equation, ["sin(2*pi*x)", 0], 0, 1, 1, nodes=64), np.arange(64) * np.pi / 32
    assert relative(u, [np.sin(x) * np.cos(0.4 * np.pi), -np.cos(x) * np.sin(0.4 * np.pi)]) < 2e-3


def test_a_velocity_may_be_a_formula_or_a_field_and_keeps_the_mass():
    x = np.arange(64) / 64
    u = [
        frfno.solve(
            frfno.equation("advection_dispersion", velocity=v, ndim=1, walls="periodic"),
            1 + 0 * x,
            0.01,
            0.8,
            0.9,
        )
        for v in ("sin(2*pi*x)", np.sin(2 * np.pi * x))
    ]
    assert relative(*u) < 1e-9
    assert u[0].mean() == pytest.approx(1, abs=1e-4)
    assert u[0].argmax() == 32


def test_a_vector_carries_a_wave_along_both_axes():
    equation = frfno.equation(
        "advection_dispersion", velocity=[1, -2], walls="periodic", horizon=0.1
    )
    u, x = frfno.solve(equation, "sin(2*pi*(x + y))", 0, 1, 1, nodes=32), np.arange(32) / 32
    assert relative(u, np.sin(2 * np.pi * (x[:, None] + x + 0.1))) < 2e-3


def test_time_and_space_in_terms():
    u = frfno.solve(
        formula("cos(t)*x*u", walls="neumann", origin=[1]), 1.0, 0, 1, 1, nodes=129, tol=1e-5
    )
    assert relative(u, np.exp(np.sin(1) * (X + 1))) < 2e-5


@pytest.mark.parametrize("matrix", [[[-1, 2], [-2, -1]], [[0.5, 1], [0.3, -2]]])
def test_a_linear_system_of_odes(matrix):
    terms = {name: f"{a}*u + {b}*v" for name, (a, b) in zip("uv", matrix, strict=True)}
    u = frfno.solve(formula(terms, 0, horizon=3.0), [1.0, 0.5], alpha=0.7, snapshots=3)
    rates, modes = np.linalg.eig(np.array(matrix, complex))
    weights = np.linalg.solve(modes, [1.0, 0.5])
    truth = [(modes @ (mittag_leffler(rates * t**0.7, 0.7, 1) * weights)).real for t in (1, 2, 3)]
    assert u.shape == (3, 2)
    assert relative(u, truth) < 2e-3


def test_lorenz_may_call_his_components_x_y_and_z():
    terms = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}

    def slope(t, u):
        return 10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]

    truth = solve_ivp(slope, (0, 1), [1, 1, 1], rtol=1e-9).y[:, -1]
    assert relative(frfno.solve(formula(terms, 0), {"x": 1, "y": 1, "z": 1}, alpha=1), truth) < 1e-3


def test_a_batch_of_nonlinear_odes():
    u0 = np.array([0.1, 0.5, 2.0])
    u = frfno.solve(formula("u*(1 - u)", 0), u0, alpha=1, tol=1e-5)
    np.testing.assert_allclose(u, 1 / (1 + (1 / u0 - 1) / np.e), rtol=2e-5)


def test_a_parameter_of_an_ode_is_fitted_by_name():
    times = np.linspace(0.1, 2, 20)
    values = mittag_leffler(-1.5 * times**0.6, 0.6, 1).real
    equation = formula("-a*u", 0, parameters={"a": 1.0}, horizon=2.0)
    fit = frfno.identify(equation, 1.0, None, values, times=times, unknowns=["alpha", "a"])
    assert fit.values == pytest.approx({"alpha": 0.6, "a": 1.5}, rel=1e-3)


def test_a_velocity_is_fitted_to_a_breakthrough_curve():
    walls, times = {"x-": {"value": 1}, "x+": "neumann"}, [0.2, 0.4, 0.6, 0.8, 1.0]
    equation = frfno.equation("advection_dispersion", ndim=1, horizon=1.0, walls=walls)
    u = frfno.solve(
        frfno.equation(equation, velocity=0.6), "0", 0.1, 0.8, 1, nodes=17, snapshots=times
    )
    table = {"t": times, "x": [0.5] * 5, "value": u[:, 8]}
    fit = frfno.identify(
        equation, "0", 0.1, table, unknowns="velocity", alpha=0.8, s=1, nodes=17, tol=1e-3
    )
    assert fit.values["velocity"] == pytest.approx(0.6, rel=5e-3)


def test_what_shortcuts_and_models_need_follows_from_the_text():
    assert formula("0").is_linear
    equation = formula("-2*u*dy(u) + 3*u*(1 - u)", 2)
    assert equation.flow_axes == (1,)
    assert {(t.degree, t.derivatives, t.factor) for t in equation.scaling} == {
        (2, 1, 2),
        (1, 0, 3),
        (2, 0, 3),
    }
    assert formula("sin(u)").scaling is None
    assert (
        frfno.solve(formula("-2*u"), np.sin(np.pi * X), 1, 0.7, 0.8, full_output=True)[1].steps == 0
    )


def test_an_equation_can_be_copied_and_sent_to_a_process():
    equation = formula("-k*u**2", parameters={"k": 2}, walls={"x-": {"value": "t"}})
    u = frfno.solve(equation, np.zeros(17), 1, 1, 1)
    for other in copy.deepcopy(equation), pickle.loads(pickle.dumps(equation)):
        assert other == equation
        assert hash(other) == hash(equation)
        np.testing.assert_array_equal(frfno.solve(other, np.zeros(17), 1, 1, 1), u)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: formula("rho*u", parameters={"rh0": 1}), r"(?s)rho.*rh0"),
        (lambda: formula("dy(u)"), "dy"),
        (lambda: formula("lap(u)", 0), "lap"),
        (lambda: formula("u", parameters={"x": 1}), "cannot name"),
        (lambda: formula(None), "terms is missing"),
        (lambda: formula("u", 0, walls="periodic"), "no effect with ndim=0"),
        (lambda: frfno.solve(formula("u", 0), 1.0, 2.0, 0.5), "nu"),
        (lambda: frfno.solve(formula("u"), "x", 1, 1, 1), "nodes=129"),
        (lambda: frfno.solve(formula("u"), 0 * X, 1, 1, 1, nodes=33), "nodes"),
        (lambda: frfno.solve(formula("1/u"), 0 * X, 1, 1, 1), "not finite"),
        (lambda: frfno.solve(formula("k*u", parameters={"k": X}), np.zeros(9), 1, 1, 1), "shape"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def subclass(function, **more):
    @dataclass(frozen=True, kw_only=True)
    class Own(frfno.Equation):
        ndim = 1

        def nonlinear(self, u, grid):
            return function(u, grid)

    return Own(horizon=0.05, **more)


@pytest.mark.parametrize(
    ("function", "terms"),
    [
        (lambda u, g: g.laplacian(u * u), "lap(u**2)"),
        (lambda u, g: -1e-3 * g.laplacian(g.laplacian(u)), "-1e-3*lap(lap(u))"),
        (lambda u, g: g.diffusion(u, u), "div(u*grad(u))"),
        (lambda u, g: -g.advection(u, 1.0, 0), "-dx(u)"),
        (lambda u, g: -g.divergence([u]), "-dx(u)"),
        (lambda u, g: 100 * g.time * u, "100*t*u"),
    ],
)
def test_a_subclass_can_do_the_same(function, terms):
    given = 1 + np.cos(np.pi * X) / 2, 0.1, 0.8, 0.9
    own = frfno.solve(subclass(function, walls="neumann"), *given)
    assert relative(own, frfno.solve(formula(terms, walls="neumann", horizon=0.05), *given)) < 2e-3


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u, g: g.derivative(g.derivative(u, 0), 0), "grid.laplacian"),
        (lambda u, g: g.coordinates(u)[0] * u, "grid.interior"),
        (lambda u, g: np.sin(u.numpy()), "torch"),
        (lambda u, g: u if u > 0 else -u, "torch.where"),
    ],
)
def test_a_subclass_is_told_of_natural_mistakes(function, message):
    u0 = torch.tensor(np.sin(np.pi * X), requires_grad=True)
    with pytest.raises(ValueError, match=message):
        frfno.solve(subclass(function), u0, 0.1, 0.7, 0.8).sum().backward()


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("burgers", "-beta*u*dx(u)"),
        ("burgers_periodic", "-beta*dx(u**2/2)"),
        ("burgers_vector", {"u": "-u*dx(u) - v*dy(u)", "v": "-(u*dx(v) + v*dy(v))"}),
        ("allen_cahn", "rho*(u - u**3)"),
        ("gray_scott", {"u": "feed*(1 - u) - u*v**2", "v": "u*v**2 - (feed + kill)*v"}),
    ],
)
def test_built_in_equations_as_text(name, terms):
    problem = published(name, 24)
    own = problem.equation
    text = formula(
        terms,
        2,
        parameters=own.fittable(),
        walls=own.walls,
        horizon=own.horizon,
        lengths=own.lengths,
    )
    assert relative(*(frfno.solve(e, *arguments(problem)) for e in (text, own))) < 1e-9
