"""Values, derivatives and Robin conditions at single ends, against closed forms."""

import math

import numpy as np
import pytest
import torch
from helpers import relative
from pymittagleffler import mittag_leffler
from scipy.optimize import brentq
from scipy.special import erfc

import frfno

BOTH = pytest.mark.parametrize("operator", ["spectral", "flux"])


def column(inlet, **more):
    walls = {"x-": {"value": inlet}, "x+": "neumann"}
    return frfno.equation(
        "advection_dispersion", ndim=1, lengths=[8], horizon=2.0, walls=walls, **more
    )


def ogata_banks(x, t, d=0.1):
    spread = 2 * np.sqrt(d * t)
    return (erfc((x - t) / spread) + np.exp(x / d) * erfc((x + t) / spread)) / 2


@BOTH
@pytest.mark.parametrize(
    ("alpha", "truth"),  # by numerical inversion of the Laplace transform, at x = 1
    [(1.0, [0.0800668, 0.5852889, 0.9662205]), (0.7, [0.2999994, 0.5463610, 0.7362063])],
)
def test_a_step_at_an_inlet(operator, alpha, truth):
    u = frfno.solve(
        column(1, operator=operator), np.zeros(1025), 0.1, alpha, 1, snapshots=[0.5, 1, 2], tol=1e-4
    )
    np.testing.assert_allclose(u[:, 128], truth, rtol=2e-3)
    assert (u[:, 0] == 1).all()


@pytest.mark.parametrize(
    "inlet",
    [[[0, 1], [0.5, 1], [0.5, 0]], {"times": [0, 0.5, 0.5], "values": [1, 1, 0]}, "t < 0.5"],
)
def test_a_pulse_is_the_difference_of_two_steps(inlet):
    u, x = frfno.solve(column(inlet), "0", 0.1, 1, 1, nodes=513), np.linspace(0, 8, 513)
    assert relative(u, ogata_banks(x, 2) - ogata_banks(x, 1.5)) < 2e-3


@BOTH
@pytest.mark.parametrize(("alpha", "s"), [(0.7, 0.6), (1.0, 0.4), (0.9, 1.0)])
def test_a_robin_mode_decays_towards_the_harmonic_function(operator, alpha, s):
    k, x = brentq(lambda k: k * np.tan(k) - 2, 0.1, 1.5), np.linspace(0, 1, 65)
    walls = {"x-": "neumann", "x+": {"robin": [2, 1, 3]}}
    equation = frfno.equation("diffusion", ndim=1, horizon=0.8, walls=walls, operator=operator)
    u = frfno.solve(equation, 1.5 + np.cos(k * x), 0.7, alpha, s, tol=1e-4)
    decay = mittag_leffler(-0.7 * k ** (2 * s) * 0.8**alpha, alpha, 1).real
    assert relative(u - 1.5, decay * np.cos(k * x)) < 2e-4


@BOTH
@pytest.mark.parametrize("s", [1.0, 0.6])
def test_walls_that_vary_in_time_and_along_the_wall(operator, s):
    """u = (1 + t²) h + t sin(πx/2) cos(πy/2), where h = eˣ cos y is harmonic."""
    g, h, mode = "(1 + t**2)", "exp(x)*cos(y)", "sin(pi*x/2)*cos(pi*y/2)"
    walls = {
        "x-": {"value": f"{g}*{h}"},
        "x+": {"derivative": f"{g}*{h}"},
        "y-": "neumann",
        "y+": {"value": f"{g}*{h}"},
    }
    forcing = f"2*t**1.3/gamma(2.3)*{h} + (t**0.3/gamma(1.3) + 0.5*(pi**2/2)**{s}*t)*{mode}"
    equation = frfno.equation("diffusion", horizon=1.0, walls=walls, operator=operator)
    u = frfno.solve(equation, h, 0.5, 0.7, s, forcing=forcing, nodes=33)
    x, y = np.meshgrid(*[np.linspace(0, 1, 33)] * 2, indexing="ij")
    assert (
        relative(u, 2 * np.exp(x) * np.cos(y) + np.sin(np.pi * x / 2) * np.cos(np.pi * y / 2))
        < 5e-4
    )


@BOTH
@pytest.mark.parametrize("s", [1.0, 0.5])
def test_what_flows_into_an_insulated_box_stays_there(operator, s):
    walls = {"x-": {"derivative": 2}, "x+": "neumann"}
    equation = frfno.equation("diffusion", ndim=1, horizon=1.5, walls=walls, operator=operator)
    u = frfno.solve(equation, np.zeros(65), 0.3, 0.6, s, tol=1e-4)
    assert np.trapezoid(u, dx=1 / 64) == pytest.approx(0.6 * 1.5**0.6 / math.gamma(1.6), rel=2e-4)


def test_a_robin_wall_converges_at_second_order():
    walls = {"x-": {"robin": [1, 1, 0]}, "x+": {"robin": [1, 2, "3*exp(1 + t)"]}}
    equation = frfno.equation("diffusion", ndim=1, horizon=0.5, walls=walls)
    errors = [
        relative(
            frfno.solve(equation, "exp(x)", 1, 1, 1, nodes=n, tol=1e-6),
            np.exp(np.linspace(0, 1, n) + 0.5),
        )
        for n in (9, 17)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("how", [{"steps": 400}, {"tol": 1e-4}])
def test_each_component_has_its_own_value_in_uniform_steps_too(how):
    walls = {"x-": {"value": ["t", "2*t"]}, "x+": {"value": ["t + 0.5", "2*t + 1"]}}
    equation = frfno.equation("formula", terms={"a": "0", "b": "0"}, ndim=1, walls=walls)
    u = frfno.solve(equation, {"b": "x**2", "a": "x**2/2"}, 1, 1, 1, nodes=33, **how)
    assert relative(u, np.outer([1, 2], 1 + np.linspace(0, 1, 33) ** 2 / 2)) < 1e-3


@pytest.mark.parametrize("name", ["v", "inlet", "leak"])
def test_gradients_reach_the_parameters_of_terms_and_walls(name):
    def total(**given):
        equation = frfno.equation(
            "formula",
            terms="-v*dx(u) - u**2",
            parameters={"v": 0.5, "inlet": 1.0, "leak": 0.3} | given,
            ndim=1,
            walls={"x-": {"value": "inlet*sin(2*t)"}, "x+": {"robin": [1, 1, "leak"]}},
        )
        return (
            frfno.solve(equation, torch.zeros(33).double(), 0.2, 0.8, 0.9, tol=1e-5).square().sum()
        )

    value = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    total(**{name: value}).backward()
    slope = float(total(**{name: 0.71}) - total(**{name: 0.69})) / 0.02
    assert float(value.grad) == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        ({"left": "neumann"}, "choose from x, x-, x+"),
        ({"x-": "periodic"}, "one end only"),
        ({"x-": {"valeu": 1}}, "value"),
        ({"x-": {"robin": [1, -1, 0]}}, "one sign"),
        ({"x-": {"robin": [0, 0, 1]}}, "not allowed"),
        ({"x-": {"value": "sin(u)"}}, "u"),
        ({"x-": {"value": [[1, 0], [0, 1]]}}, "order of time"),
        ({"x-": {"value": [1, 2]}}, "rows"),
        ({"x-": {"value": "log(x)"}}, "not finite"),
    ],
)
def test_faulty_walls_are_named(walls, message):
    with pytest.raises(ValueError, match=message):
        frfno.solve(frfno.equation("diffusion", ndim=1, walls=walls), np.zeros(17), 1, 1, 1)
