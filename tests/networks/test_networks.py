from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import arguments, published, relative
from torch.nn.functional import interpolate

import frfno
from frfno.evaluation.metrics import relative_l2
from frfno.networks import layers
from frfno.networks.fno import filtered_coordinate
from frfno.networks.fourier import every, fourier, lowest
from frfno.networks.layers import from_hidden, resize
from frfno.networks.pointwise import Perceptron
from frfno.networks.spectral import Block, plain
from frfno.networks.spectral_training import tiled
from frfno.surrogate.models import MODELS
from frfno.surrogate.two_grid import two_grid_base

COUNTS = {
    "frfno": 1_880_817,
    "fno": 1_880_177,
    "pino": 1_880_177,
    "pdno": 380_281,
    "cno": 2_012_305,
    "deeponet": 2_072_704,
    "unet": 1_827_937,
}
SMALL = {"deeponet": {"width": 32}, "cno": {"width": 4, "blocks": 1}, "duhamel": {}}


def small(model, equation="burgers", **settings):
    torch.manual_seed(0)
    options = SMALL.get(model, {"width": 12} | ({"trunk": 8} if model == "two_grid" else {}))
    return frfno.Surrogate(equation, model, options, **settings)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(layers, "_TILE_BYTES", 512 // torch.get_num_threads())


def assert_same_with_gradients(found, expected, inputs):
    assert relative(found, expected) < 1e-12
    direction = torch.randn_like(found)
    gradients = (
        torch.autograd.grad(y, inputs, direction, retain_graph=True) for y in (found, expected)
    )
    assert all(relative(a, b) < 1e-11 for a, b in zip(*gradients, strict=True))


@pytest.mark.parametrize("model", COUNTS)
def test_published_parameter_counts(model):
    assert frfno.Surrogate("burgers", model).parameter_count() == COUNTS[model]


@pytest.mark.parametrize(
    "shape", [(21, 21), (8, 11), (9, 8), (9,), (8,), (8, 9, 10), (5, 6), (4, 3)]
)
def test_spectral_layer_and_its_gradients_against_the_fft(shape, small_tiles):
    torch.manual_seed(0)
    wavenumbers, dims = lowest(4, len(shape)), tuple(range(len(shape)))[::-1]
    k = torch.cartesian_prod(*map(torch.tensor, wavenumbers)).view(-1, len(shape))
    h, *block = (
        torch.randn(size, dtype=torch.float64, requires_grad=True)
        for size in [(*shape, 3, 3), (2, len(k), 3, 3), (3, 3), (3, 3), (3, 3)]
    )
    w, local, scale, shift = block = Block(*block)
    held = torch.tensor(
        [all(i in axis for i, axis in zip(row, every(shape), strict=True)) for row in k.tolist()]
    )
    spectrum, index = torch.fft.rfftn(h, dim=dims), tuple(k[held].T)
    mixed = torch.zeros_like(spectrum).index_put(index, spectrum[index] @ torch.complex(*w)[held])
    expected = (torch.fft.irfftn(mixed, shape[::-1], dims) + h @ local.T) * scale + shift

    stack = [block], [fourier(shape, wavenumbers, h.dtype, h.device)]
    for found in plain(h, *stack), torch.cat(tiled(h.split(2, -2), *stack), -2):
        assert_same_with_gradients(found, expected, (h, *block))


@pytest.mark.parametrize("name", ["burgers", "navier_stokes_3d"])
@pytest.mark.parametrize("rows", [1, 3])
def test_the_fourier_network_pads_after_lifting_and_crops_before_projecting(
    name, rows, small_tiles
):
    grid = frfno.equation(name).grid((9, 6, 7)[: frfno.equation(name).ndim])
    options = {"width": 3, "modes": 2, "depth": 3}
    network = frfno.Surrogate(name, "fno", options).operator.network.double()
    fields = torch.randn(3, 2 * grid.ndim - 2, *grid.shape, dtype=torch.float64)
    lifted, conditions = [], torch.rand(rows, 2, dtype=torch.float64)
    network.lift.register_forward_hook(lambda _, x, h: lifted.append(h))
    found = network(fields, conditions, grid)
    assert len(lifted) == 3

    h = torch.nn.functional.pad(torch.cat(lifted, -2), (0, 0, 0, 0, *[0, 4] * grid.ndim))
    transform = fourier(h.shape[:-2], lowest(2, grid.ndim), h.dtype, h.device)
    for i, (scale, shift) in enumerate(network.film(conditions)):
        h, local = torch.nn.functional.leaky_relu(h) if i else h, network.pointwise[i]
        block = Block(network.spectral[i], local.weight, torch.ones(3), local.bias)
        h = scale * plain(h, [block], [transform]) + shift
    expected = from_hidden(network.project(h[tuple(slice(n) for n in grid.shape[::-1])]))
    assert_same_with_gradients(found, expected, list(network.parameters()))
    with torch.no_grad():
        assert relative(network(fields, conditions, grid), expected) < 1e-12


@pytest.mark.parametrize("rows", [1, 3])
def test_pdno_multiplies_every_mode_by_its_symbol(rows, small_tiles):
    grid = frfno.equation("burgers").grid((7, 9))
    network = frfno.Surrogate("burgers", "pdno", {"width": 3, "depth": 1}).operator.network.double()
    lifted, symbols, conditions = [], [], torch.rand(rows, 2, dtype=torch.float64)
    network.lift.register_forward_hook(lambda _, x, h: lifted.append(h))
    network.symbols[0].register_forward_hook(lambda _, x, symbol: symbols.append(symbol))
    found = network(torch.randn(3, 2, 7, 9, dtype=torch.float64), conditions, grid)

    h, ((scale, shift),) = torch.cat(lifted, -2), network.film(conditions)
    symbol = torch.fft.ifftshift(torch.complex(*symbols[0].chunk(2, -1)).unflatten(0, (5, 7)), 1)
    mixed = torch.fft.irfftn(torch.fft.rfftn(h, dim=(1, 0)) * symbol, (7, 9), (1, 0))
    expected = from_hidden(network.project((mixed + network.pointwise[0](h)) * scale + shift))
    assert_same_with_gradients(found, expected, list(network.parameters()))


def test_the_tiled_perceptron_is_the_plain_one():
    torch.manual_seed(0)
    network, x = Perceptron(5, 3).double(), torch.randn(3, 900, 5).double().requires_grad_()
    expected = torch.nn.Sequential(*network)(x)
    assert_same_with_gradients(network(x), expected, (x, *network.parameters()))


@pytest.mark.parametrize("n", [8, 17, 40])
def test_dynfrac_is_the_papers_two_dimensional_filter(n):
    x = np.linspace(0, 1, n)[:, None] * np.ones(n + 3)
    kx, ky = np.meshgrid(*(np.abs(np.fft.fftfreq(m) * m).round() for m in x.shape), indexing="ij")
    size = np.hypot(kx, ky)
    multiplier = np.where(size > 0, size, np.inf) ** -0.7 * (np.maximum(kx, ky) < 10)
    found = filtered_coordinate(
        torch.tensor(x[None, None, :, :1]), torch.tensor([0.7], dtype=torch.float64), 10
    )
    assert (
        relative(found[0, 0].expand(x.shape), np.fft.ifft2(np.fft.fft2(x) * multiplier).real)
        < 1e-12
    )


@pytest.mark.parametrize("size", [(34, 20), (8, 4)])
@pytest.mark.parametrize(
    ("mode", "aligned"), [("bicubic", False), ("bilinear", False), ("bilinear", True)]
)
def test_resizing_by_matrices_is_interpolate(size, mode, aligned):
    x = torch.randn(2, 3, 17, 9, dtype=torch.float64)
    expected = interpolate(x, size, mode=mode, align_corners=aligned, antialias=mode == "bicubic")
    assert relative(resize(x, size, mode, aligned=aligned), expected) < 1e-12


@pytest.mark.parametrize("model", MODELS)
def test_every_parameter_learns_and_a_tiny_set_is_fitted(model):
    problem = published("burgers", 17).to("cpu", torch.float32)
    target, surrogate = frfno.solve("burgers", *arguments(problem)), small(model)
    if model == "two_grid":  # as training keeps it
        problem = replace(problem, base=two_grid_base(problem, surrogate.operator.trunk))
    surrogate.operator.std.copy_(target.std())
    optimizer, errors = torch.optim.Adam(surrogate.parameters(), 3e-3), []
    for _ in range(150):
        optimizer.zero_grad()
        errors.append(relative_l2(surrogate(problem), target).mean())
        errors[-1].backward()
        if len(errors) == 1 + (model == "two_grid"):  # whose last layer starts at zero
            assert [k for k, p in surrogate.named_parameters() if not p.grad.abs().sum() > 0] == []
        optimizer.step()
        if errors[-1] < errors[0] / 2:
            break
    assert errors[-1] < errors[0] / 2


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("name", "nodes"), [("burgers", (33, 20)), ("burgers_vector", 9), ("navier_stokes_2d", 16)]
)
def test_shared_orders_and_batching_change_nothing_on_any_grid(model, name, nodes):
    p, surrogate = published(name, nodes, 3), small(model, name).double()
    shared = surrogate.predict(p.u0, p.nu, 0.8, 0.6)
    assert shared.shape == p.u0.shape
    assert relative(surrogate.predict(p.u0, p.nu, [0.8] * 3, [0.6] * 3), shared) < 1e-11
    mixed = surrogate.predict(p.u0, p.nu, [0.6, 0.8, 0.9], [0.5, 0.6, 0.7])
    assert relative(mixed[1], shared[1]) < 1e-11 < relative(mixed[0], shared[0])


@pytest.mark.parametrize("modes", [16, 24])
def test_more_modes_than_the_grid_holds_are_all_trained(modes):
    surrogate = frfno.Surrogate("burgers", "fno", {"width": 4, "modes": modes})
    surrogate(published("burgers", 17).to("cpu", torch.float32)).square().sum().backward()
    assert surrogate.operator.network.period(surrogate.equation.grid(17)) == (2 * modes,) * 2
    assert (surrogate.operator.network.spectral[0].grad.abs().sum((0, 2, 3)) > 0).all()


def test_proportional_padding_keeps_the_period():
    grids = [frfno.equation("burgers").grid(n) for n in (17, 129)]
    for padding, periods in ("fixed", [21, 133]), ("proportional", [21, 168]):
        network = frfno.Surrogate(
            "burgers", "fno", {"width": 4, "padding": padding}
        ).operator.network
        assert [network.period(grid)[0] for grid in grids] == periods


@pytest.mark.parametrize("name", ["burgers", "coupled"])
def test_duhamel_predicts_the_same_with_and_without_a_gradient(name, small_tiles):
    surrogate, problem = small("duhamel", name).double(), published(name, 9, 3)
    tracked = surrogate(problem)
    with torch.no_grad():
        assert relative(surrogate(problem), tracked) < 1e-13


def test_duhamel_converges_as_the_grid_is_refined():
    surrogate, residuals = small("duhamel"), []
    for nodes in (33, 65, 129):
        given = arguments(published("burgers", nodes, 1))
        residual = surrogate.predict(*given) - frfno.propagate("burgers", *given)
        residuals.append(residual[..., :: nodes // 32, :: nodes // 32])
    assert relative(residuals[1], residuals[2]) < 0.7 * relative(residuals[0], residuals[2]) < 0.1
