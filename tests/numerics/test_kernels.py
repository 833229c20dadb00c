"""Each compiled loop against its torch form."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import relative

import frfno
from frfno.numerics import tridiagonal
from frfno.numerics.axes import WALLS
from frfno.solver.implicit import fused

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


def test_cold_processes_do_not_mix_up_their_compiled_code(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "import sys, time, numpy as np\n"
        "from numba.core.caching import IndexDataCacheFile as Index\n"
        "from frfno.runtime.compiled import compiled\n"
        "save = Index._save_index\n"
        "Index._save_index = lambda *a: (time.sleep(2), save(*a))\n"  # so that the two overlap
        "size = compiled(lambda u: u.itemsize)\n"
        "assert size(np.zeros(1, sys.argv[1])) == int(sys.argv[1][1])\n"
    )
    jobs = [subprocess.Popen([sys.executable, "kernel.py", kind]) for kind in ("f4", "f8")]
    assert [job.wait() for job in jobs] == [0, 0]
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
