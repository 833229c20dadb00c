from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import relative

import frfno
from frfno.studies.harness.cases import own_equation

CASES = {
    "burgers": ("burgers", {"beta": 3.0}, {}),
    "stiff reaction": ("allen_cahn", {"rho": 300.0}, {"horizon": 0.05, "walls": "neumann"}),
    "system": (
        "coupled",
        {"coupling": [[1.2, 0.8], [0.3, 0.6]], "diffusion": [[1.0, 0.3], [0.1, 0.7]]},
        {},
    ),
    "held walls": ("burgers", {"lengths": [1.0, 2.0]}, {"walls": ["fixed", "neumann"]}),
    "a line": ("fisher_kpp", {"rho": 6.0, "horizon": 0.3}, {"ndim": 1}),
    "a flow": ("navier_stokes_2d", {"horizon": 0.1}, {}),
    "a pattern": ("gray_scott", {"feed": 0.03}, {"horizon": 2.0}),
}


def field(grid, count, seed):
    """Smooth, and not zero at walls that need not be."""
    random, u = np.random.default_rng(seed), torch.zeros(count, *grid.shape).double()
    for row in u:
        for _ in range(3):
            wave = torch.tensor(random.standard_normal() / 2)
            for x, axis in zip(grid.coordinates(), grid.axes, strict=True):
                phase = 0 if axis.trimmed else random.uniform(0, 6)
                wave = wave * torch.sin(
                    np.pi * random.integers(1, 3) * (2 - axis.ends) * x / axis.length + phase
                )
            row += wave
    return u


def point(case, alpha):
    name, parameters, fixed = CASES[case]
    equation = frfno.equation(name, **parameters, **fixed)
    grid, count = equation.grid(13), equation.components
    values = {
        "u0": field(grid, count, 0).abs() if case == "a line" else field(grid, count, 0),
        "nu": (field(grid, equation.coefficients, 1) / 2).exp()[None] / 10 ** (case == "a pattern"),
        "alpha": alpha,
        "s": 0.6,
        "forcing": 5 * field(grid, count, 2)[None].abs() / 100 ** (case == "a pattern"),
        **parameters,
    }
    values = {key: torch.as_tensor(value, dtype=torch.float64) for key, value in values.items()}
    weights = torch.stack([field(grid, count, seed) for seed in (3, 4)])

    def loss(u0, nu, alpha, s, forcing, **changed):
        own = frfno.equation(equation, **changed)
        u = frfno.solve(own, u0, nu, alpha, s, forcing=forcing, tol=1e-6, snapshots=2)
        return (u.reshape(weights.shape) * weights).sum() + u.square().sum() / 4

    return loss, values, grid


@pytest.mark.parametrize(
    ("case", "alpha"), [*((case, 0.7) for case in CASES), ("burgers", 1.0), ("stiff reaction", 1.0)]
)
@pytest.mark.filterwarnings("error", "ignore::frfno.ResolutionWarning")
def test_gradients_agree_with_differences(case, alpha):
    loss, values, grid = point(case, alpha)
    leaves = {key: value.clone().requires_grad_() for key, value in values.items()}
    found = loss(**leaves)
    assert found.item() == loss(**values).item()
    for (key, value), gradient in zip(
        values.items(), torch.autograd.grad(found, list(leaves.values())), strict=True
    ):
        step = 1e-3 * value * torch.linspace(1, 2, value.numel()).view(value.shape)
        if key in ("u0", "forcing"):
            step = 1e-4 * field(grid, len(value.reshape(-1, *grid.shape)), 5).view(value.shape)
        at = [
            loss(**values | {key: value + k * step})
            for k in (-1, -2 if value.numel() == 1 and key == "alpha" else 1)
        ]
        expected = (3 * found - 4 * at[0] + at[1] if key == "alpha" else at[1] - at[0]) / 2
        assert (gradient * step).sum().item() == pytest.approx(expected.item(), rel=5e-3), key


@pytest.mark.parametrize("walls", ["dirichlet", "fixed", "neumann", "periodic"])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_compiled_transpose_is_that_of_the_torch_stencils(walls, axis):
    plain = frfno.equation("burgers", walls=walls).grid((9, 11))
    torch.manual_seed(0)
    u, v, given = plain.interior(torch.randn(3, 2, 2, 9, 11).double())
    results = []
    for grid in plain, replace(plain, fused=True):
        a, b = (t.clone().requires_grad_() for t in (u, v))
        total = (
            grid.self_advection(a, axis)
            + grid.advection(a, b, axis)
            + grid.transport(a, [b, b[:, :1]])
        )
        results.append(torch.stack(torch.autograd.grad(total, (a, b), given)))
    assert relative(*results) < 1e-9


@pytest.mark.parametrize(
    ("name", "alpha", "varying"),
    [
        ("diffusion", 0.7, 0),
        ("diffusion", 0.7, 1),
        ("burgers_periodic", 1.0, 0),
        ("fisher_kpp", 0.7, 1),
    ],
)
def test_samples_that_take_a_shortcut_have_gradients_too(name, alpha, varying):
    equation = frfno.equation(name, ndim=1)
    grid = equation.grid(32)
    u0, medium = field(grid, 3, 0) / 3, (field(grid, 3, 1) * varying).exp() if varying else 1

    def loss(nu, s):
        u = frfno.solve(
            equation, u0, nu * medium, alpha, s, tol=1e-6, snapshots=[0.01, 0, 0.002, 0.01]
        )
        return u.square().sum()

    nu, s = (
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.8, [0.5, 0.6, 0.7])
    )
    assert torch.autograd.gradcheck(loss, (nu, s), eps=1e-3, rtol=5e-3, atol=0)


def test_a_forcing_function_with_a_jump_passes_on_its_gradient():
    equation = frfno.equation("burgers", ndim=1)
    u0 = field(equation.grid(17), 2, 0).float().double()

    def loss(height):
        def forcing(t):
            return height * 30 * u0 * np.cos(100 * t) if t > 0.01 else 0 * u0

        return (
            frfno.solve(equation, u0, 1, [0.6, 0.9], 0.6, forcing=forcing, tol=1e-6).square().sum()
        )

    height = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, height, eps=1e-3, rtol=5e-3, atol=0)


def test_a_parameter_is_read_anew_at_each_solve_and_float32_works():
    beta = torch.tensor(1.0, requires_grad=True)
    equation = frfno.equation("burgers", beta=beta)
    u0 = field(equation.grid(17), 1, 0)[0].float()
    target, optimiser = frfno.solve("burgers", u0, 1, 0.8, 0.6), torch.optim.LBFGS([beta])

    def closure():
        optimiser.zero_grad()
        (loss := (frfno.solve(equation, u0, 1, 0.8, 0.6) - target).square().sum()).backward()
        return loss

    optimiser.step(closure)
    assert beta.item() == pytest.approx(3, abs=0.02)


def test_uniform_steps_say_that_they_give_no_gradient():
    u0 = field(frfno.equation("burgers").grid(9), 1, 0).requires_grad_()
    with pytest.warns(UserWarning, match="no gradient"):
        assert not frfno.solve("burgers", u0, 1, 0.8, 0.6, steps=8).requires_grad


LINE = torch.sin(torch.pi * torch.linspace(0, 1, 25, dtype=torch.float64))


def test_what_is_not_offered_is_refused():
    growth = frfno.equation("fisher_kpp", ndim=1, horizon=0.5, rho=1.0)
    alpha, functional = torch.tensor(0.7).double(), torch.autograd.functional

    def loss(alpha):
        return frfno.solve(growth, LINE, 0.1, alpha, 0.8).square().sum()

    def dual():
        with torch.autograd.forward_ad.dual_level():
            loss(torch.autograd.forward_ad.make_dual(alpha, alpha))

    attempts = [
        lambda: functional.hessian(loss, alpha),
        lambda: functional.jvp(loss, alpha, alpha),
        dual,
    ]
    attempts += [lambda f=f: f(loss)(alpha) for f in (torch.func.grad, torch.func.jacfwd)]
    for attempt in attempts:
        with pytest.raises(ValueError, match="only first derivatives in reverse mode"):
            attempt()
    assert functional.jacobian(loss, alpha, create_graph=True) == functional.jacobian(loss, alpha)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weights_and_tensors_inside_the_term_get_their_gradients(dtype):
    net, base = torch.nn.Linear(1, 1).to(dtype), torch.tensor(0.3, requires_grad=True)
    net.weight.data.fill_(1.0), net.bias.data.fill_(0.2)

    def loss(rate):
        own = own_equation(lambda u, _: net(u[..., None])[..., 0] - rate * u * u, horizon=0.5)
        return frfno.solve(own, torch.stack([LINE, LINE**2]), 0.1, 0.7, 0.8, tol=1e-5).sum()

    rate = base.exp()
    found = torch.autograd.grad(loss(rate), [net.weight, net.bias, rate])
    with torch.no_grad():
        for gradient, tensor in zip(found, [net.weight, net.bias, rate], strict=True):
            ends = [float(loss(rate + 0 * tensor.add_(step).sum())) for step in (0.01, -0.02)]
            tensor.add_(0.01)
            assert float(gradient) == pytest.approx((ends[0] - ends[1]) / 0.02, 5e-3)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("shape", [lambda t: np.sin(30 * t), lambda t: 0.31 < t < 0.37])
def test_the_mesh_suits_a_forcing_that_starts_at_zero(start, shape):
    rod, size = (
        frfno.equation("diffusion", ndim=1, horizon=1.0),
        torch.zeros((), requires_grad=True),
    )
    right = frfno.solve(rod, 0 * LINE, 0.1, 0.7, 0.8, tol=1e-5, forcing=lambda t: LINE * shape(t))
    u = frfno.solve(rod, start * LINE, 0.1, 0.7, 0.8, forcing=lambda t: size * LINE * shape(t))
    assert float(torch.autograd.grad(u.sum(), size)[0]) == pytest.approx(float(right.sum()), 1e-2)


def test_the_mesh_suits_a_change_of_a_solution_at_rest():
    u0 = torch.zeros(25, dtype=torch.float64, requires_grad=True)
    frfno.solve(frfno.equation("fisher_kpp", ndim=1, horizon=1.0, rho=9.0), u0, 0.1, 1, 1).dot(
        LINE
    ).backward()
    assert relative(u0.grad, LINE * np.exp(9 - 0.1 * np.pi**2)) < 1e-2


@pytest.mark.parametrize("tracked", [False, True])
def test_a_front_that_settles_takes_few_steps(tracked):
    """It is unstable on the pilot's grid, and two passes on the fine one agree as if at rest."""
    equation = frfno.equation("allen_cahn", rho=300.0, horizon=0.05)
    x, y = (torch.pi * axis for axis in equation.grid(129).coordinates())
    u0, nu = x.sin() * (2 * y).sin() / 2, (0.4 * x.cos() * (2 * y).cos()).exp()
    _, info = frfno.solve(
        equation, u0.requires_grad_(tracked), nu, 0.7, 0.6, full_output=True, check_grid=False
    )
    assert info.error < 1e-3 and info.steps < 120
