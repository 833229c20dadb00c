"""Every kind of wall, against operators that are built here from their eigenfunctions."""

import functools
import math

import numpy as np
import pytest
import torch
from helpers import arguments, metrics, published, relative
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import frfno
from frfno.cli.main import main
from frfno.data.augmentation import transformed
from frfno.data.labels import Labels
from frfno.equations import describe
from frfno.numerics.axes import WALLS
from frfno.numerics.transforms import LARGEST_MATRIX

BOXES = [
    *[(kind,) for kind in WALLS],
    ("periodic", "neumann"),
    ("fixed", "fixed"),
    ("neumann", "fixed"),
    ("dirichlet", "periodic"),
    ("neumann", "periodic", "dirichlet"),
    ("fixed", "neumann", "periodic"),
]
boxes = pytest.mark.parametrize("walls", BOXES, ids="-".join)
pytestmark = pytest.mark.filterwarnings("ignore::frfno.ExtrapolationWarning")


def line(kind, n, length):
    """An axis's coordinates, its unknowns, and on those the eigenvectors and eigenvalues of -∂²."""
    x = np.linspace(0, 1, n, endpoint=kind != "periodic")
    if kind == "periodic":
        k = np.fft.fftfreq(n, 1 / n) * 2 * np.pi
        return x * length, slice(None), np.exp(1j * np.outer(x, k)), (k / length) ** 2
    inside, wave = (slice(None), np.cos) if kind == "neumann" else (slice(1, -1), np.sin)
    k = np.pi * np.arange(n)[inside]
    return x * length, inside, wave(np.outer(x[inside], k)), (k / length) ** 2


def box(walls, s, nodes=None):
    """Coordinates, the unknowns, the dense (-Δ)^s, a harmonic function for the walls, u0 and ν."""
    shape = nodes or {1: (33,), 2: (12, 15), 3: (7, 8, 6)}[len(walls)]
    lengths = (2.0, 1.0, 1.5)[: len(walls)]
    axes, inside, vectors, values = zip(*map(line, walls, shape, lengths), strict=True)
    basis, rates = (
        functools.reduce(np.kron, vectors),
        functools.reduce(np.add.outer, values).ravel(),
    )
    x = np.meshgrid(*axes, indexing="ij")
    held = [c for c, kind in zip(x, walls, strict=True) if kind == "fixed"]
    lift = 0 * x[0] + (0.5 - 0.3 * held[0] if held else 0)
    lift += 0.1 * (held[0] ** 2 - held[1] ** 2) if len(held) > 1 else 0
    u0, random = lift.copy(), np.random.default_rng(0)
    u0[inside] += random.uniform(-0.5, 0.5, u0[inside].shape)
    dense = (basis * rates**s @ np.linalg.inv(basis)).real
    return lengths, inside, dense, lift, u0, np.exp(np.cos(3 * sum(x)))


@boxes
@pytest.mark.parametrize("options", [{}, {"steps": 600}], ids=["tol", "steps"])
def test_variable_nu_against_dense_eigenvectors(walls, options):
    lengths, inside, dense, truth, u0, nu = box(walls, 0.7)
    rates, vectors = np.linalg.eig(nu[inside].reshape(-1, 1) * dense)
    start = np.linalg.solve(vectors, (u0 - truth)[inside].ravel())
    decay = mittag_leffler(-(rates + 0j) * 0.05**0.6, 0.6, 1.0)
    truth[inside] += (vectors @ (decay * start)).real.reshape(u0[inside].shape)
    equation = frfno.equation("diffusion", horizon=0.05, walls=walls, lengths=lengths)
    assert relative(frfno.solve(equation, u0, nu, 0.6, 0.7, **options), truth) < 1e-3


@boxes
def test_a_forced_coupled_reaction_against_scipy(walls):
    lengths, inside, dense, lift, u0, nu = box(walls, 0.8)
    coupling, first = np.array([[2, 1], [-3, 1]]), np.stack([u0, -2 * u0])
    lifts = np.stack([lift[inside].ravel(), -2 * lift[inside].ravel()])

    def truth(nu, rho, f):
        def slope(t, y):
            u = y.reshape(2, -1)
            return (f - nu * ((u - lifts) @ dense.T) - coupling @ u - rho * u**3).ravel()

        u = first.copy()
        end = solve_ivp(slope, (0, 0.1), u[(..., *inside)].ravel(), rtol=1e-8, atol=1e-10).y[:, -1]
        u[(..., *inside)] = end.reshape(2, *u0[inside].shape)
        return u

    members = {"components": 2, "nonlinear": lambda self, u, grid: -3 * u**3}
    own = type("Own", (frfno.Equation,), members)(
        horizon=0.1, walls=walls, lengths=lengths, coupling=coupling
    )
    expected = truth(nu[inside].ravel(), 3, 2.0)
    for options in {}, {"steps": 400}:
        assert (
            relative(frfno.solve(own, first, nu, 1, 0.8, forcing=2.0, **options), expected) < 1e-3
        )
    assert relative(frfno.propagate(own, first, 0.5, 1, 0.8), truth(0.5, 0, 0)) < 1e-6


@boxes
def test_the_papers_scheme_has_order_two_in_space_and_ours_is_exact(walls):
    def error(intervals, **options):
        equation = frfno.equation("diffusion", horizon=0.01, walls=walls)
        grid = equation.grid([intervals + (kind != "periodic") for kind in walls])
        mode = torch.ones(())
        for kind, x in zip(walls, grid.coordinates(), strict=True):
            mode = mode * (torch.cos if kind == "neumann" else torch.sin)(2 * math.pi * x)
        lift = 0.7 * ("fixed" in walls)
        decay = mittag_leffler(-(0.01**0.7) * (4 * math.pi**2 * len(walls)) ** 0.6, 0.7, 1.0).real
        if options:  # the same steps with the exact symbol, so that only space differs
            ring = frfno.equation(equation, walls="periodic")
            wave = math.prod((2 * math.pi * x).sin() for x in ring.grid(8).coordinates())
            decay = float(frfno.propagate(ring, wave, 1.0, 0.7, 0.6, steps=20).max())
        return relative(
            frfno.solve(equation, lift + mode, 1.0, 0.7, 0.6, **options) - lift, decay * mode
        )

    assert error(8) < 1e-6
    coarse, fine = (error(n, scheme="paper", steps=20) for n in (8, 16))
    assert fine < 1e-6 if walls == ("periodic",) else math.log2(coarse / fine) > 1.9


@pytest.mark.parametrize(
    ("kind", "order"), [("dirichlet", 4), ("periodic", 4), ("neumann", 2), ("fixed", 4)]
)
def test_the_measured_order_in_space_with_advection(kind, order):
    def solved(intervals):
        equation = frfno.equation("burgers", horizon=0.02, beta=1.0, ndim=1, walls=kind)
        x = 2 * math.pi * equation.grid(intervals + (kind != "periodic")).coordinates()[0]
        u0 = x.cos() if kind == "neumann" else x.sin()
        return frfno.solve(equation, u0, 0.05, 1.0, 1.0, tol=1e-8)[:: intervals // 16]

    truth = solved(256)
    assert math.log2(relative(solved(32), truth) / relative(solved(64), truth)) > order - 0.1


def test_the_harmonic_function_of_held_walls_has_order_four():
    def error(n):
        equation = frfno.equation("diffusion", horizon=100.0, walls="fixed", lengths=(1, 2))
        x, y = equation.grid(n + 1).coordinates()
        steady = (2 * x).exp() * (2 * y).cos()
        u0 = steady + (math.pi * x).sin() * (math.pi * y).sin()
        return relative(frfno.solve(equation, u0, 1.0, 1.0, 0.5), steady)

    assert math.log2(error(8) / error(16)) > 3.8


@pytest.mark.parametrize("options", [{}, {"steps": 50}, {"scheme": "paper"}])
@pytest.mark.parametrize("shape", [(LARGEST_MATRIX + 5,), (9, 14), (6, 5, 7)])
def test_insulated_walls_conserve_the_mean(shape, options):
    u0 = np.random.default_rng(0).random(shape)
    u = frfno.solve(
        frfno.equation("diffusion", ndim=len(shape), walls="neumann"), u0, 2, 0.6, 0.4, **options
    )
    before, after = (functools.reduce(lambda v, _: np.trapezoid(v), shape, v) for v in (u0, u))
    assert after == pytest.approx(before, rel=1e-13) and relative(u, u0) > 0.05


@pytest.mark.parametrize("kind", WALLS)
@pytest.mark.parametrize("n", [20, LARGEST_MATRIX + 10])
def test_transforms_derivatives_and_resampling_are_exact_for_resolved_fields(kind, n):
    def field(grid):
        x = math.pi * grid.coordinates()[0]
        if kind == "neumann":
            return 1 + x.cos(), -math.pi * x.sin()
        return x.sin() + (kind == "fixed") * (2 - x), math.pi * (x.cos() - (kind == "fixed") * 1)

    grid, other = (frfno.Grid((m,), (2.0,), kinds=(kind,)) for m in (n, 13))
    u, slope = map(grid.interior, field(grid))
    assert relative(grid.inverse(grid.transform(u - grid.lift(u))) + grid.lift(u), u) < 1e-12
    assert relative(grid.derivative(u, 0), slope) < 1e-11
    assert relative(grid.resample(field(grid)[0], other), field(other)[0]) < 1e-12


@boxes
@pytest.mark.parametrize("name", ["burgers", "allen_cahn", "coupled"])
def test_random_fields_and_symmetries_follow_the_walls(name, walls):
    chosen = f"equation.walls=[{','.join(walls)}]", "data.reference_nodes=17"
    problem = published(name, 8, 1, *chosen)

    def solved(p):
        return frfno.solve(p.equation, *arguments(p), steps=24)[:, None]

    labels = Labels(problem, solved(problem))
    assert relative(frfno.solve(problem.equation, *arguments(problem)), labels.u[:, 0]) < 0.02
    for symmetry in problem.equation.symmetries:
        image = transformed(labels, symmetry, [3] * len(symmetry.shift))
        assert relative(solved(image.problem), image.u) < 1e-10


@pytest.mark.parametrize(
    ("model", "name", "walls"),
    [
        ("frfno", "burgers", "[fixed]"),
        ("fno", "allen_cahn", "[periodic,neumann]"),
        ("duhamel", "coupled", "[fixed,periodic]"),
        ("duhamel", "fisher_kpp", "[neumann,periodic,dirichlet]"),
        ("pino", "diffusion", "[fixed,neumann]"),
    ],
)
def test_models_train_and_keep_the_walls(train, model, name, walls):
    labels = "accurate" if model == "duhamel" else "paper"
    settings = f"model={model}", f"equation={name}", f"equation.walls={walls}", f"labels={labels}"
    run = train(*settings, "model.width=4", "resolution.train=9", "resolution.evaluate=[9,17]")
    assert set(metrics(run)["rel_l2_percent"]) == {"9", "17"}
    problem = published(name, 11, 1, f"equation.walls={walls}", "data.reference_nodes=17")
    u = frfno.load(run).predict(*arguments(problem))
    kept = relative(u[:, :, [0, -1]], problem.u0[:, :, [0, -1]]) < 1e-6
    assert kept == walls.startswith("[fixed")


def test_the_command_takes_walls_and_files_without_the_zero_ones():
    equation = frfno.equation("diffusion", walls=["dirichlet", "neumann"])
    u0 = np.pad(np.random.default_rng(0).random((7, 12)), [(1, 1), (0, 0)])
    np.save("u0.npy", u0[1:-1].T)
    keys = (
        "equation=diffusion",
        "equation.walls=[dirichlet,neumann]",
        "interior=true",
        "transpose=true",
    )
    main(["solve", *keys, "u0=u0.npy", "nu=1", "alpha=0.8", "s=0.6", "out=u.npy"])
    assert relative(np.load("u.npy"), frfno.solve(equation, u0, 1, 0.8, 0.6)[1:-1].T) < 1e-12


def test_gray_scott_against_scipy():
    x = np.arange(64) / 64
    bump, rates = (
        np.exp(-(((x - 0.5) / 0.08) ** 2)),
        np.outer([2e-4, 1e-4], (2 * np.pi * np.arange(33)) ** 1.7),
    )
    u0 = np.stack([1 - bump / 2, bump / 4])

    def slope(t, y):
        u, v = y = y.reshape(2, -1)
        reaction = np.stack([0.03 * (1 - u) - u * v * v, u * v * v - 0.085 * v])
        return (reaction - np.fft.irfft(rates * np.fft.rfft(y))).ravel()

    truth = solve_ivp(slope, (0, 300), u0.ravel(), rtol=1e-8, atol=1e-10).y[64:, -1]
    u = frfno.solve(frfno.equation("gray_scott", ndim=1, horizon=300.0), u0, [2e-4, 1e-4], 1, 0.85)
    assert relative(u[1], truth) < 1e-3


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("navier_stokes_2d", {"walls": "dirichlet"}, "no-slip"),
        ("navier_stokes_2d", {"ndim": 3}, "navier_stokes_3d"),
        ("burgers_periodic", {"walls": "fixed"}, "use burgers"),
        ("burgers", {"ndim": 4}, "1, 2 or 3"),
        ("burgers", {"walls": "neuman"}, "Did you mean neumann"),
        ("burgers", {"ndim": 3, "walls": ["fixed", "neumann"]}, "a list of 3"),
    ],
)
def test_meaningless_boxes_are_refused(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        frfno.equation(name, **parameters)


def test_other_refusals_and_what_is_stored(refused, tmp_path):
    with pytest.raises(ValueError, match=r"walls=fixed.*walls=neumann"):
        frfno.solve("diffusion", np.ones((9, 9)), 1, 1, 1)
    assert "use frfno, fno, duhamel" in refused("train", "model=cno", "equation.ndim=1")
    assert not (tmp_path / "data").exists()
    assert not {"ndim", "walls"} & set(
        describe(frfno.equation("burgers", ndim=2, walls=["dirichlet"] * 2))
    )
    other = frfno.equation("burgers", walls=["fixed", "neumann", "periodic"])
    assert frfno.equation(**describe(other)) == other and other.ndim == 3
