import math
import re

import numpy as np
import plain
import pytest
import torch
from helpers import EQUATIONS, SHIPPED, arguments, published, relative, smooth

import frfno
from frfno.equations.arguments import make_problem
from frfno.solver.uniform import integration
from frfno.solver.uniform.schemes import SCHEMES
from frfno.studies.solver_convergence import manufactured_error

U0, NU = smooth(17)


@pytest.mark.parametrize("steps", [1, 50, 400])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 5e-6)])
def test_paper_scheme_is_the_plain_solver(steps, dtype, tolerance):
    p = published("burgers", 17, 3)
    given = p.u0[:, 0], p.nu[:, 0], torch.tensor([0.6, 0.8, 1.0]).double(), p.s
    u = frfno.solve("burgers", *(a.to(dtype) for a in given), scheme="paper", steps=steps)
    assert relative(u, plain.solve(*given, steps)) < tolerance


@pytest.mark.parametrize(
    ("beta", "intervals", "steps", "in_time", "expected"),
    [
        (0, 32, 256, True, 1.575e-5),
        (0, 32, 512, True, 6.625e-6),
        (3, 16, 200, False, 1.296e-2),
        (3, 32, 200, False, 6.792e-3),
        (0, 16, 200, False, 9.502e-4),
        (0, 32, 200, False, 2.376e-4),
    ],
)
def test_published_manufactured_errors(beta, intervals, steps, in_time, expected):
    error = manufactured_error("paper", 0.75, beta, intervals, steps, in_time=in_time)
    assert error == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("alpha", [0.55, 0.8, 1.0])
def test_accurate_order_in_time_on_a_real_solution(alpha):
    """It starts like t^α, which holds the L1 scheme to first order."""
    u = [frfno.solve("burgers", U0, NU, alpha, 0.7, steps=n) for n in (32, 64, 128)]
    assert math.log2(relative(u[0], u[1]) / relative(u[1], u[2])) > 1.3
    linear = frfno.equation("burgers", beta=0.0), U0, 1.0, alpha, 0.7
    errors = [relative(frfno.solve(*linear, steps=n), frfno.propagate(*linear)) for n in (32, 64)]
    assert math.log2(errors[0] / errors[1]) > 1.9


def test_accurate_order_in_space():
    errors = [manufactured_error("accurate", 0.75, 3, n, 1024, in_time=False) for n in (8, 16)]
    assert math.log2(errors[0] / errors[1]) > 3


def test_a_shock_is_clean_and_moves_at_the_rankine_hugoniot_speed():
    x = np.arange(256) / 256
    u0 = np.tile(np.where((x > 0.1) & (x < 0.4), 1.0, 0.2)[:, None], (1, 4))
    inviscid = frfno.equation("burgers_periodic", beta=1.0, horizon=0.25)
    u = frfno.solve(inviscid, u0, 1e-8, 1.0, 0.5, steps=300)[:, 0]
    assert u.min() > 0.19 and u.max() < 1.01
    assert x[u > 0.6].max() == pytest.approx(0.4 + 0.6 * 0.25, abs=1 / 256)
    assert u.mean() == pytest.approx(u0.mean(), abs=1e-9)


@pytest.mark.parametrize("name", SHIPPED)
def test_linear_limit_is_the_propagator(name):
    p = published(name, 8, 1)
    faint = p.equation, 1e-9 * p.u0, 0.3, 0.8, 0.6  # advection vanishes with the amplitude
    if hasattr(p.equation, "rho"):
        faint = frfno.equation(name, rho=0.0), *faint[1:]
    assert relative(frfno.solve(*faint, steps=600), frfno.propagate(*faint)) < 1e-5
    discrete = frfno.solve(*faint, scheme="paper", steps=40)
    assert relative(discrete, frfno.propagate(*faint, steps=40)) < 1e-6


def test_a_linear_problem_with_uniform_nu_is_answered_exactly():
    given = "diffusion", U0, 0.7, 0.6, 0.9
    assert relative(frfno.solve(*given), frfno.propagate(*given)) < 1e-14


def test_snapshots_are_shorter_solves():
    u = frfno.solve(
        "burgers", U0, NU, 0.7, 0.6, scheme="paper", steps=40, snapshots=[0, 0.006, 0.015]
    )
    shorter = frfno.equation("burgers", horizon=0.006)
    assert relative(u[0], U0) == 0
    assert relative(u[1], frfno.solve(shorter, U0, NU, 0.7, 0.6, scheme="paper", steps=16)) < 1e-13
    assert (
        relative(
            frfno.solve("burgers", U0, NU, 0.7, 0.6, snapshots=5)[1],
            frfno.solve(shorter, U0, NU, 0.7, 0.6),
        )
        < 2e-3
    )
    with pytest.raises(ValueError, match="do not fall on time steps"):
        frfno.solve("burgers", U0, NU, 0.7, 0.6, steps=7, snapshots=5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_instability_names_the_sample_and_steps_that_work(scheme):
    u0, nu = smooth(65)
    given = "burgers", np.stack([u0, 2 * u0]), nu, [0.95, 0.55], [0.7, 0.3]
    with pytest.raises(frfno.UnstableError, match=r"sample 1 .*try steps=") as caught:
        frfno.solve(*given, scheme=scheme, steps=24)
    steps = int(re.search(r"steps=(\d+)", str(caught.value))[1])
    assert np.abs(frfno.solve(*given, scheme=scheme, steps=steps)).max() < 2 * np.abs(u0).max()


def test_only_the_unstable_sample_is_retried():
    u0, nu = smooth(33)
    problem, _ = make_problem(
        frfno.equation("burgers"), np.stack([u0, 2 * u0]), nu, [0.95, 0.55], 0.35
    )
    solution = integration.integrate(problem, SCHEMES["accurate"], 8)
    assert solution.steps[0] == 8 < solution.steps[1]
    assert relative(solution.u[0], frfno.solve("burgers", *arguments(problem), steps=600)) < 5e-3


def test_a_smaller_chunk_follows_an_out_of_memory_error(monkeypatch):
    p = published("burgers", 9, 8)
    expected, stepper = frfno.solve("burgers", *arguments(p), steps=16), integration.Stepper

    def cramped(problem, *rest):
        if len(problem) > 2:
            raise torch.OutOfMemoryError
        return stepper(problem, *rest)

    monkeypatch.setattr(integration, "Stepper", cramped)
    assert relative(frfno.solve("burgers", *arguments(p), steps=16), expected) < 1e-13


@pytest.mark.parametrize("function", [frfno.solve, frfno.propagate])
def test_reduced_precision_settings_do_not_reach_the_numerics(function):
    given = "burgers", *(torch.tensor(a, dtype=torch.float32) for a in smooth(65)), 0.8, 0.6
    expected = function(*given)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert torch.equal(function(*given), expected)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(("scheme", "steps"), [("paper", None), ("accurate", 64)])
def test_uniform_steps_warn_at_high_contrast_with_their_true_error(scheme, steps):
    given = frfno.equation("diffusion", horizon=0.1), U0, np.where(NU > 1, 1e3, 1.0), 0.9, 1.0
    with pytest.warns(frfno.AccuracyWarning, match="far from converged.*without steps"):
        u, info = frfno.solve(*given, scheme=scheme, steps=steps, full_output=True)
    assert info.error[0] == pytest.approx(relative(u, frfno.solve(*given)), rel=0.1)
    with pytest.warns(frfno.AccuracyWarning):
        frfno.solve(*given, scheme=scheme, steps=steps)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_papers_protocols_give_no_warning(name):
    p = published(name, 12 if "3d" in name else 17, 4 if "3d" in name else 48)
    assert frfno.solve(name, *arguments(p), scheme="paper").isfinite().all()


def test_an_early_time_is_not_rounded_to_the_start():
    with pytest.raises(ValueError, match="do not fall on time steps"):
        frfno.solve("burgers", U0, NU, 0.3, 0.6, steps=10, snapshots=[1e-9, 0.015])
