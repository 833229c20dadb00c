"""Fick's law and zeros of ν, against dense matrices that are written out here."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import metrics, relative
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse import diags

import frfno
from frfno.cli.main import main
from frfno.numerics import sparse_solvers
from frfno.studies.harness.known_solutions import dense_laplacian

pytestmark = pytest.mark.filterwarnings("error::frfno.AccuracyWarning")
RANDOM = np.random.default_rng(0)


def flux(name="diffusion", **given):
    return frfno.equation(name, operator="flux", **given)


def cells(shape, walls):
    weights = np.ones(shape)
    for axis in range(len(shape) * (walls != "periodic")):
        np.moveaxis(weights, axis, 0)[[0, -1]] /= 2
    return weights


def fick(nu, walls):
    """-div(nu grad) on the unit box, face by face. Rows of walls that hold u are zero."""
    index, ring, volumes = (
        np.arange(nu.size).reshape(nu.shape),
        walls == "periodic",
        cells(nu.shape, walls),
    )
    matrix = np.zeros((nu.size, nu.size))
    for node, axis in itertools.product(np.ndindex(nu.shape), range(nu.ndim)):
        n = nu.shape[axis]
        other = (*node[:axis], (node[axis] + 1) % n, *node[axis + 1 :])
        if (ring or other[axis]) and nu[node] * nu[other] > 0:
            area = volumes[node] * (2 if not ring and node[axis] == 0 else 1)
            c = 2 / (1 / nu[node] + 1 / nu[other]) * (n - (not ring)) ** 2 * area
            ends = [index[node], index[other]]
            matrix[np.ix_(ends, ends)] += c * np.array([[1, -1], [-1, 1]])
    free = (volumes == 1) | (walls in ("neumann", "periodic"))
    return matrix * (free / volumes).reshape(-1, 1)


def truth(u0, nu, walls, alpha, s, time):
    root = np.sqrt(cells(u0.shape, walls)).ravel()
    free = (root == 1) | (walls in ("neumann", "periodic"))
    plain, own = (fick(c, walls) for c in (np.ones_like(nu), nu))
    rates, modes = np.linalg.eigh((root[:, None] * plain / root)[np.ix_(free, free)])
    power = modes * np.where(rates > 1e-8, np.abs(rates) + 1e-300, 1) ** (s - 1) @ modes.T
    matrix = own[np.ix_(free, free)] @ (power * root[free] / root[free, None])
    rates, modes = np.linalg.eig(matrix)
    decay, u = mittag_leffler(-(rates + 0j) * time**alpha, alpha, 1.0), u0.ravel().copy()
    u[free] = (modes @ (decay * np.linalg.solve(modes, u[free]))).real
    return u.reshape(u0.shape)


@pytest.mark.parametrize("forcing", [None, 0.0], ids=["shortcut", "steps"])
@pytest.mark.parametrize(
    ("shape", "walls", "contrast", "alpha", "s"),
    [
        ((33,), "neumann", 1e6, 0.6, 1.0),
        ((32,), "periodic", 3, 1.0, 0.6),
        ((33,), "dirichlet", 1e4, 0.8, 0.4),
        ((13, 10), "neumann", 1e6, 0.7, 0.6),
        ((13, 10), "dirichlet", 3, 0.5, 1.0),
        ((12, 9), "periodic", 1, 0.9, 0.7),
        ((7, 6, 8), "neumann", 1e6, 0.8, 1.0),
    ],
)
def test_it_is_the_finite_volume_operator_and_conserves_mass(
    shape, walls, contrast, alpha, s, forcing, monkeypatch
):
    monkeypatch.setitem(sparse_solvers._MOST_NODES, 3, 100)  # multigrid
    random, volumes = np.random.default_rng(1), cells(shape, walls)
    nu, u0 = contrast ** -random.random(shape), 1.0 * (random.random(shape) > 0.7)
    u0 *= (volumes == 1) | (walls != "dirichlet")
    equation = flux(ndim=len(shape), walls=walls, horizon=0.05)
    u = frfno.solve(equation, u0, nu, alpha, s, forcing=forcing)
    assert relative(u, truth(u0, nu, walls, alpha, s, 0.05)) < 1e-3
    assert walls == "dirichlet" or abs((u * volumes).sum() / (u0 * volumes).sum() - 1) < 1e-11
    assert s < 1 or forcing is not None or u.min() >= 0


def test_the_order_is_two_and_a_fine_truth_is_met():
    def solved(n):
        x = np.linspace(0, 1, n)
        nu, u0 = 1.01 + np.tanh(10 * x - 5), np.sin(np.pi * x) ** 2
        return frfno.solve(flux(ndim=1, horizon=0.1), u0, nu, 0.7, 1, tol=1e-7)[:: n // 32]

    coarse, middle, fine, finest = map(solved, (65, 129, 257, 2049))
    assert math.log2(relative(coarse, middle) / relative(middle, fine)) == pytest.approx(2, abs=0.1)
    assert relative(fine, finest) < 1e-3


def test_a_slow_layer_between_held_walls():
    x = np.linspace(0, 1, 65)
    nu, u0 = np.where(abs(x - 0.5) < 0.1, 0.01, 1.0), 1.0 * (x == 0)
    rod, right = flux(ndim=1, walls="fixed", horizon=10.0), expm(-10 * fick(nu, "fixed")) @ u0
    assert relative(frfno.solve(rod, u0, nu, 1, 1), right) < 1e-3 and right[39] < 0.03
    assert relative(frfno.solve(rod, u0, nu, 1, 0.9999), right) < 2e-3


@pytest.mark.parametrize(
    ("scheme", "steps", "error"), [("accurate", 200, 1e-3), ("paper", 800, 5e-3)]
)
def test_uniform_steps_take_it_too(scheme, steps, error):
    x = np.linspace(0, 1, 33)
    given = np.cos(np.pi * x) + 1, np.where(x > 0.4, 1, 0.3), 0.8, 0.7
    u = frfno.solve(flux(ndim=1, walls="neumann", horizon=0.2), *given, scheme=scheme, steps=steps)
    assert relative(u, truth(*given[:2], "neumann", 0.8, 0.7, 0.2)) < error


@pytest.mark.parametrize("low", [0, 1e-12, 1e-6, 3e-5])
@pytest.mark.parametrize("s", [0.5, 1.0])
def test_an_inert_zone(low, s):
    x = np.linspace(0, 1, 129)
    nu, u0 = np.where(x > 0.45, 1.0, low), np.sin(np.pi * x)
    right = expm(-0.01 * nu[1:-1, None] * dense_laplacian((129,), s)) @ u0[1:-1]
    u = frfno.solve(frfno.equation("diffusion", ndim=1, horizon=0.01), u0, nu, 1, s)
    assert relative(u[1:-1], right) < 1e-3


@pytest.mark.parametrize("operator", ["spectral", "flux"])
@pytest.mark.parametrize("options", [{}, {"steps": 400}])
def test_nu_may_be_zero_everywhere_or_for_one_component(operator, options):
    x = np.arange(16) / 16
    u0 = 0.5 + 0.3 * np.sin(2 * np.pi * x)
    growth = frfno.equation("fisher_kpp", ndim=1, walls="periodic", horizon=0.3, operator=operator)
    logistic = 1 / (1 + (1 / u0 - 1) * math.exp(-1.8))
    assert relative(frfno.solve(growth, u0, 0, 1, 0.7, forcing=0.0, **options), logistic) < 1e-3
    pair = frfno.equation("gray_scott", ndim=1, horizon=20.0, operator=operator)
    u, near = (frfno.solve(pair, [u0, u0 / 2], [[1e-3, nu]], 0.8, 1, **options) for nu in (0, 1e-9))
    assert relative(u, near) < 1e-3


def test_a_closed_region_keeps_its_mass():
    x = np.linspace(0, 1, 33)
    r = np.hypot(*np.meshgrid(x - 0.5, x - 0.5))
    u0 = np.exp(-(r**2) / 0.005) * (r < 0.3)
    u = frfno.solve(flux(walls="neumann", horizon=20.0), u0, 0.05 * (r < 0.3), 1, 1)
    assert relative(u, (r < 0.3) * u0.sum() / (r < 0.3).sum()) < 1e-3


def front(nodes, horizon, operator):
    x = np.linspace(0, 100, nodes)
    given = {"rho": 1.0, "lengths": [100.0], "walls": "neumann", "operator": operator}
    return frfno.equation("fisher_kpp", ndim=1, horizon=horizon, **given), 1.0 * (x < 10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_front_into_an_unstable_state(dtype):
    equation, u0 = front(201, 30.0, "flux")
    bend = diags([1.0, -2, 1], [-1, 0, 1], (201, 201)).tolil()
    bend[0, 1] = bend[-1, -2] = 2
    bend = bend.tocsr() * 4
    right = solve_ivp(lambda t, u: bend @ u + u * (1 - u), (0, 30), u0, rtol=1e-8, atol=1e-30)
    u = frfno.solve(equation, u0.astype(dtype), 1, 1, 1)
    assert relative(u, right.y[:, -1]) < 1e-3 and u.min() >= 0 and u[-1] < 1e-6


@pytest.mark.parametrize(("nodes", "horizon"), [(201, 24.0), (257, 30.0)])
def test_the_spectral_operator_says_why_it_spoils_that_front(nodes, horizon):
    with pytest.raises(
        (frfno.UnstableError, frfno.AccuracyWarning), match=f"{nodes}.*operator=flux"
    ) as said:
        frfno.solve(*front(nodes, horizon, "spectral"), 1, 1, 1)
    assert "shorter horizon" not in str(said.value)


@pytest.mark.parametrize(
    ("name", "given", "nu"),
    [
        ("burgers", {"operator": "flux", "ndim": 1, "walls": "fixed"}, "layers"),
        ("fisher_kpp", {"operator": "flux", "walls": "neumann"}, "mild"),
        ("coupled", {"operator": "flux", "ndim": 1, "diffusion": [[1, 0.3], [0, 0.5]]}, "layers"),
        ("allen_cahn", {"ndim": 1}, "zeros"),
    ],
)
def test_gradients_agree_with_differences(name, given, nu):
    equation = frfno.equation(name, horizon=0.05, **given)
    grid, random = equation.grid(9), torch.Generator().manual_seed(0)

    def noise(count=equation.components):
        return torch.rand(1, count, *grid.shape, generator=random, dtype=torch.float64)

    medium = {
        "layers": 0.02 + (noise(1) > 0.5),
        "mild": 1 + noise(1),
        "zeros": 1.0 * (noise(1) > 0.3),
    }
    point = [
        grid.embed(grid.interior(noise())),
        medium[nu].double(),
        *torch.tensor([0.7, 0.8]).double(),
    ]
    moves = [grid.embed(grid.interior(noise())), noise(1), 1, 1]
    weights, leaves = noise(), [p.clone().requires_grad_() for p in point]
    (frfno.solve(equation, *leaves, tol=1e-4) * weights).sum().backward()

    def value(i, step):
        moved = [p + step * moves[i] if k == i else p for k, p in enumerate(point)]
        return float((frfno.solve(equation, *moved, tol=1e-6) * weights).sum())

    before = value(0, 0)
    for i, move in enumerate(moves):  # one-sided, as ν may be zero
        slope = (4 * value(i, 2e-3) - value(i, 4e-3) - 3 * before) / 4e-3
        scale = float(leaves[i].grad.norm() * torch.as_tensor(move).double().norm())
        assert abs(float((leaves[i].grad * move).sum()) - slope) < 3e-3 * scale, i


def test_fits_commands_and_training_take_it(train):
    x = np.linspace(0, 1, 33)
    rod, u0, nu = flux(ndim=1, horizon=0.1), np.sin(np.pi * x), np.where(x > 0.5, 1.0, 0.1)
    u = frfno.solve(rod, u0, nu, 0.7, 1, tol=1e-6)
    fit = frfno.identify(rod, u0, 2 * nu, u, unknowns=["alpha", "nu"], s=1.0, alpha=0.8)
    assert fit.alpha == pytest.approx(0.7, 1e-2) and relative(fit.nu, nu) < 2e-2
    np.save("u0.npy", u0), np.save("nu.npy", nu)
    keys = "equation=diffusion", "equation.operator=flux", "equation.ndim=1", "equation.horizon=0.1"
    main(["solve", *keys, "u0=u0.npy", "nu=nu.npy", "alpha=0.7", "s=1", "out=u.npy"])
    assert relative(np.load("u.npy"), u) < 1e-3
    zero = "data.coefficient.ranges=[[0,1]]"
    for i, more in enumerate([["model=frfno"], ["model=two_level", "labels=accurate", zero]]):
        run = train(*keys, *more, "evaluation.grids=1", name=str(i))
        assert frfno.load(run).equation == rod and metrics(run)["rel_l2_percent"]["17"] < 30
    with pytest.raises(ValueError, match="operator='flux'"):
        frfno.load("two_level/diffusion").for_equation(flux())
