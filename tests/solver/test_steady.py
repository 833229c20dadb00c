import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import frfno

X = np.linspace(0, 1, 129)
pytestmark = pytest.mark.filterwarnings("error::frfno.AccuracyWarning")


def line(terms="0", **more):
    return frfno.equation("formula", terms=terms, ndim=1, **more)


def test_a_batch_of_modes():
    s, f = np.array([0.3, 0.6, 1.0]), np.outer(*[np.sin(np.pi * X[::4])] * 2)
    u = frfno.steady("diffusion", [1.0, 2.0, 3.0], s, forcing=f)
    np.testing.assert_allclose(u, f / ([1, 2, 3] * (2 * np.pi**2) ** s)[:, None, None], atol=1e-9)


def test_layers_in_series_between_a_value_and_a_robin_wall():
    eq = line(operator="flux", walls={"x-": {"value": 1}, "x+": {"robin": [1, 1, 0]}})
    nu = np.where(X < 0.5, 1.0, 1e-4)
    resistance = np.r_[0, np.cumsum((1 / nu[1:] + 1 / nu[:-1]) / 2)] / 128
    truth = 1 - resistance / (resistance[-1] + 1 / nu[-1])
    np.testing.assert_allclose(frfno.steady(eq, nu, 1), truth, atol=1e-7)


def test_a_boundary_layer():
    eq = frfno.equation(
        "advection_dispersion", ndim=1, walls={"x-": {"value": 1}, "x+": "dirichlet"}
    )
    truth = np.expm1((X - 1) / 0.1) / np.expm1(-10)
    np.testing.assert_allclose(frfno.steady(eq, 0.1, 1, nodes=129), truth, atol=2e-3)


def test_both_of_bratus_branches_and_the_fold():
    def truth(low, high):
        c = brentq(lambda c: c - 2 * np.cosh(c / 4), low, high)
        return -2 * np.log(np.cosh((X - 0.5) * c / 2) / np.cosh(c / 4))

    eq = line("2*exp(u)", operator="flux")
    np.testing.assert_allclose(frfno.steady(eq, 1, 1, nodes=129), truth(0, 4), atol=1e-4)
    with pytest.warns(frfno.AccuracyWarning, match="unstable"):
        upper = frfno.steady(eq, 1, 1, guess=3 * np.sin(np.pi * X))
    np.testing.assert_allclose(upper, truth(4, 20), atol=1e-3)
    with pytest.raises(frfno.UnstableError, match="no steady state"):
        frfno.steady(line("4*exp(u)"), 1, 1, nodes=33)


def test_insulated_walls():
    eq = line(walls="neumann")
    with pytest.warns(frfno.AccuracyWarning, match="not unique"):
        u = frfno.steady(eq, 1, 0.5, forcing="cos(pi*x)", guess=2.0, nodes=129)
    np.testing.assert_allclose(u, 2 + np.cos(np.pi * X) / np.pi, atol=1e-6)
    with pytest.raises(frfno.UnstableError, match="no way out"):
        frfno.steady(eq, 1, 0.5, forcing=1.0, nodes=33)
    decaying = frfno.steady(line("-u/1000", walls="neumann"), 1, 0.5, forcing=1.0, nodes=33)
    np.testing.assert_allclose(decaying, 1000, rtol=1e-6)


def test_a_poor_guess_falls_back_on_the_evolution():
    eq = line("-1e3*tanh(u)", walls="neumann")
    u = frfno.steady(eq, 1e-3, 1, forcing=500.0, guess="8 + cos(pi*x)", nodes=33)
    np.testing.assert_allclose(u, np.arctanh(0.5), rtol=1e-6)


def test_an_ode_system():
    terms = {"u": "a - u + u**2*v", "v": "b - u**2*v"}
    eq = frfno.equation("formula", terms=terms, parameters={"a": 1.0, "b": 0.5}, ndim=0)
    np.testing.assert_allclose(frfno.steady(eq, guess=[1.0, 1.0]), [1.5, 0.5 / 2.25], rtol=1e-6)


@pytest.mark.parametrize(
    "kind",
    [{}, {"operator": "flux", "walls": "fixed"}, {"operator": "integral"}, {"operator": "stable"}],
    ids=str,
)
def test_gradients_against_differences(kind):
    x = torch.linspace(0, 1, 33, dtype=torch.float64)

    def loss(p):
        more = {"skew": p[4]} if kind.get("operator") == "stable" else {}
        eq = line("-k*u**3", parameters={"k": p[0]}, **kind, **more)
        guess = p[4] * x if "walls" in kind else None
        return (
            x * frfno.steady(eq, 1 + p[1] * x, p[2], forcing=p[3] * x.exp(), guess=guess, tol=1e-10)
        ).sum()

    p = torch.tensor([2.0, 0.5, 0.7, 3.0, 0.4], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(p), p)
    wanted = [(loss(p.detach() + d) - loss(p.detach() - d)) / 2e-4 for d in 1e-4 * torch.eye(5)]
    torch.testing.assert_close(found, torch.stack(wanted), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no grid"),
        ({"nodes": 9, "forcing": "t"}, "nothing is steady"),
        ({"guess": X}, "guess reaches"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        frfno.steady(line(), 1, 1, **options)
