"""A fit's checks of its grid, of the noise and of the classical model; and its search."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc, erfcx

import frfno
from frfno.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::frfno.FitWarning")
ROD = frfno.equation("diffusion", ndim=1, horizon=1.0)
X, TIMES = np.linspace(0, 1, 65), np.geomspace(0.01, 1, 30)
U0 = np.sin(np.pi * X) * np.exp(-(((X - 0.4) / 0.12) ** 2))
SEEN = {"times": TIMES, "sensors": X[4::8]}


def measured(equation=ROD, alpha=0.7, s=0.8, correlation=0.0, nu=0.1):
    u = frfno.solve(equation, U0, nu, alpha, s, snapshots=TIMES, tol=1e-6)[:, 4::8]
    noise = np.random.default_rng(0).standard_normal(u.shape)
    for i in range(1, len(noise)):
        noise[i] = correlation * noise[i - 1] + (1 - correlation**2) ** 0.5 * noise[i]
    return u + 0.002 * noise


@pytest.mark.parametrize(("alpha", "s", "anomalous"), [(1, 1, False), (0.7, 0.8, True)])
def test_the_classical_model_is_fitted_too(alpha, s, anomalous):
    fit = frfno.identify(
        ROD, U0, 1.0, measured(ROD, alpha, s), unknowns=["alpha", "s", "nu"], **SEEN
    )
    assert fit.anomalous is anomalous and (fit.classical_misfit > 2 * fit.misfit) == anomalous
    assert anomalous or fit.classical["nu"] == pytest.approx(0.1, rel=0.01)


def test_a_missing_term_is_a_pattern_and_no_finding():
    decaying = frfno.equation(ROD, coupling=[[3.0]])
    with pytest.warns(frfno.FitWarning, match="pattern"):
        fit = frfno.identify(
            ROD, U0, 0.1, measured(decaying, 1, 1), unknowns=["s", "nu"], alpha=1, **SEEN
        )
    assert fit.anomalous is None
    fit = frfno.identify(
        ROD, U0, 0.1, measured(decaying, 1, 1), unknowns=["coupling", "nu"], alpha=1, s=1, **SEEN
    )
    assert fit.values["coupling[0, 0]"] == pytest.approx(3.0, rel=0.02)


def test_correlated_noise_and_a_measured_start_widen_the_errors():
    plain = frfno.identify(ROD, U0, 0.1, measured(), **SEEN)
    assert (
        frfno.identify(ROD, U0, 0.1, measured(correlation=0.9), **SEEN).alpha_error
        > 2 * plain.alpha_error
    )
    assert (
        frfno.identify(ROD, U0, 0.1, measured(), u0_noise=0.01, **SEEN).alpha_error
        > 2 * plain.alpha_error
    )
    noisy = U0 + np.pad(0.01 * np.random.default_rng(1).standard_normal(63), 1)
    with pytest.warns(frfno.FitWarning, match="u0 has noise"):
        frfno.identify(ROD, noisy, 0.1, measured(), **SEEN)


def test_a_far_guess_and_bounds():
    fit = frfno.identify(ROD, U0, 1e-8, measured(), unknowns="nu", alpha=0.7, s=0.8, **SEEN)
    assert fit.nu == pytest.approx(0.1, rel=0.01)
    with pytest.warns(frfno.FitWarning, match="edge"):
        fit = frfno.identify(
            ROD, U0, 0.1, measured(), unknowns="alpha", s=0.8, bounds={"alpha": (0.72, 1)}, **SEEN
        )
    assert fit.alpha == pytest.approx(0.72)


def test_means_over_regions():
    dish, bleached = frfno.equation(ROD, walls="neumann"), "1 - exp(-(x - 0.5)**2/0.01)"
    u, x = (
        frfno.solve(dish, bleached, 0.02, 0.8, 1, nodes=1001, snapshots=TIMES),
        np.linspace(0, 1, 1001),
    )
    means = np.stack(
        [
            np.trapezoid(u[:, (own := abs(x - 0.5) < w + 1e-9)], x[own]) / (2 * w)
            for w in (0.1, 0.3)
        ],
        1,
    )
    means += 1e-3 * np.random.default_rng(0).standard_normal(means.shape)
    regions = {"times": TIMES, "sensors": ["abs(x - 0.5) < 0.1", "abs(x - 0.5) < 0.3"]}
    fit = frfno.identify(dish, bleached, 1.0, means, unknowns=["alpha", "nu"], s=1, **regions)
    assert (fit.alpha, fit.nu) == pytest.approx((0.8, 0.02), rel=0.015)


def test_a_steady_state():
    line = frfno.equation(ROD, operator="integral")
    seen = (X * (1 - X)) ** 0.6 / 0.5 / 1.101802 + 1e-3 * np.random.default_rng(0).standard_normal(
        65
    )
    fit = frfno.identify(line, None, 1.0, seen, forcing=1, steady=True, unknowns=["s", "nu"])
    assert (fit.s, fit.nu) == pytest.approx((0.6, 0.5), rel=0.01)


def test_a_column_from_a_table_with_units_and_remarks_on_a_grid_of_its_choice(capsys):
    t, v, d = np.linspace(2.5, 6, 30), 2.5, 0.13
    ahead, behind = ((11 + sign * v * t) / np.sqrt(4 * d * t) for sign in (-1, 1))
    c = (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2  # Ogata and Banks
    c += 0.002 * np.random.default_rng(0).standard_normal(30)
    rows = "".join(f"{a},11,{b},ok\n" for a, b in zip(t, c, strict=True))
    Path("column.csv").write_text(f"t,x,value,remark\nh,cm,-,\n{rows}")
    column = "equation=advection_dispersion", "equation.ndim=1", "equation.lengths=[20]"
    walls = "equation.walls.x-.value=1", "equation.walls.x+=neumann"
    guesses = "u0=0", "nu=1", "alpha=1", "s=1", "unknowns=nu,velocity"
    main(["identify", *column, *walls, *guesses, "observed=column.csv"])
    words = capsys.readouterr().out.split()
    found = [float(words[words.index(name) + 2]) for name in ("nu", "velocity")]
    assert found == pytest.approx([d, v], rel=0.02)
