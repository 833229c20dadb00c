"""Each compiled loop against its torch form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import relative

import frfno
from frfno.numerics import tridiagonal
from frfno.numerics.axes import WALLS
from frfno.solver import fused

SHAPES = [(9,), (7, 12), (6, 5, 8)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", WALLS)
@pytest.mark.parametrize("accurate", [True, False])
@pytest.mark.parametrize(("dtype", "digits"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
def test_advection(shape, kind, accurate, dtype, digits):
    """On noise, WENO's weights amplify rounding where mirrored ghosts make a stencil flat."""
    torch.manual_seed(0)
    grid = frfno.Grid(shape, (2.0,) * len(shape), accurate, (kind,) * len(shape))
    u, v = grid.interior(torch.randn(2, 3, 2, *shape, dtype=dtype))
    u[0], v = 0, 1e-4 * v[:, :1]

    def terms(grid):
        each = [(grid.self_advection(u, a), grid.advection(u, v, a)) for a in range(grid.ndim)]
        return [*sum(each, ()), grid.transport(u, [v] * grid.ndim)]

    for found, expected in zip(terms(replace(grid, fused=True)), terms(grid), strict=True):
        assert relative(found, expected) < digits


@pytest.mark.parametrize("solver", [tridiagonal.Upwind, fused.Upwind])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("dim", [-1, -2])
@pytest.mark.parametrize("drift", [0, 3])
def test_upwind_lines_solve_their_equation(solver, periodic, dim, drift):
    torch.manual_seed(0)
    velocity, b = torch.randn(2, 2, 1, 7, 10, dtype=torch.float64)
    velocity, diagonal = velocity + drift, 0.5 + torch.rand_like(b)
    x = solver(velocity, 0.1, diagonal, dim, periodic).solve(b.clone())
    rightward, leftward = (
        np.moveaxis((v * x).numpy(), dim, 0) for v in (velocity.relu(), (-velocity).relu())
    )
    pad = [(1, 1)] + [(0, 0)] * 3, "wrap" if periodic else "constant"
    outflow = rightward + leftward - np.pad(rightward, *pad)[:-2] - np.pad(leftward, *pad)[2:]
    assert relative(x.numpy() + np.moveaxis(outflow, 0, dim) / 0.1 / diagonal.numpy(), b) < 1e-10
