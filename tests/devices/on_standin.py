"""What runs on the stand-in device. `test_standin.py` starts these in a process of their own."""

import math
from dataclasses import replace

import lightning
import numpy as np
import pytest
import standin
import torch
from helpers import CPU, arguments, published, relative
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from standin import DEVICE, counting

import frfno
from frfno.cli import compose
from frfno.data import cache as cache_module
from frfno.data.labels import Recipe
from frfno.data.plan import plan
from frfno.solver import chunks, methods
from frfno.solver.implicit import refinement
from frfno.surrogate.models import MODELS

SMALL = chunks._WORTH_A_GPU


@pytest.fixture(autouse=True)
def _small_solves_stay_on_the_device(monkeypatch):
    monkeypatch.setattr(chunks, "_WORTH_A_GPU", 0)


def waits(count):
    return count.syncs.total() + count.uploads.total()


def problem(name, nodes=9, count=2, **changes):
    found = published(name, nodes, count).to(CPU, torch.float32)
    uniform = {"nu": found.nu.mean((2, 3), keepdim=True).expand_as(found.nu)}
    return replace(found, **(uniform if changes.pop("uniform", False) else {}), **changes)


def test_the_device_does_catch_mistakes():
    with counting() as count:
        u = torch.ones(3).to(DEVICE)
        with pytest.raises(RuntimeError, match="same device"):
            u + torch.ones(3)
        with pytest.raises(TypeError, match="numpy"):
            u.numpy()
        assert float(u.sum()) == 3
    assert (count.uploads.total(), count.syncs.total()) == (1, 1)


ONE = torch.ones(2)
DISC = {"operator": "integral", "region": "(x - 0.5)**2 + (y - 0.5)**2 < 0.2"}
SOLVES = {
    "exact": ("diffusion", {"uniform": True}, {}),
    "krylov": ("diffusion", {}, {"snapshots": 2}),
    "exponential": ("allen_cahn", {"uniform": True, "alpha": ONE}, {}),
    "spectral": ("navier_stokes_2d", {"nodes": 32, "alpha": ONE}, {}),
    "implicit": ("burgers", {}, {"snapshots": 3}),
    "ring": ("burgers_periodic", {"nodes": 8}, {}),
    "system": ("coupled", {"count": 1}, {}),
    "3-D": ("navier_stokes_3d", {"nodes": 6, "count": 1}, {"tol": 1e-2}),
    "forced": ("fisher_kpp", {}, {"forcing": lambda t: math.sin(100 * t)}),
    "flux": ("burgers", {"count": 1}, {"equation": {"operator": "flux"}, "tol": 1e-2}),
    "disc": ("allen_cahn", {"count": 1}, {"equation": DISC, "tol": 1e-2}),
    "stable": ("diffusion", {"count": 1}, {"equation": {"operator": "stable", "skew": 0.3}}),
    "wave": ("allen_cahn", {"alpha": 1.5 * ONE}, {"equation": {"memory": [[1, 0.5]]}, "tol": 1e-2}),
    "two grids": ("burgers", {"nodes": 17, "count": 1}, {"coarse": 9, "tol": 1e-2}),
    "uniform": ("burgers", {}, {"steps": 20}),
    "paper": ("coupled", {}, {"scheme": "paper", "steps": 100}),
}


@pytest.mark.parametrize("method", SOLVES)
def test_each_method_agrees_with_the_cpu(method, monkeypatch):
    name, changes, options = SOLVES[method]
    given = problem(name, **changes)
    options = {"check_grid": method == "implicit", **options}
    name = frfno.equation(name, **options.pop("equation", {}))
    expected = frfno.solve(name, *arguments(given), **options)
    if method in ("exact", "krylov", "exponential"):
        monkeypatch.delattr(refinement, "refine")
    with counting() as count:
        u = frfno.solve(name, *arguments(given.to(DEVICE)), **options)
    assert u.device == DEVICE and count.launches.total() > 50
    assert relative(u.cpu(), expected) < options.get("tol", 1e-3) / 2


@pytest.mark.parametrize("name", ["burgers", "coupled", "navier_stokes_2d", "allen_cahn"])
def test_in_float64_the_device_takes_the_very_steps_of_the_compiled_loops(name, monkeypatch):
    monkeypatch.setattr(methods, "_SHORTCUTS", ())
    given = published(name, 12, 1)
    expected, info = frfno.solve(name, *arguments(given), full_output=True)
    u, own = frfno.solve(name, *arguments(given.to(DEVICE)), full_output=True)
    assert relative(u.cpu(), expected) < 1e-8 and (info.steps == own.steps).all()


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", ["burgers", "diffusion"])
def test_gradients_agree_with_the_cpu(name, float64):
    def gradients(device):
        leaves = [a.detach().to(device).requires_grad_() for a in arguments(problem(name))]
        frfno.solve(name, *leaves).square().sum().backward()
        return [leaf.grad.cpu() for leaf in leaves]

    expected = gradients(CPU)
    with counting(float64):
        assert max(map(relative, gradients(DEVICE), expected)) < 5e-3


BY_END = {"x-": {"value": [[0, 0], [0.05, 1]]}, "x+": {"robin": [1, 1, "k*t"]}}
FORMULAS = {
    "stencil": {"terms": "k*lap(u**3)/99 - dx(field*u)", "ndim": 1, "walls": "neumann"},
    "walls": {"terms": "-k*dx(u) + x*t", "ndim": 2, "walls": BY_END | {"y": "neumann"}},
    "ode": {"terms": {"a": "-k*b", "b": "max(a, 0)"}, "ndim": 0},
}


@pytest.mark.parametrize(
    ("name", "float64"), [*((name, True) for name in FORMULAS), ("walls", False)]
)
def test_formulas_and_their_gradients_agree_with_the_cpu(name, float64):
    def solved(device):
        k, given = torch.tensor(0.5).to(device).requires_grad_(), FORMULAS[name]
        parameters = {"k": k} | ({"field": np.linspace(0, 1, 9)} if name == "stencil" else {})
        equation = frfno.equation("formula", horizon=0.1, parameters=parameters, **given)
        u0 = torch.linspace(0.5, 1, 9).expand((9,) * given["ndim"]) if given["ndim"] else ONE
        space = {"nu": "1 + x", "s": 0.8} if given["ndim"] else {}
        u = frfno.solve(equation, u0.contiguous().to(device), alpha=0.8, tol=1e-2, **space)
        u.square().sum().backward()
        assert u.device == device
        return u.cpu(), k.grad.cpu()

    expected = solved(CPU)
    with counting(float64):
        assert max(map(relative, solved(DEVICE), expected)) < 5e-3


def test_a_small_solve_goes_to_the_cpu_and_comes_back(monkeypatch):
    monkeypatch.setattr(chunks, "_WORTH_A_GPU", SMALL)
    given = problem("burgers")
    with counting() as count:
        u = frfno.solve("burgers", *arguments(given.to(DEVICE)))
    assert u.device == DEVICE and count.launches.total() < 100
    assert torch.equal(u.cpu(), frfno.solve("burgers", *arguments(given)))


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", ["burgers", "coupled", "navier_stokes_2d", "duhamel/burgers"])
def test_predictions_agree_with_the_cpu(name, float64):
    given = problem(equation := name.rpartition("/")[2], 32)
    expected = frfno.load(name).predict(*arguments(given))
    linear = frfno.propagate(equation, *arguments(given))
    with counting(float64):
        u = frfno.load(name, DEVICE).predict(*arguments(given.to(DEVICE)))
        assert u.device == DEVICE and relative(u.cpu(), expected) < 1e-4
        assert (
            relative(frfno.propagate(equation, *arguments(given.to(DEVICE))).cpu(), linear) < 1e-5
        )


def labels(device, *settings):
    config = compose.fresh([*settings, f"paths.data={device.type}"])
    return plan(config, device, progress=False).train()


@pytest.mark.parametrize(
    ("settings", "calls", "most_waits"),
    [
        (("experiment=accurate", "labels.shock_s=0"), 14_000, 450),
        (("experiment=wide", "equation=fisher_kpp", "data.wide.published=0"), 14_000, 900),
        (("data.order_grid=2", "data.fields=4", "labels.steps=[[17,40]]"), 2_500, 40),
    ],
    ids=["accurate", "wide", "paper"],
)
def test_missing_chunks_are_one_solve_within_a_budget(
    monkeypatch, tmp_path, settings, calls, most_waits
):
    monkeypatch.setattr(cache_module, "_CHUNK_VALUES", 1)  # files of four
    settings = *settings, "labels.nodes=17", "data.samples=16"
    expected = labels(CPU, *settings)
    with counting() as count:
        found = labels(DEVICE, *settings)
    assert max(map(relative, found.u, expected.u)) < 2e-3
    assert torch.equal(found.problem.time, expected.problem.time)
    names = [
        sorted(p.relative_to(root) for p in root.rglob("*.safetensors"))
        for root in (tmp_path / "cpu", tmp_path / "standin")
    ]
    assert names[0] == names[1] and len(names[0]) == 4
    assert count.launches.total() < calls and waits(count) < most_waits, count


def test_a_full_device_takes_fewer_chunks_and_ranks_take_their_share(monkeypatch):
    sizes, make = [], Recipe.make

    def cramped(self, draws, device):
        sizes.append(len(draws))
        if len(draws) > 8:
            raise torch.OutOfMemoryError
        return make(self, draws, CPU)

    monkeypatch.setattr(cache_module, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(Recipe, "make", cramped)
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert len(labels(DEVICE, "experiment=smoke", "data.fields=8")) == 32
    assert sizes == [16, 8, 8, 8, 8]


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Watch(lightning.Callback):
    """The loss of each step, and the waits from the end of one step to the end of the next."""

    def __init__(self):
        self.losses, self.totals = [], []

    def on_train_batch_end(self, trainer, module, *_):
        self.losses.append(module.step_loss)
        self.totals.append(standin.count.syncs + standin.count.uploads)


def trained(device, cache, *settings):
    small = "experiment=smoke", "data.validation_samples=1", "labels.checks=0", "evaluation.grids=1"
    module, data = frfno.build(frfno.configure(*small, f"paths.data={cache}", *settings))
    data.given_device, watch = CPU, Watch()
    trainer = lightning.Trainer(
        strategy=SingleDeviceStrategy(device, Accelerator()),
        max_steps=5,
        num_sanity_val_steps=0,
        enable_checkpointing=False,
        enable_model_summary=False,
        callbacks=[watch],
    )
    trainer.fit(module, data)
    error = float(trainer.callback_metrics["validation/rel_l2_percent"])
    return np.array([*map(float, watch.losses), error]), watch.totals[3] - watch.totals[1]


NARROW = {"cno": ["model.blocks=1"], "deeponet": ["model.basis=4"], "unet": []}


@pytest.mark.parametrize(
    "settings",
    [
        *([f"model={name}"] for name in MODELS),
        ["model=two_level", "equation=coupled", "labels=accurate"],
        ["model=frfno", "equation=navier_stokes_2d", "data.snapshots=2"],
    ],
    ids=" ".join,
)
def test_training_follows_the_cpu_and_a_step_waits_for_nothing(cache, settings):
    settings = *settings, *NARROW.get(settings[0][6:], ["model.depth=1"]), "model.width=4"
    settings += ("optimizer.name=adam",)  # SOAP waits for its eigenvectors, every tenth step
    expected, _ = trained(CPU, cache, *settings)
    with counting():
        found, waited = trained(DEVICE, cache, *settings)
    assert np.abs(found / expected - 1).max() < 1e-3 and not waited, waited


@pytest.mark.parametrize("model", ["frfno", "pino", "two_level", "duhamel"])
def test_training_needs_no_float64_on_the_device(cache, model):
    settings = f"model={model}", "model.width=4", "model.depth=1"
    with counting(float64=False):
        found, _ = trained(DEVICE, cache, *settings)
        assert len(labels(DEVICE, "experiment=smoke")) == 16
    assert np.abs(found / trained(DEVICE, cache, *settings)[0] - 1).max() < 1e-4
