"""The error in space, grids that choose themselves, and two grids."""

import warnings

import numpy as np
import pytest
import torch
from helpers import relative, smooth

import frfno
from frfno.solver import methods

X = np.linspace(0, 1, 33)
U0, NU = smooth(65)
DISC = "(x - 0.5)**2 + (y - 0.5)**2 < 0.2"


def rod(name="diffusion", **options):
    return frfno.equation(name, ndim=1, **{"horizon": 0.02, **options})


@pytest.mark.parametrize(
    ("cause", "equation", "u0", "nu", "forcing"),
    [
        ("u0 has steps", rod(), "exp(-((x - 0.41)/0.015)**2)", 0.1, None),
        (
            "nu has steps",
            rod(operator="flux", horizon=1.0),
            "sin(pi*x)**8",
            "where(abs(x - 0.31) < 0.02, 0.001, 0.1)",
            None,
        ),
        ("the forcing has steps", rod(), "0", 1.0, "1.0*(abs(x - 0.41) < 0.02)"),
        ("a front", rod("burgers", horizon=0.15), "sin(2*pi*x) + 0.4*sin(pi*x)", 0.005, None),
    ],
    ids=["u0", "nu", "forcing", "front"],
)
def test_a_coarse_grid_is_warned_of_with_its_cause(cause, equation, u0, nu, forcing):
    given, options = (equation, u0, nu, 0.9, 1.0), {"forcing": forcing}
    with pytest.warns(frfno.ResolutionWarning, match=f"{cause}.*nodes=") as said:
        u, info = frfno.solve(*given, nodes=33, full_output=True, **options)
    assert not isinstance(said[0].message, frfno.AccuracyWarning)
    error = relative(u, frfno.solve(*given, nodes=1025, check_grid=False, **options)[::32])
    assert 0.01 < error < 5 * info.grid_error[0]
    with warnings.catch_warnings(action="error"):
        assert (u == frfno.solve(*given, nodes=33, check_grid=False, **options)).all()


def test_a_resolved_field_costs_no_second_solve(monkeypatch):
    calls, integrate = [], methods.integrate
    monkeypatch.setattr(methods, "integrate", lambda *a, **k: calls.append(1) or integrate(*a, **k))
    info = frfno.solve("allen_cahn", U0, NU, 0.8, 0.9, full_output=True)[1]
    assert len(calls) == 1 and info.grid_error[0] < 1e-3


def test_nodes_that_are_chosen_meet_the_tolerance():
    given = rod(operator="flux", horizon=0.01), "exp(-((x - 0.5)/0.03)**2)", "0.1*(1 + x)", 0.8, 1.0
    u, truth = frfno.solve(*given, nodes="auto"), frfno.solve(*given, nodes=8193, tol=1e-5)
    assert len(u) > 65 and relative(u, truth[:: 8192 // (len(u) - 1)]) < 1e-3
    with pytest.raises(ValueError, match="nodes"):
        frfno.solve(rod(), np.sin(np.pi * X), 1.0, 0.8, 1.0, nodes="auto")


def test_a_steady_state_has_the_check_too():
    with pytest.warns(frfno.ResolutionWarning, match="forcing"):
        frfno.steady(rod(), 1.0, 1.0, forcing="1.0*(abs(x - 0.41) < 0.02)", nodes=33)


@pytest.mark.filterwarnings("ignore::frfno.ResolutionWarning")
@pytest.mark.parametrize(
    ("parameters", "alpha", "options"),
    [
        ({}, 0.8, {"snapshots": [0, 0.005, 0.015], "forcing": lambda t: 30 * U0 * np.sin(200 * t)}),
        ({"operator": "flux"}, 0.8, {}),
        ({"operator": "integral", "region": DISC}, 0.8, {}),
        ({"operator": "stable", "skew": 0.5}, 0.8, {}),
        ({"horizon": 0.05}, 1.5, {"rate0": U0}),
        ({"memory": [[1, 0.4]], "tempering": 3.0}, 0.8, {}),
        ({"walls": {"x-": {"value": "sin(50*t)*sin(pi*y)"}, "x+": "neumann"}}, 0.8, {}),
    ],
    ids=["forced", "flux", "disc", "stable", "wave", "memory", "walls"],
)
def test_two_grids_come_near_the_solver_and_know_how_near(parameters, alpha, options):
    given = frfno.equation("burgers", beta=1.0, **parameters), U0, NU, alpha, 0.8
    u, info = frfno.solve(*given, coarse=33, full_output=True, **options)
    error = relative(u, frfno.solve(*given, check_grid=False, **options))
    assert error < 0.015 and error < 3 * info.grid_error[0] + 1e-3


def test_two_grids_are_differentiable():
    def loss(alpha, size):
        u0 = size * torch.tensor(U0[::2, ::2])
        return frfno.solve("burgers", u0, 1.0, alpha, 0.9, coarse=17, tol=1e-6).square().sum()

    given = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.8, 1.0)]
    slopes = (loss(0.801, 1) - loss(0.799, 1)) / 2e-3, (loss(0.8, 1.001) - loss(0.8, 0.999)) / 2e-3
    assert (
        relative(torch.stack(torch.autograd.grad(loss(*given), given)), torch.stack(slopes)) < 2e-3
    )
