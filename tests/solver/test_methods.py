"""Each method that `solve` may choose, against implicit steps, closed forms and other libraries."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import peers
import pytest
import torch
from helpers import arguments, published, relative, smooth

import frfno
from frfno.numerics import filters
from frfno.numerics.spectra import spectra
from frfno.solver import methods
from frfno.solver.panels import method as collocation
from frfno.solver.shortcuts import exact, exponential, krylov
from frfno.studies.harness.cases import own_equation

pytestmark = pytest.mark.filterwarnings("error::frfno.AccuracyWarning")
U0, NU = smooth(17)
FLOW = published("navier_stokes_2d", 64, 2).u0.numpy()
X = np.arange(128) / 128
ROD = peers.allen_cahn()


@pytest.mark.parametrize(
    ("method", "given"),
    [
        (
            exact,
            (
                own_equation(None, 2, 2, horizon=0.1, coupling=[[1, 9], [-9, 1]]),
                np.stack([U0, U0.T]),
                [1, 2],
                0.7,
                0.6,
            ),
        ),
        (krylov, (frfno.equation("diffusion", horizon=3.0), U0, NU**9, 0.4, 0.8)),
        (
            krylov,
            (frfno.equation("diffusion", walls=["fixed", "neumann"]), 1 + U0 + NU, NU**3, 1, 1),
        ),
        (
            exponential,
            (frfno.equation("allen_cahn", horizon=0.5, walls="fixed"), U0 + 0.2, 0.01, 1, 0.9),
        ),
        (exponential, (frfno.equation("coupled"), np.stack([U0, U0.T]), 0.3, 1, 0.7)),
        (exponential, (frfno.equation("navier_stokes_2d"), FLOW, 0.02, 1, [1.0, 0.8])),
        (collocation, ROD),
        (
            collocation,
            (
                frfno.equation("fisher_kpp", ndim=1, walls="neumann", horizon=0.1),
                0.5 + 0.3 * np.cos(np.linspace(0, np.pi, 40)),
                0.1,
                0.6,
                0.5,
            ),
        ),
    ],
    ids=lambda value: getattr(value, "__name__", "").rpartition(".")[2],
)
def test_a_shortcut_is_taken_and_agrees_with_implicit_steps(monkeypatch, method, given):
    times = [given[0].horizon * share for share in (0.01, 0.37, 1)]
    with monkeypatch.context() as patch:
        patch.delattr(methods.refinement, "refine")
        for other in set(methods._SHORTCUTS) - {method}:
            patch.setattr(other, "solve", lambda *_, **__: None)
        u = frfno.solve(*given, tol=1e-4, snapshots=times)
    assert (u == frfno.solve(*given, tol=1e-4, snapshots=times)).all()
    monkeypatch.setattr(methods, "_SHORTCUTS", ())
    assert max(map(relative, u, frfno.solve(*given, tol=1e-6, snapshots=times))) < 1e-4


@pytest.mark.parametrize(
    ("name", "nodes"),
    [("burgers_periodic", 64), ("navier_stokes_2d", 160), ("navier_stokes_3d", 32)],
)
def test_the_stencils_converge_to_the_spectral_term(name, nodes):
    def apart(nodes):
        p = published(name, nodes, 1, *["equation.lengths=[1,2]"] * ("2d" in name))
        basis = spectra(p.grid, p.u0.dtype, p.u0.device)
        found = basis.inverse(p.spectral_term()(basis.transform(p.u0)))
        return relative(found, p.equation.nonlinear(p.u0, p.grid))

    assert np.log2(apart(nodes) / apart(2 * nodes)) > 2  # WENO loses order at extrema


def test_a_subclass_that_changes_the_term_does_not_inherit_its_spectral_form():
    parent = type(frfno.equation("navier_stokes_2d"))
    still = type("Still", (parent,), {"nonlinear": lambda self, u, grid: 0 * u})()
    assert (
        relative(frfno.solve(still, FLOW, 0.01, 1, 1), frfno.propagate(still, FLOW, 0.01, 1, 1))
        < 1e-6
    )


@pytest.mark.parametrize("alpha", [1.0, 0.9])
def test_a_front_that_forms_in_a_smooth_flow_gets_the_stencils(alpha):
    given = (
        frfno.equation("burgers_periodic", ndim=1, beta=1.0, horizon=0.4),
        np.sin(2 * np.pi * X),
        1e-5,
        alpha,
        1,
    )
    u = frfno.solve(*given)
    assert np.abs(u).max() < 1 and relative(u, frfno.solve(*given, steps=2000)) < 2e-3


@pytest.mark.parametrize("alpha", [1.0, 0.7])
def test_a_resolved_flow_is_spectrally_accurate(alpha):
    def solved(stride):
        equation = frfno.equation("burgers_periodic", ndim=1, beta=1.0, horizon=0.05)
        return frfno.solve(equation, np.sin(2 * np.pi * X[::stride]), 0.1, alpha, 1, tol=1e-8)

    assert relative(solved(4), solved(1)[::4]) < 1e-6


def test_against_exponax():
    pytest.importorskip("exponax")
    u = frfno.solve(frfno.equation("navier_stokes_2d", horizon=2.0), FLOW, 1e-3, 1, 1, tol=1e-5)
    assert relative(u, peers.exponax_flow(64, 1e-3, 2.0, 128)(FLOW.astype("f4"))) < 2e-5


def test_against_pycaputo():
    pytest.importorskip("pycaputo")
    assert relative(frfno.solve(*ROD, tol=1e-6), peers.pycaputo_reaction(128)()) < 1e-5


@pytest.mark.parametrize(
    ("shape", "kinds", "form"),
    [
        ((30,), ("neumann",), filters.SmallFilter),
        ((33, 20), ("periodic", "fixed"), filters.SmallFilter),
        ((129, 70), ("dirichlet", "neumann"), filters.FoldedFilter),
        ((80, 9), ("fixed", "dirichlet"), filters.FoldedFilter),
    ],
)
def test_fast_filters_are_the_plain_one(shape, kinds, form):
    grid = frfno.Grid(shape, (1.0,) * len(shape), kinds=kinds)
    u = grid.interior(torch.randn(2, 2, *shape, dtype=torch.float64))
    multiplier, fast = (
        grid.symbol_power(u.new_tensor([0.3, 0.8])),
        filters.filter_for(replace(grid, fused=True), u),
    )
    assert type(fast) is form
    assert relative(fast(u, fast.arranged(multiplier)), filters.Filter(grid)(u, multiplier)) < 1e-13


@pytest.mark.parametrize("options", [{}, {"scheme": "paper", "steps": 100}])
def test_threads_change_nothing(options):
    given, before = ("burgers", *arguments(published("burgers", 65, 20))), torch.get_num_threads()
    expected = frfno.solve(*given, **options)
    torch.set_num_threads(2)
    try:
        u = frfno.solve(*given, **options)
        assert relative(u, expected) < 1e-11 and torch.get_num_threads() == 2
        assert not u.is_inference()
    finally:
        torch.set_num_threads(before)


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = "from frfno.solver.implicit.splitting import shifts;"
    script += "print(round(shifts(1.0, 4.0, 0.0, 1e12)[0], 3))"
    nowhere = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": "file/cache",
    }
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | nowhere)
        == b"2.0\n"
    )


@pytest.mark.parametrize("alpha", [1.0, 0.5])
def test_a_users_term_may_use_autograd(alpha):
    def from_energy(u, grid):
        with torch.enable_grad():
            v = u.detach().requires_grad_()
            return -torch.autograd.grad(((v * v - 1) ** 2).sum(), v)[0]

    u = frfno.solve(own_equation(from_energy, 2, horizon=0.02), U0, NU, alpha, 0.8)
    assert relative(u, frfno.solve("allen_cahn", U0, NU, alpha, 0.8)) < 1e-9


def test_polynomials_that_both_miss_an_early_transient_do_not_pass_for_converged():
    u0, times = np.pad(np.random.default_rng(0).random(31), 1), [1e-9, 1.0]
    given = own_equation(lambda u, _: 0 * u, horizon=1.0), u0, 1e6, 0.8, 1.0
    u = frfno.solve(*given, snapshots=times)
    assert relative(u[0], frfno.propagate(*given, time=times[0])) < 1e-3
