from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch
from helpers import relative, smooth
from hypothesis import given
from hypothesis import strategies as st
from pymittagleffler import mittag_leffler as reference

import frfno
from frfno.memory.mittag_leffler import mittag_leffler

Z = np.concatenate([[0], np.logspace(-8, 12, 600)])


def table(alpha, z=Z, steps=None, dtype=torch.float64):
    z = torch.tensor(z, dtype=dtype).view(-1, 1, 1)
    return mittag_leffler(torch.tensor([alpha], dtype=dtype), z, steps).flatten().numpy()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 2e-6)])
def test_closed_forms(dtype, tolerance):
    assert np.abs(table(1.0, dtype=dtype) - np.exp(-Z)).max() < tolerance
    assert np.abs(table(0.5, dtype=dtype) / scipy.special.erfcx(Z) - 1).max() < 10 * tolerance


@given(st.floats(0.01, 1))
def test_table_between_its_nodes(alpha):
    z = Z[Z < 1e8]
    assert np.abs(table(alpha, z) - reference(-z, alpha, 1.0).real).max() < 1e-7


@pytest.mark.parametrize("alpha", [0.1, 0.73, 1.0])
@pytest.mark.parametrize("steps", [1, 7, 400])
def test_l1_table_is_the_papers_recurrence(alpha, steps):
    b = np.diff([0, *np.arange(1, steps + 1) ** (1 - alpha)]) / scipy.special.gamma(2 - alpha)
    g = [np.ones_like(Z)]
    for n in range(1, steps + 1):
        history = b[n - 1] * g[0] + sum((b[n - i - 1] - b[n - i]) * g[i] for i in range(1, n))
        g.append(history / (b[0] + steps**-alpha * Z))
    assert np.abs(table(alpha, steps=steps) - g[-1]).max() < 1e-6


@dataclass(frozen=True, kw_only=True)
class System(frfno.Equation):
    horizon: float = 0.05
    components = 2


SYSTEMS = {
    "real": System(coupling=[[1.2, 0.8], [0.3, 0.6]]),
    "rotating": System(coupling=[[1.0, -30.0], [30.0, 1.0]]),
    "cross-diffusion": System(diffusion=[[1, 0.4], [-0.3, 0.5]], coupling=[[1, 5], [-2, 1]]),
    "diagonal": System(diffusion=[[1, 0], [0, 0.5]], coupling=[[2, 0], [0, 0]]),
}
PAIR = np.stack([smooth(9, seed)[0] for seed in (0, 1)])


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("nu", [[0.7], [0.7, 1.3]])
def test_matrix_exponential_at_order_one(name, nu):
    system = SYSTEMS[name]
    spectrum = scipy.fft.dstn(PAIR[:, 1:-1, 1:-1], 1, axes=(1, 2), norm="ortho")
    diffusion = np.array(nu)[:, None] * np.array(system.diffusion or np.eye(2))
    for i, j in np.ndindex(7, 7):
        power = (np.pi**2 * ((i + 1) ** 2 + (j + 1) ** 2)) ** 0.6
        step = scipy.linalg.expm(-system.horizon * (diffusion * power + system.coupling))
        spectrum[:, i, j] = step @ spectrum[:, i, j]
    expected = scipy.fft.dstn(spectrum, 1, axes=(1, 2), norm="ortho")
    assert relative(frfno.propagate(system, PAIR, nu, 1, 0.6)[:, 1:-1, 1:-1], expected) < 1e-7


@pytest.mark.parametrize("name", SYSTEMS)
def test_solver_agrees_with_the_matrix_propagator(name):
    given = SYSTEMS[name], PAIR, [0.7, 1.3], 0.7, 0.6
    assert relative(frfno.solve(*given, steps=1000), frfno.propagate(*given)) < 1e-5
    discrete = frfno.solve(*given, scheme="paper", steps=30)
    assert relative(discrete, frfno.propagate(*given, steps=30)) < 1e-6


@pytest.mark.parametrize("name", ["burgers", "burgers_periodic", *SYSTEMS])
def test_gradients_in_orders_and_coefficient(name):
    u0 = torch.from_numpy(PAIR if name in SYSTEMS else PAIR[0] + (name == "burgers_periodic"))
    point = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.9, 0.63, 0.57)]

    def response(*values):
        return (frfno.propagate(SYSTEMS.get(name, name), u0, *values) * u0).sum()

    assert torch.autograd.gradcheck(response, point, eps=1e-5, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("matrices", "reason"),
    [
        ({"coupling": [[-50, 1], [0, 1]]}, "not dissipative"),
        ({"coupling": [[-50, 0], [0, 1]]}, "not dissipative"),
        ({"diffusion": [[1, 3], [3, 1]]}, "not dissipative"),
        ({"coupling": [[1, 1], [0, 1]]}, "defective"),
    ],
)
def test_unusable_matrices_are_refused(matrices, reason):
    with pytest.raises(ValueError, match=reason):
        frfno.propagate(System(**matrices), PAIR, 1.0, 0.8, 0.6)
    if reason != "defective":
        with pytest.raises(ValueError, match=reason):
            frfno.solve(System(**matrices), PAIR, 1.0, 0.8, 0.6)
