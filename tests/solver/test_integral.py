"""The integral and stable operators, and regions."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import levy_stable

import frfno
from frfno.equations.arguments import make_problem
from frfno.solver.linear import base_field

DISC, ELL = "x**2 + y**2 < 1", "x < 0 or y < 0"
BALLS = {1: None, 2: DISC, 3: "x**2 + y**2 + z**2 < 1"}


def on_square(name="diffusion", ndim=2, operator="integral", **more):
    box = {"origin": [-1] * ndim, "lengths": [2] * ndim}
    return frfno.equation(name, ndim=ndim, operator=operator, **box, **more)


def apart(u, truth):
    return float(np.linalg.norm(u - truth) / np.linalg.norm(truth))


def depth(ndim, nodes):
    axes = np.meshgrid(*[np.linspace(-1, 1, nodes) ** 2] * ndim, indexing="ij")
    return np.where(sum(axes) < 1 - 1e-12, 1 - sum(axes), 0)


def exit_time(s, ndim, nodes):
    scale = 4**s * math.gamma(1 + s) * math.gamma(ndim / 2 + s) / math.gamma(ndim / 2)
    return depth(ndim, nodes) ** s / scale


def second_mode(s, nodes):
    """A forcing whose solution is not the function that the diagonal was made for (Dyda, 2012)."""
    w = depth(2, nodes)
    return w ** (s + 1), 4**s * math.gamma(s + 2) * math.gamma(1 + s) * (1 - (1 + s) * (1 - w))


@pytest.mark.parametrize(("ndim", "nodes", "most"), [(1, 129, 1e-5), (2, 129, 5e-5), (3, 17, 1e-3)])
@pytest.mark.parametrize("s", [0.1, 0.5, 0.95])
def test_a_unit_load_on_a_ball(ndim, nodes, most, s):
    u = frfno.steady(on_square(ndim=ndim, region=BALLS[ndim]), 1.0, s, forcing=1.0, nodes=nodes)
    assert apart(u, exit_time(s, ndim, nodes)) < most


@pytest.mark.parametrize(
    ("operator", "s", "order"), [("integral", 0.3, 1.5), ("integral", 0.8, 1.5), ("flux", 1, 1.8)]
)
def test_the_order_at_a_curved_wall(operator, s, order):
    """On a solution that leaves the wall like d^(1+s), for which nothing was mended."""

    def error(nodes):
        truth, forcing = second_mode(s, nodes)
        return apart(
            frfno.steady(on_square(operator=operator, region=DISC), 1.0, s, forcing=forcing), truth
        )

    assert math.log2(error(33) / error(129)) / 2 > order


@pytest.mark.parametrize(("operator", "s", "order"), [("integral", 0.5, 1.2), ("flux", 1, 1.3)])
def test_the_order_on_an_l_shape(operator, s, order):
    eq = on_square(operator=operator, region=ELL)
    a, b, c = (frfno.steady(eq, 1.0, s, forcing=1.0, nodes=32 * m + 1)[::m, ::m] for m in (1, 2, 4))
    assert math.log2(apart(a, b) / apart(b, c)) > order


@pytest.mark.parametrize(
    ("ndim", "region", "values"),
    [
        (2, DISC, (1.343729, 2.006119, 3.275938)),
        (1, None, (0.970165, 1.157774, 1.597504)),
        (2, None, (1.2813, 1.8343, 2.8871)),
    ],
)
def test_first_eigenvalues_from_the_decay(ndim, region, values):
    u0 = np.stack([depth(ndim, 65)] * 3)
    eq = on_square(ndim=ndim, region=region, horizon=4.0)
    u = frfno.solve(eq, u0, 1.0, 1.0, [0.25, 0.5, 0.75], snapshots=[3.5, 4], tol=1e-5)
    first, last = np.linalg.norm(u.reshape(2, 3, -1), axis=2)
    np.testing.assert_allclose(2 * np.log(first / last), values, rtol=1e-3)


def test_it_tends_to_the_laplacian():
    u0, both = "cos(pi*x/2)*sin(pi*y)", (("integral", 0.9999), ("flux", 1))
    u, classical = (
        frfno.solve(on_square(operator=k, horizon=0.1), u0, 1, 0.8, s, nodes=33) for k, s in both
    )
    assert apart(u, classical) < 2e-3


@pytest.mark.parametrize(
    ("region", "most"),
    [
        ("1 - x**2 - y**2", 1e-4),
        ("hypot(x, y) <= 1", 5e-4),
        ("not x*x + y*y >= 1", 1e-4),
        (lambda x, y: 1 - x * x - y * y, 1e-4),
        (1 - np.add.outer(*[np.linspace(-1, 1, 21) ** 2] * 2), 1e-4),
        ("where(x*x + y*y < 1, 1, -1)", 3e-2),
        (depth(2, 65) > 0, 3e-2),
    ],
    ids=["level", "crease", "not", "function", "values", "jump", "mask"],
)
def test_the_forms_of_a_region(region, most):
    u = frfno.steady(on_square(region=region), 1.0, 0.6, forcing=1.0, nodes=65)
    assert apart(u, exit_time(0.6, 2, 65)) < most


def test_a_mask_from_a_file_is_stored_with_the_equation(tmp_path):
    np.savetxt(path := tmp_path / "mask.csv", depth(2, 17) > 0, "%d", ",")
    eq = on_square(region=str(path))
    path.unlink()
    again = frfno.equation(**frfno.equations.describe(eq))
    u = frfno.solve(again, 1.0, 1.0, 0.8, 0.5, nodes=17)
    assert again == eq and ((u > 0) == (depth(2, 17) > 0)).all()


@pytest.mark.parametrize(
    "region", [ELL, "0.1 < x*x + y*y < 0.8", "abs(x) + abs(y) < 0.9 and y > -0.3"]
)
@pytest.mark.parametrize("s", [0.15, 0.9])
def test_the_matrix_is_symmetric_and_positive(region, s):
    problem = make_problem(on_square(region=region), 1.0, 1.0, 1.0, s, nodes=21)[0]
    inside = problem.grid.interior(problem.u0).flatten() > 0
    units = torch.eye(19**2, dtype=torch.float64)[inside].view(-1, 1, 19, 19)
    operator = problem.operator()
    matrix = operator.weigh(operator(units)).flatten(1)[:, inside]
    torch.testing.assert_close(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix)[0] > 1 and torch.linalg.inv(matrix).min() > -1e-9


@pytest.mark.parametrize(("s", "skew"), [(0.75, 1.0), (0.6, -0.5), (0.9, 0.0), (0.35, 0.6)])
def test_a_skewed_pulse_is_a_stable_density(s, skew):
    x = np.linspace(-40, 40, 2049)
    near = slice(900, 1150, 5)
    eq = frfno.equation(
        "diffusion", ndim=1, operator="stable", skew=skew, lengths=[80], horizon=1.0
    )
    # An exact start, from the characteristic function on a ring that is far longer.
    k = 2 * np.pi * np.fft.fftfreq(2**17, x[1] - x[0])
    symbol = np.abs(k) ** (2 * s) * (1 + 1j * skew * np.sign(k) * np.tan(np.pi * s))
    u0 = np.roll(np.fft.ifft(np.exp(-symbol)).real, 1024)[:2049] / (x[1] - x[0])
    u0[[0, -1]] = 0
    truth = levy_stable.pdf(x[near], 2 * s, skew, scale=2 ** (1 / (2 * s)))
    assert apart(frfno.solve(eq, u0, 1.0, 1.0, s)[near], truth) < 5e-3


def test_stable_is_exact_on_a_ring():
    x, y = np.meshgrid(*[np.arange(16) / 16] * 2, indexing="ij")
    eq = frfno.equation(
        "diffusion", operator="stable", skew=[1, -0.5], walls="periodic", horizon=0.1
    )
    wave, slant = np.exp(2j * np.pi * (x + 2 * y)), 1j * np.tan(0.7 * np.pi)
    rate = (2 * np.pi) ** 1.4 * (1 + slant) + (4 * np.pi) ** 1.4 * (1 - slant / 2)
    u = frfno.solve(eq, wave.real, 0.3, 1.0, 0.7, tol=1e-7)
    assert apart(u, (wave * np.exp(-0.03 * rate)).real) < 1e-7


@pytest.mark.parametrize(("s", "order"), [(0.8, 1.8), (0.6, 1.8), (0.3, 1.4)])
def test_the_order_of_a_one_sided_derivative(s, order):
    eq = frfno.equation("diffusion", ndim=1, operator="stable", skew=1.0)

    def error(nodes):
        x, a = np.linspace(0, 1, nodes), 2 * s
        powers = {3: 1, 4: -3, 5: 3, 6: -1}
        f = sum(
            c * math.gamma(p + 1) / math.gamma(p + 1 - a) * x ** (p - a) for p, c in powers.items()
        )
        return apart(
            frfno.steady(eq, 1.0, s, forcing=f / math.cos(math.pi * s)), (x * (1 - x)) ** 3
        )

    assert math.log2(error(65) / error(257)) / 2 > order


KINDS = [
    {"region": DISC},
    {"operator": "stable", "skew": 0.7},
    {"operator": "stable", "skew": -1.0, "walls": ["periodic", "dirichlet"]},
    {"operator": "flux", "region": ELL},
]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_base_field_is_near_the_response(kind):
    eq, s = on_square(horizon=0.1, **kind), 1 if kind.get("operator") == "flux" else 0.7
    given = "(1 - y**2)*(abs(x) < 1)*(1 + sin(3*pi*x + y))", "1 + x*y/2", 0.7, s
    problem = make_problem(eq, *given, nodes=49)[0]
    base = problem.grid.embed(base_field(problem))[0, 0].numpy()
    assert apart(base, frfno.propagate(eq, *given, nodes=49)) < 0.015


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_gradients_against_differences(kind):
    flux, weights = (
        kind.get("operator") == "flux",
        torch.rand(13, 13, generator=torch.manual_seed(0)),
    )
    x = torch.linspace(-1, 1, 13, dtype=torch.float64)

    def loss(p):
        skew = {"skew": p[4] * kind["skew"]} if "skew" in kind else {}
        eq = on_square("allen_cahn", horizon=0.1, **kind | skew)
        u0, nu = p[0] * torch.outer(1 - x**2, 1 - x**2), 1 + p[1] * torch.outer(x, x)
        return (frfno.solve(eq, u0, nu, p[2], 1 if flux else p[3], tol=1e-6) * weights).sum()

    p = torch.tensor([0.9, 0.3, 0.7, 0.8, 0.9], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(p), p)
    wanted = [(loss(p.detach() + d) - loss(p.detach() - d)) / 4e-3 for d in 2e-3 * torch.eye(5)]
    torch.testing.assert_close(found, torch.stack(wanted), rtol=3e-3, atol=3e-3)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ({"operator": "spectral", "region": DISC}, {}, "use flux or integral"),
        ({"operator": "stable", "region": DISC}, {}, "region is not offered"),
        ({"operator": "flux", "region": DISC}, {}, "only at s=1"),
        ({"operator": "flux", "region": DISC, "walls": "neumann"}, {}, "zero all round"),
        ({"walls": "periodic"}, {}, "takes only dirichlet"),
        ({"skew": 0.5}, {}, "skew has no effect"),
        ({"operator": "stable", "skew": 2}, {}, "from -1 to 1"),
        ({"operator": "stable", "skew": 1}, {}, "infinite there"),
        ({"region": "x > 5"}, {}, "check origin and lengths"),
        ({"region": "r < 1"}, {}, "r is unknown"),
        ({"region": "missing.npy"}, {}, "missing.npy"),
        ({}, {"scheme": "paper"}, "cannot take operator=integral"),
    ],
)
def test_what_is_not_offered_is_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        frfno.solve(on_square(**kind), 0.0, 1.0, 0.8, 0.5, nodes=9, **options)
