"""Waves, several orders, tempering, and orders by component, node and time."""

import math

import mpmath
import numpy as np
import pytest
import torch
from pymittagleffler import mittag_leffler

import frfno

X = np.linspace(0, 1, 17)
MODE = np.sin(np.pi * X)
KINDS = [
    (1.3, {}),
    (2.0, {}),
    (0.6, {"tempering": 3.0}),
    (1.0, {"memory": [[0.5, 0.5]]}),
    (0.4, {"memory": [[2.0, 0.9], [1.0, 0.1]], "tempering": 0.5}),
    (2.0, {"memory": [[0.5, 1.5]]}),
    (1.8, {"memory": [[3.0, 1.0], [1.0, 0.4]], "tempering": 1.0}),
]
pytestmark = pytest.mark.filterwarnings("error::frfno.AccuracyWarning")


def apart(u, truth):
    return float(np.linalg.norm(u - truth) / np.linalg.norm(truth))


def inverted(alpha, kind, rate, speed):
    terms, shift = [(1, alpha), *kind.get("memory", [])], kind.get("tempering", 0)

    def transform(p):
        kernel = sum(c * (p + shift) ** (a - 1) for c, a in terms)
        moving = sum(c * (p + shift) ** (a - 2) for c, a in terms if a > 1)
        return (kernel + speed * moving) / (p * kernel + rate)

    with mpmath.workdps(40):
        return float(mpmath.invertlaplace(transform, 1, method="dehoog", degree=40))


@pytest.mark.parametrize(("alpha", "kind"), KINDS, ids=str)
def test_a_mode_against_laplace_inversion(alpha, kind):
    eq, speed = frfno.equation("diffusion", ndim=1, horizon=1.0, **kind), 2.0 * (alpha > 1)
    truth = inverted(alpha, kind, 3 * np.pi**1.6, speed) * MODE
    given, rate = (eq, MODE, 3.0, alpha, 0.8), {"rate0": speed * MODE}
    assert apart(frfno.propagate(*given, **rate), truth) < 1e-7
    assert apart(frfno.solve(*given, **rate), truth) < 1e-7
    assert apart(frfno.solve(*given, **rate, forcing=0.0), truth) < 1e-3  # by steps
    assert apart(frfno.solve(*given, **rate, forcing=0.0, tol=1e-6), truth) < 1e-6


def test_a_batch_on_both_sides_of_one_and_the_steps_of_a_narrow_bump():
    x, k, alphas = np.linspace(0, 1, 65), np.arange(1, 64), [0.5, 1.0, 1.5, 1.9]
    sines, u0 = np.sin(np.pi * k[:, None] * x), np.exp(-(((x - 0.5) / 0.06) ** 2))
    eq = frfno.equation("diffusion", ndim=1, horizon=1.0)
    u, info = frfno.solve(eq, np.stack([u0] * 4), 0.3, alphas, 1, forcing=0.0, full_output=True)
    for own, alpha in zip(u, alphas, strict=True):
        decay = mittag_leffler(-0.3 * (np.pi * k) ** 2 + 0j, alpha, 1.0).real
        assert apart(own, (sines @ u0 / 32 * decay) @ sines) < 1e-3
    assert info.steps[-1] < 200


def test_a_mobile_immobile_inlet():
    alpha, memory, truth = 1.0, [[0.5, 0.5]], [0.0397259, 0.3330708, 0.6860269]
    walls = {"x-": {"value": 1}, "x+": "neumann"}
    eq = frfno.equation(
        "advection_dispersion", ndim=1, walls=walls, lengths=[4], horizon=2.0, memory=memory
    )
    u = frfno.solve(eq, 0.0, 0.1, alpha, 1, nodes=513, snapshots=[0.5, 1, 2])
    assert apart(u[:, 128], truth) < 1e-3


@pytest.mark.parametrize("operator", ["spectral", "flux", "integral", "stable"])
def test_a_manufactured_nonlinear_wave_in_a_varying_medium(operator):
    """u = (1 + t + t³) w, where w is the steady state under a known load."""
    memory, nu = [[0.5, 0.4]], 1 + X
    w = frfno.steady(
        frfno.equation("diffusion", ndim=1, operator=operator), nu, 0.7, forcing=5 * MODE
    )

    def forcing(t):
        left = (
            6 * t**1.4 / math.gamma(2.4)
            + (t**0.6 / math.gamma(1.6) + 6 * t**2.6 / math.gamma(3.6)) / 2
        )
        return left * w + (1 + t + t**3) * 5 * MODE + ((1 + t + t**3) * w) ** 3

    eq = frfno.equation("formula", terms="-u**3", ndim=1, operator=operator, memory=memory)
    assert apart(frfno.solve(eq, w, nu, 1.6, 0.7, rate0=w, forcing=forcing), 3 * w) < 1e-3


@pytest.mark.parametrize(
    "alpha", ["0.3 + 0.6*t", "0.2 + 0.8*x", "0.5 + 0.4*x*t", "where(t < 0.5, 1, 0.4)"]
)
def test_an_order_that_varies(alpha):
    """u = (1 + t²) sin πx, with the order taken at the present time."""
    forcing = f"(2*t**(2 - ({alpha}))/gamma(3 - ({alpha})) + (1 + t**2)*0.1*pi**2)*sin(pi*x)"
    eq = frfno.equation("diffusion", ndim=1, horizon=1.0)
    assert apart(frfno.solve(eq, MODE, 0.1, alpha, 1, forcing=forcing, tol=1e-5), 2 * MODE) < 1e-5


def test_a_field_of_orders_without_diffusion_is_a_mittag_leffler_function_at_each_node():
    eq, orders = frfno.equation("formula", terms="-2*u", ndim=1, walls="neumann"), 0.15 + 0.85 * X
    truth = [mittag_leffler(-2.0, alpha, 1.0).real for alpha in orders]
    assert apart(frfno.solve(eq, 1 + 0 * X, 0.0, orders, 1), truth) < 1e-3


def test_an_order_for_each_component():
    eq = frfno.equation("formula", terms={"u": "-u", "v": "u - v"}, ndim=0)
    with mpmath.workdps(30):
        v = mpmath.invertlaplace(
            lambda p: p**-0.4 / (p**0.6 + 1) / (p**1.5 + 1), 1, method="dehoog"
        )
    truth = [mittag_leffler(-1.0, 0.6, 1.0).real, float(v)]
    np.testing.assert_allclose(frfno.solve(eq, [1.0, 0.0], alpha=[[0.6, 1.5]]), truth, rtol=1e-3)
    stored = frfno.equation(eq, time_order={"u": "alpha", "v": 1.5})
    np.testing.assert_allclose(frfno.solve(stored, [1.0, 0.0], alpha=0.6), truth, rtol=1e-3)


def test_agreement_with_pycaputo_on_a_system_with_two_orders():
    pytest.importorskip("pycaputo")
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    method = PECE(
        ds=(CaputoDerivative(0.8), CaputoDerivative(0.6)),
        control=make_fixed_controller(2e-3, tstart=0.0, tfinal=2.0),
        source=lambda t, y: np.array([0.1 - y[0] + y[0] ** 2 * y[1], 0.9 - y[0] ** 2 * y[1]]),
        y0=(np.array([1.0, 0.5]),),
        corrector_iterations=1,
    )
    *_, last = evolve(method, dtinit=2e-3)
    terms = {"u": "0.1 - u + u**2*v", "v": "0.9 - u**2*v"}
    eq = frfno.equation("formula", terms=terms, ndim=0, horizon=float(last.t))
    np.testing.assert_allclose(frfno.solve(eq, [1.0, 0.5], alpha=[[0.8, 0.6]]), last.y, rtol=1e-3)


GRADIENTS = {
    "waves": lambda p, x: ({"memory": p[:2][None], "tempering": p[2]}, 1 + p[3], p[4] * x),
    "tempered": lambda p, x: ({"memory": p[:4].view(2, 2), "tempering": p[4]}, 0.8, None),
    "field": lambda p, x: ({}, p[0] + p[1] * x, None),
    "formula": lambda p, x: (
        {"time_order": "alpha + k*t*x", "parameters": {"k": p[1]}},
        p[0],
        None,
    ),
}


@pytest.mark.parametrize("name", GRADIENTS)
@pytest.mark.parametrize("terms", ["0", "u - u**3"])
def test_gradients_against_differences(name, terms):
    x = torch.from_numpy(X[::2].copy())

    def loss(p):
        kind, alpha, rate0 = GRADIENTS[name](p, x)
        eq = frfno.equation("formula", terms=terms, ndim=1, **kind)
        return (
            x * frfno.solve(eq, p[5] * x * (1 - x), 0.2, alpha, 0.7, rate0=rate0, tol=1e-6)
        ).sum()

    p = torch.tensor([0.5, 0.3, 1.0, 0.6, 0.7, 3.0], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(p), p)
    wanted = [(loss(p.detach() + d) - loss(p.detach() - d)) / 1e-2 for d in 5e-3 * torch.eye(6)]
    torch.testing.assert_close(found, torch.stack(wanted), rtol=5e-3, atol=3e-4)


def test_gradients_in_each_components_order():
    eq = frfno.equation("formula", terms={"u": "-u*v", "v": "u - v"}, ndim=0)

    def loss(alpha):
        return frfno.solve(
            eq, torch.tensor([1.0, 0.2]).double(), alpha=alpha[None], tol=1e-6
        ).prod()

    p = torch.tensor([0.6, 1.4], dtype=torch.float64, requires_grad=True)
    wanted = [(loss(p.detach() + d) - loss(p.detach() - d)) / 1e-2 for d in 5e-3 * torch.eye(2)]
    torch.testing.assert_close(
        torch.autograd.grad(loss(p), p)[0], torch.stack(wanted), rtol=5e-3, atol=1e-4
    )


@pytest.mark.parametrize(
    ("kind", "alpha", "options", "message"),
    [
        ({}, 2.1, {}, "in .0, 2."),
        ({}, "1 + t", {}, "where it varies"),
        ({}, 0.8, {"rate0": MODE}, "rate0 has no effect"),
        ({}, 1.5, {"scheme": "paper"}, "cannot take an alpha above 1"),
        ({"tempering": 1.0}, 0.5, {"steps": 10}, "tempering"),
        ({"memory": [0.5, 0.3]}, 0.5, {}, "give ..c, order"),
        ({"memory": [[-1, 0.3]]}, 0.5, {}, "c from 0 up"),
        ({"tempering": -1}, 0.5, {}, "from 0 up"),
        ({"time_order": "0.5"}, 0.7, {}, "alpha has no effect"),
    ],
)
def test_bad_input(kind, alpha, options, message):
    with pytest.raises(ValueError, match=message):
        frfno.solve(frfno.equation("diffusion", ndim=1, **kind), MODE, 1.0, alpha, 1, **options)


def test_a_subclass_keeps_fields_of_its_own_by_the_same_names():
    from dataclasses import dataclass

    @dataclass(frozen=True, kw_only=True)
    class Own(frfno.Equation):
        memory: float = 2.0
        skew: float = 3.0
        ndim = 1

        def nonlinear(self, u, grid):
            return -self.memory * self.skew * u

    assert apart(frfno.solve(Own(horizon=0.1), MODE, 0.0, 1, 1), np.exp(-0.6) * MODE) < 1e-3
