"""Seeded problems whose solutions are known without the solver.

Each truth is of the equation on its grid, so a solver's distance from it is its error in time.
Cole-Hopf's is of the PDE itself, on a grid that resolves it far below the tolerance.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

from frfno import equations
from frfno.equations.arguments import make_problem
from frfno.studies.harness.cases import (
    Case,
    any_medium,
    any_orders,
    any_shape,
    any_times,
    dense_laplacian,
    log_uniform,
    own_equation,
    smooth_field,
    walled,
)


def layered_medium(random: Generator) -> Case:
    """Linear diffusion at any contrast, at times with a pulse of forcing, by eigenvectors."""
    shape, (alpha, s) = any_shape(random), any_orders(random)
    horizon, amplitude = log_uniform(random, 1e-4, 1e3), log_uniform(random, 1e-6, 1e6)
    nu = any_medium(random, shape, 1e6) * log_uniform(random, 1e-3, 10) / horizon**alpha
    u0 = smooth_field(random, shape)
    u0 = amplitude * (u0 if random.random() < 0.5 else 1.0 * (u0 > np.median(u0)))
    root = np.sqrt(nu).ravel()
    rates, vectors = np.linalg.eigh(root[:, None] * dense_laplacian(shape, s) * root)
    f = smooth_field(random, shape) * amplitude / horizon**alpha * 30 * (random.random() < 0.3)
    on = horizon * random.uniform(0, 0.9)
    off, times = on + horizon * random.uniform(0.01, 0.1), any_times(random, horizon)

    def relaxed(t: float, beta: float) -> np.ndarray:
        if t <= 0:
            return 0 * rates
        return mittag_leffler(-(rates + 0j) * t**alpha, alpha, beta).real * t ** (beta - 1)

    start, source = (vectors.T @ (g.ravel() / root) for g in (u0, f))
    modes = [
        start * relaxed(t, 1) + source * (relaxed(t - on, 1 + alpha) - relaxed(t - off, 1 + alpha))
        for t in times
    ]
    ndim, truth = len(shape), (np.stack(modes) @ vectors.T * root).reshape(-1, 1, *u0.shape)
    options = {"forcing": lambda t: walled(f, ndim) * (on <= t < off)} if f.any() else {}
    fields = walled(u0, ndim), walled(nu, ndim, "edge")
    # A term that vanishes without saying so keeps a third of them from the linear methods.
    hidden = (lambda u, _: 0 * u) if random.random() < 1 / 3 else None
    return Case(
        own_equation(hidden, ndim, horizon=horizon),
        *fields,
        alpha,
        s,
        times,
        walled(truth, ndim),
        options,
    )


def dense_flux(nu: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
    """-∇·(ν∇) and Λ^((s-1)/2) on the interior nodes of the unit box, from all nodes' ν."""
    inner, both = walled(np.ones([n - 2 for n in nu.shape], bool), nu.ndim).ravel(), []
    units, near = np.eye(nu.size).reshape(-1, *nu.shape)[inner], np.maximum(nu, 1e-300)
    for medium in np.ones_like(nu), near:
        total = 0.0
        for axis, n in enumerate(nu.shape):
            slopes = np.diff(units, axis=axis + 1).reshape(len(units), -1) * (n - 1)
            behind, ahead = (medium.take(range(i, n - 1 + i), axis).ravel() for i in (0, 1))
            total = total + slopes * (2 / (1 / behind + 1 / ahead)) @ slopes.T
        both.append(np.asarray(total))
    rates, modes = np.linalg.eigh(both[0])
    return both[1], (modes * rates ** ((s - 1) / 2)) @ modes.T


def _linear_case(random: Generator, operator: str, zeros: bool) -> Case:
    """By eigenvectors, in a medium that may be inert over a third of the box."""
    shape, (alpha, s) = any_shape(random), any_orders(random)
    shape, horizon = (
        tuple(min(n, 17) if len(shape) > 1 else n for n in shape),
        log_uniform(random, 1e-4, 1e3),
    )
    nu = any_medium(random, shape, 1e6) * log_uniform(random, 1e-3, 10) / horizon**alpha
    g, u0, ndim = smooth_field(random, shape), smooth_field(random, shape), len(shape)
    nu = walled(nu * (g > np.quantile(g, 1 / 3)) if zeros else nu, ndim, "edge")
    u0, times = (
        u0 if random.random() < 0.5 else 1.0 * (u0 > np.median(u0)),
        any_times(random, horizon),
    )
    if operator == "flux":
        outer, root = dense_flux(nu, s)
    else:
        outer, root = np.diag(nu[(slice(1, -1),) * ndim].ravel()), dense_laplacian(shape, s / 2)
    rates, vectors = np.linalg.eigh(root @ outer @ root)  # the operator is outer·root²
    rates, start = rates.clip(0) + 0j, vectors.T @ root @ u0.ravel()
    modes = np.stack([start * mittag_leffler(-rates * t**alpha, alpha, 1.0).real for t in times])
    truth = walled(np.linalg.solve(root, vectors @ modes.T).T.reshape(-1, 1, *u0.shape), ndim)
    hidden = (lambda u, _: 0 * u) if random.random() < 0.5 else None
    own = own_equation(hidden, ndim, horizon=horizon, operator=operator)
    return Case(own, walled(u0, ndim), nu, alpha, s, times, truth)


def ficks_law(random: Generator) -> Case:
    return _linear_case(random, "flux", zeros=False)


def zeros_of_nu(random: Generator) -> Case:
    return _linear_case(random, str(random.choice(["spectral", "flux"])), zeros=True)


def whole_space(random: Generator) -> Case:
    """`integral`, perhaps in a region, or `stable`; by the operator's eigenvectors."""
    shape, (alpha, s) = any_shape(random), any_orders(random)
    shape, ndim = tuple(min(n, 49 if len(shape) == 1 else 17) for n in shape), len(shape)
    horizon = log_uniform(random, 1e-4, 1e3)
    options: dict[str, Any] = {"operator": "integral"}
    if random.random() < 0.5:
        options = {"operator": "stable", "skew": random.uniform(-1, 1) * (abs(s - 0.5) > 0.1)}
    elif ndim == 2 and random.random() < 0.7:
        options["region"] = "(x - 0.5)**2 + (y - 0.5)**2 < 0.22"
    nu = any_medium(random, shape, 1e3) * log_uniform(random, 1e-3, 3) / horizon**alpha
    u0, times = smooth_field(random, shape), any_times(random, horizon)
    u0 = walled(u0 if random.random() < 0.5 else 1.0 * (u0 > np.median(u0)), ndim)
    hidden = (lambda u, _: 0 * u) if random.random() < 0.5 else None
    own, nu = own_equation(hidden, ndim, horizon=horizon, **options), walled(nu, ndim, "edge")
    problem = make_problem(own, u0, nu, alpha, s)[0]
    start, grid = problem.grid.interior(problem.u0), problem.grid
    free = grid.free(torch.ones_like(start)).numpy().ravel() > 0
    units = torch.from_numpy(np.eye(len(free))[free]).view(-1, *start.shape)
    rates, vectors = np.linalg.eig(problem.operator().linear(units).flatten(1).numpy()[:, free].T)
    modes, truth = (
        np.linalg.solve(vectors, start.numpy().ravel()[free]),
        np.zeros((len(times), len(free))),
    )
    for u, t in zip(truth, times, strict=True):
        u[free] = (vectors @ (modes * mittag_leffler(-(rates + 0j) * t**alpha, alpha, 1.0))).real
    return Case(own, u0, nu, alpha, s, times, walled(truth.reshape(-1, *start.shape[1:]), ndim))


def driven_walls(random: Generator) -> Case:
    """Values, derivatives or Robin conditions that step at t = 0, by eigenvectors.

    One then grows as a power of t. The other follows a table with a later jump and a ramp.
    """
    n, (alpha, s), horizon = (
        int(random.integers(17, 100)),
        any_orders(random),
        log_uniform(random, 1e-4, 1e3),
    )
    kinds = (1.0, 0.0), (log_uniform(random, 0.1, 100), 1.0), (0.0, 1.0)
    (a, b), (c, d) = ends = random.permutation(
        [kinds[random.integers(2)], kinds[random.integers(3)]]
    ).tolist()
    g, power, late = (
        random.standard_normal(5).tolist(),
        random.uniform(0.3, 3),
        random.uniform(0.1, 0.9) * horizon,
    )
    table = [[0, g[2]], [late, g[2]], [late, g[2] + g[3]], [horizon, g[2] + g[3] + g[4]]]
    walls = {
        "x-": {"robin": [a, b, f"{g[0]} + {g[1]}*(t/{horizon})**{power}"]},
        "x+": {"robin": [c, d, table]},
    }
    # Each part of g as its end, and  size (t - start)^power.
    parts: list[tuple[int, float, float, float]]
    parts = [(0, g[0], 0, 0), (0, g[1] / horizon**power, 0, power), (1, g[2], 0, 0)]
    parts += [(1, g[3], late, 0), (1, g[4] / (horizon - late), late, 1)]
    x, h, free = np.linspace(0, 1, n), 1 / (n - 1), slice(b == 0, n - (d == 0))
    lines = np.linalg.solve(np.array([[a, -b], [c, c + d]]).T, np.stack([x**0, x]))
    second = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    for (leak, opening), node, beside in zip(ends, (0, -1), (1, -2), strict=True):
        second[node, [node, beside]] = 2 + 2 * h * leak * opening, -2
    values, vectors = np.linalg.eig(second[free, free])
    waves = np.maximum(2 * np.arcsin(np.sqrt(values.real / 4).clip(0, 1)), np.sqrt(values.real)) / h
    nu = any_medium(random, (n + 2,), 100) * log_uniform(random, 1e-2, 3) / horizon**alpha
    rates, vectors = np.linalg.eig(
        nu[free, None] * (vectors * waves ** (2 * s)) @ np.linalg.inv(vectors)
    )
    u0, times = smooth_field(random, (n + 2,)), any_times(random, horizon)
    truth = np.zeros((len(times), 1, n))
    for u, t in zip(truth[:, 0], times, strict=True):
        modes = np.linalg.solve(vectors, u0[free]) * mittag_leffler(
            -(rates + 0j) * t**alpha, alpha, 1.0
        )
        for end, size, start, p in (part for part in parts if t > part[2]):
            u += (lift := size * (t - start) ** p * lines[end])
            lag = math.gamma(p + 1) * mittag_leffler(
                -(rates + 0j) * (t - start) ** alpha, alpha, p + 1
            )
            modes += np.linalg.solve(vectors, lift[free]) * (1 - lag)
        u[free] = (vectors @ modes).real
    equation = equations.equation("diffusion", ndim=1, horizon=horizon, walls=walls)
    return Case(equation, u0, nu, alpha, s, times, truth)


def coupled_system(random: Generator) -> Case:
    """Two linear species that exchange or rotate, up to stiffly, by eigenvectors."""
    shape, (alpha, s) = (int(random.integers(9, 34)),), any_orders(random)
    horizon = log_uniform(random, 1e-4, 1e3)
    nu = np.stack([any_medium(random, shape, 100) for _ in range(2)]) * log_uniform(
        random, 1e-3, 0.1
    )
    turn, exchange = log_uniform(random, 1, 20), log_uniform(random, 1, 1e5)
    coupling = [[0, -turn], [turn, 0]], [[exchange, -exchange / 3], [-exchange, exchange / 3]]
    chosen = np.array(coupling[random.integers(2)]) / horizon**alpha
    nu, u0 = nu / horizon**alpha, np.stack([smooth_field(random, shape) for _ in range(2)])
    matrix = nu.reshape(-1, 1) * np.kron(np.eye(2), dense_laplacian(shape, s))
    rates, vectors = np.linalg.eig(matrix + np.kron(chosen, np.eye(shape[0] - 2)))
    start, times = np.linalg.solve(vectors, u0.ravel()), any_times(random, horizon)
    modes = np.stack([start * mittag_leffler(-(rates + 0j) * t**alpha, alpha, 1.0) for t in times])
    truth = walled((modes @ vectors.T).real.reshape(-1, *u0.shape), 1)
    system = own_equation(components=2, horizon=horizon, coupling=chosen)
    return Case(system, walled(u0, 1), walled(nu, 1, "edge"), alpha, s, times, truth)


def manufactured(random: Generator) -> Case:
    """A built-in equation, forced so that u = a + b t^α + c t² for random fields a, b and c.

    Growth is kept mild, as no solver stays on a solution that amplifies its rounding errors.
    """
    name = random.choice(["burgers", "fisher_kpp", "allen_cahn", "burgers_vector", "coupled"])
    shape, (alpha, s) = tuple(random.integers(9, 22, 2).tolist()), any_orders(random)
    horizon = log_uniform(random, 1e-4, 1e3)
    equation, pace = equations.equation(str(name), horizon=horizon), horizon**-alpha
    size = min(0.04 * pace, 1.0) if equation.components > 1 else 0.15
    if name == "burgers":
        equation = equations.equation(equation, beta=log_uniform(random, 0.1, 3) * pace)
    elif equation.components == 1:  # a negative ρ makes small fields decay, here up to stiffly
        rho = random.choice([log_uniform(random, 0.1, 1), -log_uniform(random, 1, 1e4)])
        equation = equations.equation(equation, rho=rho * pace)
    a, b, c = size * np.array(
        [[smooth_field(random, shape) for _ in range(equation.components)] for _ in "abc"]
    )
    nu = any_medium(random, shape, 1e4) * log_uniform(random, 1e-2, 1) * pace
    laplacian, grid = dense_laplacian(shape, s), equation.grid(shape)
    coupling = np.array(equation.coupling or np.zeros((len(a), len(a))))

    def solution(t: float) -> np.ndarray:
        return a + b * (t / horizon) ** alpha + c * (t / horizon) ** 2

    def forcing(t: float) -> np.ndarray:
        u = solution(t)
        caputo = b * math.gamma(1 + alpha) + c * 2 * (t / horizon) ** (2 - alpha) / math.gamma(
            3 - alpha
        )
        linear = nu * (u.reshape(len(u), -1) @ laplacian).reshape(u.shape) + np.tensordot(
            coupling, u, 1
        )
        nonlinear = equation.nonlinear(torch.from_numpy(u[None]), grid)[0].numpy()
        return walled(caputo * pace + linear - nonlinear, 2)

    times = any_times(random, horizon)
    truth = walled(np.stack([solution(t) for t in times]), 2)
    return Case(
        equation,
        walled(a, 2),
        walled(nu, 2, "edge"),
        alpha,
        s,
        times,
        truth,
        {"forcing": forcing},
    )


def stiff_reaction(random: Generator) -> Case:
    """Allen-Cahn, Fisher-KPP or a Brusselator at α = 1, by SciPy's Radau method."""
    shape, s = (int(random.integers(17, 50)),), any_orders(random)[1]
    horizon = log_uniform(random, 1e-4, 1e3)
    kind, u0 = random.integers(3), smooth_field(random, shape)[None]
    rho = log_uniform(random, 1, (2000, 2000, 20)[kind]) / horizon
    u0 = (u0 * log_uniform(random, 1e-4, 1), u0**8, np.concatenate([1 + u0 / 2, 3 + u0]))[kind]
    nu = any_medium(random, shape, 1e3) * log_uniform(random, 1e-3, 0.3) / horizon
    nu = nu if random.random() < 0.6 else np.full_like(nu, nu.mean())
    laplacian = dense_laplacian(shape, s)

    def reaction(u: Any) -> list[Any]:
        if kind < 2:
            return [rho * u[0] * (1 - abs(u[0]) ** (2 - kind))]
        made = u[0] ** 2 * u[1] - 3 * u[0]
        return [rho * (1 - u[0] + made), -rho * made]

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        u = y.reshape(u0.shape)
        return (np.stack(reaction(u)) - nu * (u @ laplacian)).ravel()

    times = any_times(random, horizon)
    found = solve_ivp(slope, (0, horizon), u0.ravel(), "Radau", times, rtol=1e-10, atol=1e-14)
    if not found.success:
        raise RuntimeError(f"SciPy did not solve the reference: {found.message}")
    own = own_equation(
        lambda u, _: torch.stack(reaction(u.unbind(1)), 1), 1, len(u0), horizon=horizon
    )
    truth = walled(found.y.T.reshape(-1, *u0.shape), 1)
    return Case(own, walled(u0, 1), walled(nu, 1, "edge")[None, None], 1.0, s, times, truth)


def cole_hopf(random: Generator) -> Case:
    """Viscous Burgers on a ring: u = -2ν ∂ₓ log φ, where φ obeys the heat equation."""
    horizon, x = log_uniform(random, 1e-4, 1e3), np.arange(512) / 512
    nu, k = log_uniform(random, 3e-3, 0.1) / horizon, 2 * np.pi * np.arange(257)
    start = np.fft.rfft(np.exp(random.uniform(0.5, 3) * np.cos(2 * np.pi * x + random.random())))
    times = any_times(random, horizon)
    heat = start * np.exp(-nu * k**2 * np.array([0, *times])[:, None])
    u = -2 * nu * np.fft.irfft(1j * k * heat) / np.fft.irfft(heat)
    burgers = own_equation(
        lambda u, grid: -grid.self_advection(u, 0), periodic=True, horizon=horizon
    )
    return Case(burgers, u[0], nu, 1.0, 1.0, times, u[1:, None])


FAMILIES = (layered_medium, coupled_system, manufactured, layered_medium, stiff_reaction, cole_hopf)


# These have seeds of their own, so that the others keep theirs.
FURTHER = (ficks_law, zeros_of_nu, driven_walls)
OPERATORS = (whole_space,)


def drawn(
    seed: int, families: Sequence[Callable[[Generator], Case]] = FAMILIES
) -> tuple[str, Case, float]:
    """The name of a seed's family, its problem, and a tolerance."""
    random, family = np.random.default_rng(seed), families[seed % len(families)]
    return family.__name__.replace("_", " "), family(random), log_uniform(random, 1e-6, 1e-2)
