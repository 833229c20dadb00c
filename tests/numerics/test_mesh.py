import math

import numpy as np
import pytest
from pymittagleffler import mittag_leffler

from frfno.memory import mesh


def weights_on(sigmas, alpha, power, degree):
    """For each step of a mesh: the guess's weights, the memory's, and the leading one."""
    meshes = np.zeros(1, np.dtype(mesh.FIELDS))
    mesh.begin(meshes, np.array([power]), np.array([degree]))
    for j, sigma in enumerate(sigmas, 1):
        meshes["sigma"][0, j] = sigma
        weights, leading = np.empty((1, 2, mesh.ROWS)), np.empty((1, 1))
        terms = mesh.terms_of(np.ones((1, 1, 1)), np.full((1, 1, 1), alpha))
        mesh.step_weights(meshes, terms, np.zeros(1), weights, leading)
        yield *weights[0], leading[0, 0]
        meshes["count"] += 1


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.999, 1.0])
@pytest.mark.parametrize("degree", [3, 4])
def test_polynomials_in_sigma_are_differentiated_exactly_on_a_rough_mesh(alpha, degree):
    sigmas = np.cumsum(10 ** np.random.default_rng(0).uniform(-1, 0, 20)) / 10
    increments = np.zeros(mesh.ROWS)
    increments[1:21] = np.diff(sigmas**degree, prepend=0)
    *_, (guess, memory, _) = weights_on(sigmas, alpha, 2.0, degree)
    p = degree / 2  # u = t^p
    exact = math.gamma(p + 1) / math.gamma(p + 1 - alpha) * sigmas[-1] ** (2 * (p - alpha))
    assert guess @ increments == pytest.approx(increments[20], rel=1e-9)
    assert memory @ increments == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.0])
def test_the_order_on_a_solution_that_starts_like_a_power(alpha):
    def error(steps):
        increments, u = np.zeros(mesh.ROWS), 1.0
        sigmas = (np.arange(1, steps + 1) / steps) ** 1.5
        for j, (guess, memory, leading) in enumerate(weights_on(sigmas, alpha, 1 / alpha, 3), 1):
            new = (leading * (u + guess @ increments) - memory @ increments) / (leading + 2)
            increments[j], u = new - u, new
        return abs(u - mittag_leffler(-2.0, alpha, 1.0).real)

    assert math.log2(error(23) / error(46)) > 2.7


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.5, 0.999])
@pytest.mark.parametrize("error", [1e-5, 1e-11])
def test_the_sum_of_exponentials_is_the_kernel(alpha, error):
    t, (rates, coefficients) = np.logspace(-9, 0, 500), mesh.exponentials(alpha, 1e-9, error)
    total = np.exp(-t[:, None] * rates) @ coefficients
    assert np.abs(total * t**alpha * math.gamma(1 - alpha) - 1).max() < 2 * error
