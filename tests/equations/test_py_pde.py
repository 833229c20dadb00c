"""Classical problems (α = s = 1) against py-pde, whose values lie at the centres of our cells."""

import numpy as np
import pytest
from helpers import relative

import frfno

pde = pytest.importorskip("pde")

INSULATED = {"derivative": 0}
ZERO = {"value_expression": "0"}  # with {"value": 0}, py-pde fails after an insulated problem
# Ours, py-pde's, the initial field, and our walls with py-pde's. ν is 0.05.
PROBLEMS = {
    "fisher": ("4*u*(1 - u)", "4*u*(1 - u)", "exp(-30*x**2)", "neumann", INSULATED),
    "burgers": ("-u*dx(u)", "-u*d_dx(u)", "sin(pi*x)", "dirichlet", ZERO),
    "robin": (
        "-u**3",
        "-u**3",
        "1 + x",
        {"x-": {"value": 1}, "x+": {"robin": [2, 1, 1]}},
        {"x-": {"value": 1}, "x+": {"type": "mixed", "value": 2, "const": 1}},
    ),
    "inlet": (
        "-dx(u) + x*t",
        "-d_dx(u) + x*t",
        "0*x",
        {"x-": {"value": "sin(4*t)"}, "x+": {"derivative": 0.5}},
        {"x-": {"value_expression": "sin(4*t)"}, "x+": {"derivative": 0.5}},
    ),
    "kpz": (
        "0.1*dx(u)**2 + 0.02*lap(u**2)",
        "0.1*d_dx(u)**2 + 0.02*laplace(u**2)",
        "1 + cos(2*pi*x)",
        "neumann",
        INSULATED,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_same_answer(name):
    ours, theirs, u0, walls, conditions = PROBLEMS[name]
    equation = frfno.equation("formula", terms=ours, ndim=1, walls=walls, horizon=0.5)
    u = frfno.solve(equation, u0, 0.05, 1, 1, nodes=129)
    start = pde.ScalarField.from_expression(pde.CartesianGrid([[0, 1]], 64), u0)
    peer = pde.PDE({"u": f"0.05*laplace(u) + {theirs}"}, bc=conditions)
    truth = peer.solve(
        start,
        0.5,
        solver="scipy",
        method="LSODA",
        backend="numpy",
        tracker=None,
        rtol=1e-6,
        atol=1e-8,
    )
    assert relative(u[1::2], truth.data) < 0.005
    assert relative(np.asarray(start.data), truth.data) > 0.1
