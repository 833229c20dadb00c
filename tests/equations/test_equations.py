import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import EQUATIONS, arguments, published, relative
from pymittagleffler import mittag_leffler

import frfno
from frfno.data.labels import Labels
from frfno.equations.navier_stokes import curl
from frfno.training.batches import transformed

SCHEMES = ["paper", "accurate"]
# N in closed form, from the components and their derivatives d[component][axis].
TERMS = {
    "burgers": lambda u, d: [-3 * u[0] * d[0][0]],
    "burgers_periodic": lambda u, d: [-3 * u[0] * d[0][0]],
    "diffusion": lambda u, d: [0 * u[0]],
    "fisher_kpp": lambda u, d: [6 * u[0] * (1 - u[0])],
    "allen_cahn": lambda u, d: [4 * (u[0] - u[0] ** 3)],
    "burgers_vector": lambda u, d: [-u[0] * slope[0] - u[1] * slope[1] for slope in d],
    "coupled": lambda u, d: [
        -u[0] * slope[0] - u[1] * slope[1] - a * u[0] - b * u[1]
        for slope, (a, b) in zip(d, [(1.2, 0.8), (0.3, 0.6)], strict=True)
    ],
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(("scheme", "tolerance"), [("paper", 0.02), ("accurate", 2e-4)])
def test_manufactured_solution_with_variable_nu(name, scheme, tolerance):
    equation, alpha, s = frfno.equation(name), 0.8, 0.7
    x, y = equation.grid((48, 40)).coordinates()
    waves = [(2 * math.pi, 2 * math.pi), (4 * math.pi, 2 * math.pi)][: equation.components]
    modes = torch.stack([(a * x).sin() * (b * y).sin() for a, b in waves])
    slopes = [
        (a * (a * x).cos() * (b * y).sin(), b * (a * x).sin() * (b * y).cos()) for a, b in waves
    ]
    rates = torch.tensor([(a * a + b * b) ** s for a, b in waves]).view(-1, 1, 1)
    nu = 1 + 0.3 * (2 * math.pi * x).cos() * (2 * math.pi * y).sin()

    def forcing(t):
        size = 0.5 + 100 * t**2
        terms = TERMS[name](size * modes, [[size * d for d in pair] for pair in slopes])
        caputo = 200 * t ** (2 - alpha) / math.gamma(3 - alpha)
        return (caputo + nu * rates * size) * modes - torch.stack(terms)

    u = frfno.solve(equation, modes / 2, nu, alpha, s, scheme=scheme, steps=128, forcing=forcing)
    assert relative(u, (0.5 + 100 * equation.horizon**2) * modes) < tolerance


def decay(equation, eigenvalue, nu, alpha, s):
    return mittag_leffler(-nu * equation.horizon**alpha * eigenvalue**s, alpha, 1.0).real


@pytest.mark.parametrize(("scheme", "tolerance"), [("paper", 0.03), ("accurate", 2e-4)])
def test_taylor_green_decay(scheme, tolerance):
    equation = frfno.equation("navier_stokes_2d")
    x, y = (2 * math.pi * c for c in equation.grid(32).coordinates())
    omega = 2 * x.sin() * y.sin()
    u = frfno.solve(equation, omega, 0.15, 0.8, 0.7, scheme=scheme, steps=100)
    assert relative(u, omega * decay(equation, 8 * math.pi**2, 0.15, 0.8, 0.7)) < tolerance


@pytest.mark.parametrize(("scheme", "tolerance"), [("paper", 0.06), ("accurate", 5e-4)])
def test_beltrami_decay(scheme, tolerance):
    equation = frfno.equation("navier_stokes_3d")
    x, y, z = (2 * math.pi * c for c in equation.grid(16).coordinates())
    abc = z.sin() + 0.6 * y.cos(), 0.8 * x.sin() + z.cos(), 0.6 * y.sin() + 0.8 * x.cos()
    omega = 2 * torch.stack(torch.broadcast_tensors(*abc))
    u = frfno.solve(equation, omega, 0.15, 0.9, 0.8, scheme=scheme, steps=48)
    assert relative(u, omega * decay(equation, 4 * math.pi**2, 0.15, 0.9, 0.8)) < tolerance


def test_two_dimensional_advection_has_the_right_sign_and_size():
    equation = frfno.equation("navier_stokes_2d")
    grid = equation.grid(64)
    x, y = (2 * math.pi * c for c in grid.coordinates())
    omega = (4 * math.pi**2 * (x.sin() + 4 * (2 * y).sin()))[None, None]  # ψ = sin x + sin 2y
    expected = 96 * math.pi**4 * x.cos() * (2 * y).cos()
    assert relative(equation.nonlinear(omega, grid)[0, 0], expected) < 1e-4


@pytest.mark.parametrize("name", ["navier_stokes_2d", "navier_stokes_3d"])
def test_velocity_is_divergence_free_with_the_vorticity_as_its_curl(name):
    problem = published(name, 16)
    grid, velocity = problem.grid, problem.equation.velocity(problem.u0, problem.grid)
    assert sum(grid.derivative(velocity[:, i], i) for i in range(grid.ndim)).abs().max() < 1e-12
    if grid.ndim == 3:
        assert relative(curl(velocity, grid), problem.u0) < 1e-12
    else:
        spin = grid.derivative(velocity[:, 1:], 0) - grid.derivative(velocity[:, :1], 1)
        assert relative(spin, problem.u0) < 1e-12


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "name", [n for n in EQUATIONS if n not in ("burgers", "burgers_periodic", "gray_scott")]
)
def test_swapping_x_and_y(name, scheme):
    p = published(name, 12, 1)
    order = [1, 0, 2][: p.equation.components] if p.equation.components > 1 else [0]
    sign = -1 if "navier" in name else 1  # vorticity is a pseudovector
    swapped = p.equation
    if name == "advection_dispersion":
        swapped = replace(swapped, velocity=[0, swapped.velocity])
    if swapped.coupling:
        swapped = replace(swapped, coupling=[row[::-1] for row in swapped.coupling[::-1]])

    def swap(u):
        return u.transpose(2, 3)[:, order if u.shape[1] > 1 else [0]]

    u = frfno.solve(p.equation, *arguments(p), scheme=scheme, steps=24)
    v = frfno.solve(swapped, sign * swap(p.u0), swap(p.nu), p.alpha, p.s, scheme=scheme, steps=24)
    assert relative(v, sign * swap(u)) < 1e-11


@pytest.mark.parametrize("name", EQUATIONS)
def test_declared_symmetries_map_solutions_to_solutions(name):
    problem = published(name, 12, 1)

    def solved(p):
        return frfno.solve(p.equation, *arguments(p), steps=24)[:, None]

    labels = Labels(problem, solved(problem))
    assert labels.u.isfinite().all()
    for symmetry in problem.equation.symmetries:
        image = transformed(labels, symmetry, [5] * len(symmetry.shift))
        assert relative(solved(image.problem), image.u) < 1e-11


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("burger", {}, "choose from burgers"),
        ("burgers", {"rho": 1}, "no parameter 'rho'"),
        ("burgers", {"horizon": -1}, "horizon=-1"),
        ("burgers", {"beta": math.nan}, "beta=nan"),
        ("burgers", {"lengths": [1]}, "2 positive"),
        ("coupled", {"coupling": [[1, 2]]}, "2×2"),
    ],
)
def test_bad_equations(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        frfno.equation(name, **parameters)


def test_a_negative_beta_is_upwinded_too():
    u0 = np.pad(np.sin(np.linspace(0, 2 * np.pi, 65))[1:-1], 1)
    forward, backward = (frfno.equation("burgers", ndim=1, horizon=0.3, beta=b) for b in (1, -1))
    shock = frfno.solve(forward, u0, 0.01, 1.0, 0.5)
    assert relative(-frfno.solve(backward, -u0, 0.01, 1.0, 0.5), shock) < 1e-9
