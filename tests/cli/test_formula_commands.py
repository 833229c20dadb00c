"""Formulas and walls on the command line, quoted for the shell alone."""

import json

import numpy as np
import pytest
from helpers import metrics, relative

import frfno
from frfno.cli import compose
from frfno.cli.main import main

WALLS = {"x-": {"value": "max(t, 0.1)"}, "x+": {"robin": [1, 2, 0.5]}}
BY_END = "equation.walls.x-.value=max(t, 0.1)", "equation.walls.x+={robin: [1, 2, 0.5]}"
FORMULA = "equation=formula", "equation.ndim=1", "equation.terms=-k*dx(u) + where(x < 0.5, u, 0)"
FORMULA += ("equation.parameters.k=2",)


def test_solve_needs_no_file():
    fields = "u0=cos(x)", "nu=1 + x**2", "forcing=t*x", "nodes=33", "origin=[-1]"
    main(["solve", *FORMULA, *BY_END, *fields, "alpha=0.8", "s=0.7", "out=u.npz"])
    equation = frfno.equation(
        "formula", ndim=1, terms="-2*dx(u) + where(x < 0.5, u, 0)", walls=WALLS, origin=[-1]
    )
    truth = frfno.solve(equation, "cos(x)", "1 + x**2", 0.8, 0.7, forcing="t*x", nodes=33)
    assert relative(np.load("u.npz")["u"], truth) < 1e-6


def test_an_ode_is_solved_and_fitted(tmp_path):
    ode = "equation=formula", "equation.ndim=0", "equation.terms=-k*u", "u0=2"
    main(["solve", *ode, "equation.parameters.k=1.5", "alpha=0.7", "snapshots=8", "out=u.npy"])
    rows = [f"{(i + 1) / 8},{u}" for i, u in enumerate(np.load("u.npy"))]
    (tmp_path / "seen.csv").write_text("\n".join(["t,value", *rows]))
    main(
        [
            "identify",
            *ode,
            "equation.parameters.k=1",
            "observed=seen.csv",
            "unknowns=alpha,k",
            "out=fit.json",
        ]
    )
    found = json.loads((tmp_path / "fit.json").read_text())["values"]
    assert found == pytest.approx({"alpha": 0.7, "k": 1.5}, rel=1e-3)


@pytest.mark.parametrize(
    "terms", ["u*(1 - u)", "max(u, 0) - u**2", "-u", "where(u >= 0, 1e-3, -u)", "0"]
)
def test_a_formula_passes_through_hydra_unchanged(terms):
    assert (
        str(compose.fresh(["equation=formula", f"equation.terms={terms}"])["equation"]["terms"])
        == terms
    )


def test_a_run_stores_its_formula_and_walls(train):
    folder = train(*FORMULA, *BY_END, "model=frfno")
    main(["train", f"resume={folder}", "trainer.max_steps=12"])
    tuned = train(f"checkpoint={folder}", name="tuned")
    for model in frfno.load(folder), frfno.load(tuned):
        assert model.equation.parameters == {"k": 2}
        assert model.equation.walls == frfno.equation("diffusion", ndim=1, walls=WALLS).walls
        assert model.predict(np.zeros(33), 1.0, 0.8, 0.7)[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    "settings",
    [
        ("equation.terms=-u*dx(u) + u*(1 - u)",),
        ("equation.ndim=1", "equation.terms={a: -a*b, b: a*b + 0.01*lap(a)}", "model=two_level"),
        ("equation.ndim=0", "equation.terms.u=-v", "equation.terms.v=sin(u)"),
    ],
)
def test_what_can_be_solved_trains(train, settings):
    folder = train("equation=formula", *settings)
    assert metrics(folder)["equation"]["terms"] == frfno.load(folder).equation.terms


def test_models_take_formulas_and_the_numbers_of_an_ode(train):
    main(
        [
            "predict",
            "checkpoint=diffusion",
            "u0=sin(pi*x)*sin(pi*y)",
            "nodes=33",
            "nu=1 + x/9",
            "alpha=0.8",
            "s=0.7",
            "out=u.npy",
        ]
    )
    truth = frfno.solve("diffusion", "sin(pi*x)*sin(pi*y)", "1 + x/9", 0.8, 0.7, nodes=33)
    assert relative(np.load("u.npy"), truth) < 0.01
    folder = train("equation=formula", "equation.ndim=0", "equation.terms=-u**2")
    main(["predict", f"checkpoint={folder}", "u0=[0.4,0.6]", "alpha=0.8", "out=u.npy"])
    np.testing.assert_array_equal(
        np.load("u.npy"), frfno.load(folder).predict([0.4, 0.6], alpha=0.8)
    )


def test_an_unknown_name_is_pointed_at(refused):
    message = refused("train", "equation=formula", "equation.terms=u*(1 - sinn(u))")
    assert "^" in message
    assert "sin" in message.replace("sinn", "")


def test_a_steady_state_on_a_disc(capsys):
    disc = "equation.operator=integral", "equation.region=(x - 0.5)**2 + (y - 0.5)**2 < 0.16"
    main(["steady", *disc, "nu=1", "s=0.5", "forcing=1", "nodes=33", "out=u.npy", "plot=true"])
    assert np.load("u.npy")[16, 16] == pytest.approx(0.4 * 2 / np.pi, rel=2e-3)
    assert "In space" in capsys.readouterr().out


def test_a_wave_on_a_grid_of_its_choice(capsys):
    rod = "equation=diffusion", "equation.ndim=1", "equation.horizon=0.5", "nu=1", "alpha=2", "s=1"
    main(["solve", *rod, "u0=0", "rate0=pi*sin(pi*x)", "nodes=auto", "out=u.npy"])
    u = np.load("u.npy")
    assert np.abs(u - np.sin(np.linspace(0, np.pi, len(u)))).max() < 1e-3
    assert "Chose nodes" in capsys.readouterr().out
