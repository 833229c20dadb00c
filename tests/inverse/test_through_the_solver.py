import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import relative, smooth
from scipy.interpolate import CubicSpline

import frfno
from frfno.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::frfno.FitWarning")
LINE = frfno.equation("diffusion", ndim=1, horizon=1.0)
X, TIMES, SENSORS = np.linspace(0, 1, 33), np.geomspace(0.01, 1, 10), np.linspace(0.07, 0.9, 8)
BUMP = np.sin(np.pi * X) * np.exp(-(((X - 0.4) / 0.2) ** 2))
NUMBERS = {"unknowns": ("alpha", "s", "nu"), "times": TIMES, "sensors": SENSORS}


def measured(equation=LINE, u0=BUMP, nu=0.1, noise=0.002, seed=0, **options):
    u = frfno.solve(equation, u0, nu, 0.7, 0.8, snapshots=TIMES, tol=1e-6, **options)
    values = CubicSpline(X, u, -1)(SENSORS)
    return values + noise * np.random.default_rng(seed).standard_normal(values.shape)


def test_the_standard_errors_are_those_of_the_scatter():
    fits = [frfno.identify(LINE, BUMP, 1.0, measured(seed=i), **NUMBERS) for i in range(12)]
    for name, true in {"alpha": 0.7, "s": 0.8, "nu": 0.1}.items():
        scores = [(fit.values[name] - true) / fit.errors[name] for fit in fits]
        assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert fits[0].noise == pytest.approx(0.002, rel=0.2) and fits[0].correlations[1, 2] < -0.8


def test_a_parameter_under_a_forcing_from_two_experiments_with_gaps():
    equation, u0 = (
        frfno.equation("fisher_kpp", ndim=1, horizon=1.0, rho=2.0),
        np.stack([BUMP, BUMP[::-1] / 2]),
    )
    forcing = u0[::-1] / 3
    observed = measured(equation, u0, forcing=forcing)
    observed[::3, 0, ::2] = np.nan
    given = NUMBERS | {"unknowns": "rho,nu", "alpha": 0.7, "s": 0.8, "forcing": forcing}
    fit = frfno.identify(frfno.equation(equation, rho=1.0), u0, 0.3, observed, **given)
    assert fit.values == pytest.approx({"nu": 0.1, "rho": 2}, rel=0.02) and fit.alpha_error == 0


def test_one_time_and_one_mode_cannot_tell_alpha_from_nu():
    u0 = np.sin(np.pi * X)
    observed = frfno.solve(LINE, u0, 0.1, 0.7, 0.8) + 1e-3 * np.random.default_rng(
        0
    ).standard_normal(33)
    with pytest.warns(frfno.FitWarning, match="cannot tell alpha and nu apart"):
        fit = frfno.identify(LINE, u0, 0.3, observed, unknowns=["alpha", "nu"], s=0.8)
    assert fit.undetermined == ("alpha", "nu") and fit.alpha_error == np.inf


def test_a_misfit_far_above_the_noise_is_reported():
    with pytest.warns(frfno.FitWarning, match="times the stated noise"):
        assert (
            frfno.identify(
                LINE, BUMP, 0.1, measured(nu=0.05 + 0.2 * X), noise=0.002, **NUMBERS
            ).excess
            > 2
        )
    assert frfno.identify(LINE, BUMP, 0.1, measured(), noise=0.002, **NUMBERS).excess < 1.2


@pytest.mark.draws
@pytest.mark.parametrize("unknown", ["nu_field", "u0"])
def test_a_field_is_recovered(unknown):
    nu, u0 = 0.1 * np.exp(0.5 * np.sin(4 * X)), np.stack([BUMP, np.sin(2 * np.pi * X)])
    u = frfno.solve(LINE, u0, nu, 0.7, 0.8, snapshots=[0.05, 0.5], tol=1e-6)
    observed = u + 0.002 * np.random.default_rng(0).standard_normal(u.shape)
    start = (u0, 0.3) if unknown == "nu_field" else (0 * u0, nu)
    fit = frfno.identify(
        LINE,
        *start,
        observed,
        times=[0.05, 0.5],
        unknowns=unknown,
        alpha=0.7,
        s=0.8,
        shared=True,
        plot="fit.png",
    )
    assert max(relative(fit.nu, nu), relative(fit.u0, u0)) < 0.03 and Path("fit.png").stat().st_size


def test_polishing_removes_a_models_bias():
    u0, nu = smooth(17)
    observed = frfno.solve("burgers", u0, nu, 0.77, 0.61, tol=1e-6)
    rough, polished = (frfno.identify("burgers", u0, nu, observed, polish=p) for p in (False, True))
    assert (
        abs(polished.alpha - 0.77) + abs(polished.s - 0.61) < 1e-4
        and rough.misfit > 10 * polished.misfit
    )


def test_the_command_reads_a_table(capsys):
    t, x = np.meshgrid(TIMES, SENSORS, indexing="ij")
    table = pd.DataFrame({"t (s)": t.ravel(), "x": x.ravel() + 2, "value": measured().ravel()})
    table.loc[5, "value"] = np.nan
    table.to_csv("sensors.csv")
    np.savetxt("u0.txt", np.c_[X + 2, BUMP])
    main(
        [
            "identify",
            "equation=diffusion",
            "equation.ndim=1",
            "u0=u0.txt",
            "nu=1",
            "observed=sensors.csv",
            "unknowns=alpha,s,nu",
            "out=fit.json",
            "plot=fit.png",
        ]
    )
    assert json.loads(Path("fit.json").read_text())["values"] == pytest.approx(
        {"alpha": 0.7, "s": 0.8, "nu": 0.1}, rel=0.04
    )
    assert "correlation -0.9" in capsys.readouterr().out and Path("fit.png").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"unknowns": "alpha,mu"}, "choose from alpha, s, nu"),
        ({"unknowns": "nu"}, "alpha is not among the unknowns"),
        ({"sensors": SENSORS + 0.5}, "inside the box"),
        ({"times": TIMES[1:]}, "observed has shape"),
        ({"noise": 0}, "noise must be positive"),
        ({"polish": True}, "no effect"),
        ({"plot": "fit.txt"}, ".png"),
    ],
)
def test_bad_requests(change, message):
    with pytest.raises(ValueError, match=message):
        frfno.identify(LINE, BUMP, 0.1, measured(), **NUMBERS | change)
