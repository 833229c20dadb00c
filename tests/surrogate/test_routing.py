"""`frfno.load` for any equation, and the model that starts from two grids."""

import numpy as np
import pytest
import torch
from helpers import arguments, metrics, published, relative, smooth

import frfno
from frfno.cli.main import main

U0, NU = smooth(65)
pytestmark = pytest.mark.filterwarnings("error::frfno.ExtrapolationWarning")


@pytest.mark.parametrize(
    "equation",
    [
        frfno.equation("formula", terms="-3*u*dx(u) + u", horizon=0.02),
        frfno.equation("burgers", walls="neumann"),
        frfno.equation("allen_cahn", operator="flux"),
    ],
    ids=["formula", "walls", "flux"],
)
def test_an_equation_without_weights_is_answered_by_two_grids(equation):
    model = frfno.load(equation)
    u, info = model.predict(U0, NU, 0.8, 0.7, snapshots=2, full_output=True)
    assert list(info.route) == ["two grids from 33"] and info.error[0] < 0.01
    assert relative(u, frfno.solve(equation, U0, NU, 0.8, 0.7, snapshots=2)) < 0.005
    with pytest.raises(ValueError, match="only a pure network"):
        model.on_grid(65)


def test_each_sample_goes_its_own_way():
    usual, x = published("burgers", 129, 1), np.linspace(0, np.pi, 129)
    mode = torch.tensor(np.outer(np.sin(7 * x), np.sin(x)))[None, None]
    given = torch.cat([usual.u0, 3 * mode]), usual.nu[0, 0], 0.8, 0.6
    u, info = frfno.load("burgers").predict(*given, full_output=True)
    assert info.route[0] == "network" and info.route[1].startswith("two grids")
    assert info.error.mask.tolist() == [True, False]
    assert max(map(relative, u, frfno.solve("burgers", *given, check_grid=False))) < 0.015
    alone = frfno.load("two_level/burgers").predict(usual.u0, *given[1:])
    assert relative(u[:1], alone) < 1e-6


def test_outside_acts_on_the_measured_error():
    model, given = frfno.load("burgers"), (6 * U0, NU, 0.8, 0.3)
    with pytest.warns(frfno.ExtrapolationWarning, match="error of two grids"):
        model.predict(*given)
    with pytest.raises(ValueError, match="outside='solve'"):
        model.predict(*given, outside="raise")
    u, info = model.predict(*given, outside="solve", full_output=True)
    assert info.route[0] == "solver"
    assert relative(u, frfno.solve("burgers", *given, check_grid=False)) < 1e-3


def test_first_and_second_derivatives_of_a_sample_that_two_grids_answer():
    model = frfno.load("burgers")

    def loss(size):
        u, info = model.predict(size * torch.tensor(U0), NU, 0.52, 0.95, full_output=True)
        assert info.route[0] != "network"
        return u.square().sum()

    size = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    low, middle, high = (float(loss(v)) for v in (0.9, 1.0, 1.1))
    assert float(torch.autograd.grad(loss(size), size)[0]) == pytest.approx(
        (high - low) / 0.2, rel=0.01
    )
    second = float(torch.autograd.functional.hessian(loss, size))
    assert second == pytest.approx((high - 2 * middle + low) / 0.01, rel=0.05)


def test_the_command_serves_an_equation_without_weights(capsys):
    fields = "u0=[1-0.5*exp(-50*(x-.5)**2),0.2*exp(-50*(y-.5)**2)]", "nodes=64", "nu=2e-4"
    main(["predict", "equation=gray_scott", *fields, "alpha=0.9", "s=1", "out=u.npy"])
    assert "two grids from 32" in capsys.readouterr().out and np.load("u.npy").shape == (2, 64, 64)


def test_the_model_starts_from_two_grids_and_keeps_its_base_fields(train, monkeypatch):
    settings = (
        "model=two_grid",
        "labels=accurate",
        "model.trunk=8",
        "optimizer.lr=1e-9",
        "optimizer.final_lr=1e-10",
    )
    run = train(*settings)
    problem, model = published("burgers", 17, 2), frfno.load(run)
    plain = frfno.solve("burgers", *arguments(problem), coarse=9, tol=1e-2, check_grid=False)
    assert relative(model.answer(problem), plain) < 5e-3

    from frfno.solver import fast

    calls, answer = [], fast.answer
    monkeypatch.setattr(fast, "answer", lambda *a: calls.append(1) or answer(*a))
    again = train(*settings, name="again")
    count = len(calls)
    train(*settings, "trainer.max_steps=30", name="longer")
    assert (
        len(calls) == 2 * count
        and metrics(again)["rel_l2_percent"] == metrics(run)["rel_l2_percent"]
    )


@pytest.mark.parametrize("waves", [12, 20])
def test_short_waves_that_leave_long_ones_behind_go_to_a_finer_grid(waves):
    x = np.linspace(0, 1, 129)
    wave = 2 * np.outer(np.sin(waves * np.pi * x), np.sin(waves * np.pi * x))
    given = wave, np.exp(np.outer(np.cos(9 * x), np.sin(7 * x))), 1.0, 0.76
    equation = frfno.equation("burgers", horizon=0.05)
    u, info = frfno.load(equation).predict(*given, outside="solve", full_output=True)
    assert info.route != "two grids from 33"
    assert relative(u, frfno.solve(equation, *given, check_grid=False)) < 0.02
    with pytest.warns(frfno.ResolutionWarning, match="double coarse"):
        frfno.solve(equation, *given, coarse=33)


def test_noise_that_lingers_where_nu_is_low_is_warned_of():
    u0, x = smooth(129)[0], np.linspace(0, 1, 129)
    noise = np.pad(np.random.default_rng(0).standard_normal((127, 127)), 1)
    given = u0 + 0.3 * u0.std() * noise, np.where(x[:, None] + 0 * x < 0.5, 0.01, 3), 0.95, 0.4
    with pytest.warns(frfno.ExtrapolationWarning, match="two grids"):
        u, info = frfno.load("diffusion").predict(*given, full_output=True)
    truth = frfno.solve("diffusion", *given, check_grid=False)
    assert 0.5 < info.error / relative(u, truth) < 2
