import math

import numpy as np
import pytest
import scipy.fft
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from frfno import DirichletGrid, PeriodicGrid
from frfno.numerics.transforms import LARGEST_MATRIX

shapes = st.lists(st.integers(4, 12), min_size=1, max_size=3).map(tuple)
kinds = st.sampled_from([DirichletGrid, PeriodicGrid])


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("shape", [(9, 14), (5,), (6, 7, 5), (LARGEST_MATRIX + 9, 6)])
def test_sine_transform_is_scipys(shape):
    grid = DirichletGrid(shape, (1.0,) * len(shape))
    u = grid.interior(noise(2, *shape))
    expected = scipy.fft.dstn(u.numpy(), type=1, axes=grid.dims, norm="ortho")
    assert relative(grid.transform(u).movedim(-1, 0), expected) < 1e-13


@given(kinds, shapes)
def test_transform_is_orthonormal_and_inverts(kind, shape):
    grid = kind(shape, (1.0,) * len(shape))
    u = grid.interior(noise(3, 2, *shape))
    assert grid.transform(u).norm() == pytest.approx(u.norm())
    assert relative(grid.inverse(grid.transform(u)), u) < 1e-13


@pytest.mark.parametrize("shape", [(8, 9), (LARGEST_MATRIX + 2, 5)])
def test_periodic_fractional_laplacian_is_the_fft_multiplier(shape):
    grid, u = PeriodicGrid(shape, (1.0, 2.0)), noise(1, 1, *shape)
    kx, ky = (2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(shape, grid.spacing, strict=True))
    expected = np.fft.ifft2(np.fft.fft2(u) * (kx[:, None] ** 2 + ky**2) ** 0.3).real
    power = grid.symbol_power(torch.tensor([0.3], dtype=torch.float64))
    assert relative(grid.inverse(grid.transform(u) * power), expected) < 1e-12


def test_paper_symbol_is_the_five_point_laplacian():
    grid = DirichletGrid((9, 13), (1.0, 3.0), accurate=False)
    u = grid.embed(grid.interior(noise(9, 13)))
    (hx, hy), inner = grid.spacing, u[1:-1, 1:-1]
    stencil = (2 * inner - u[2:, 1:-1] - u[:-2, 1:-1]) / hx**2
    stencil += (2 * inner - u[1:-1, 2:] - u[1:-1, :-2]) / hy**2
    assert relative(grid.inverse(grid.transform(inner) * grid.symbol(u)), stencil) < 1e-12


@pytest.mark.parametrize("kind", [DirichletGrid, PeriodicGrid])
@pytest.mark.parametrize("n", [16, 17, LARGEST_MATRIX + 10])
def test_spectral_derivatives(kind, n):
    grid = kind((n, 8), (2.0, 1.0))
    x, y = grid.coordinates()
    u, slope = (
        grid.interior(f * torch.sin(2 * math.pi * y))
        for f in [(math.pi * x).sin(), math.pi * (math.pi * x).cos()]
    )
    assert relative(grid.derivative(u, 0), slope) < 1e-11
    assert relative(grid.flux_derivative(u**2, 0), 2 * u * slope) < 1e-11


@pytest.mark.parametrize("kind", [DirichletGrid, PeriodicGrid])
@pytest.mark.parametrize("target", [(33, 20), (7, 9), (9, 8)])
def test_resampling_is_exact_for_resolved_fields(kind, target):
    def fields(grid):
        x, y = (2 * math.pi * c for c in grid.coordinates())
        return x.sin() * (2 * y).sin(), 2 + x.cos() * y.cos()

    source, target = kind((17, 16), (1.0, 1.0)), kind(target, (1.0, 1.0))
    (u, nu), (expected_u, expected_nu) = fields(source), fields(target)
    assert (source.resample(u, target) - expected_u).abs().max() < 1e-12
    assert relative(source.resample(nu, target, zero_walls=False), expected_nu) < 1e-12


def test_cubic_refinement_is_torchs_bicubic():
    u = noise(2, 1, 9, 7)
    expected = torch.nn.functional.interpolate(u, (17, 13), mode="bicubic", align_corners=True)
    assert relative(DirichletGrid((9, 7), (1.0, 1.0)).refine_cubic(u), expected) < 1e-13


@pytest.mark.parametrize("kind", [DirichletGrid, PeriodicGrid])
@pytest.mark.parametrize(("accurate", "order"), [(False, 0.9), (True, 4.5)])
@pytest.mark.parametrize("form", ["self_advection", "advection"])
def test_measured_order_of_advection(kind, accurate, order, form):
    def error(n):
        grid = kind((n + kind.walls,), (1.0,), accurate)
        x = 2 * math.pi * grid.interior(grid.coordinates()[0])
        u, slope = x.sin() + 0.3 * (2 * x).sin(), 2 * math.pi * (x.cos() + 0.6 * (2 * x).cos())
        found = grid.self_advection(u, 0) if form == "self_advection" else grid.advection(u, u, 0)
        return relative(found, u * slope)

    assert math.log2(error(64) / error(128)) > order


def test_flux_form_conserves():
    grid, u = PeriodicGrid((32, 8), (1.0, 1.0)), noise(1, 1, 32, 8)
    assert abs(grid.self_advection(u, 0).sum()) < 1e-10
    assert abs(grid.transport(u, [u.roll(1, -1), u.flip(-2)]).sum()) < 1e-10
