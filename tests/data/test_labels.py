import json
import shutil

import pytest
import torch
from helpers import CPU, EQUATIONS, ROOT, arguments, published, relative

import frfno
from frfno.cli import compose
from frfno.data import cache as cache_module
from frfno.data.labels import Recipe
from frfno.data.plan import plan
from frfno.files.storage import read_tensors, write_tensors


def planned(*settings):
    return plan(compose.fresh(settings), CPU, progress=False)


@pytest.fixture
def solved(monkeypatch):
    """The sizes of the chunks that get solved, with chunks of four."""
    sizes, make = [], Recipe.make
    monkeypatch.setattr(cache_module, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(
        Recipe, "make", lambda self, d, on: sizes.append(len(d)) or make(self, d, on)
    )
    return sizes


def test_published_label_statistics():
    """40 steps move them by 2e-4; `frfno labels` prints them for the full 400."""
    u = planned("labels.steps=[[17,40]]").train().u
    assert u.shape == (10368, 1, 1, 17, 17)
    assert float(u.mean()) == pytest.approx(0.0052, abs=1e-4)
    assert float(u.std()) == pytest.approx(0.2338, abs=1.5e-3)


def test_published_range_of_nu():
    source = planned().distribution
    nu = source.render(source.on_order_grid(128, [0.5] * 9, [0.5] * 9), source.equation.grid(17)).nu
    assert (float(nu.min()), float(nu.max())) == pytest.approx((0.11, 6.8), rel=0.04)
    assert relative(nu.mean((1, 2, 3)), torch.ones(len(nu))) < 1e-12


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_draw_is_one_function_on_all_grids(name):
    coarse = published(name, 12)
    fine = published(name, coarse.grid.refined(2).shape[0]).resampled(coarse.grid)
    assert relative(fine.u0, coarse.u0) < 1e-12
    assert relative(fine.nu, coarse.nu) < 1e-12


def test_fields_have_their_stated_statistics():
    p = published("burgers_vector", 129)
    u = p.grid.interior(p.u0)
    assert (u.mean((2, 3)) - 0.6).abs().max() < 1e-12
    assert (u.std((2, 3), correction=0) - 0.18).abs().max() < 1e-12
    middle = torch.tensor([0.25, 0.3], dtype=torch.float64).view(2, 1, 1)
    assert ((p.nu - middle).abs().amax((2, 3)) - 0.1).abs().max() < 1e-12
    assert set(published("navier_stokes_2d", 16, 24).nu.unique().tolist()) == {0.1, 0.15, 0.2}


def test_accurate_labels_are_fine_solves_sampled_at_the_nodes():
    made = planned("labels=accurate", "data.samples=4", "labels.nodes=17", "labels.shock_s=0.55")
    labels, source = made.train(), made.distribution
    assert (labels.problem.s < 0.55).any() and (labels.problem.s > 0.55).any()
    draws = source.independent("train", 4, (0.55, 0.95), (0.35, 0.78))
    for i, s in enumerate(draws.s):
        factor = 2 if s < 0.55 else 1
        fine = source.render(draws[i : i + 1], source.equation.grid(16 * factor + 1))
        expected = frfno.solve("burgers", *arguments(fine))[..., ::factor, ::factor]
        assert (
            relative(
                labels.u[i],
                frfno.solve("burgers", *arguments(fine), tol=1e-5)[..., ::factor, ::factor],
            )
            < 1e-3
        )
        assert relative(labels.u[i], expected) < 1e-5


def test_the_key_holds_what_changes_labels_and_nothing_else(solved):
    def cost(*settings):
        solved.clear()
        planned("experiment=smoke", *settings).train()
        return sum(solved)

    assert cost() == 16
    assert (
        cost("model=cno", "seed=3", "optimizer.lr=1", "data.batch_size=2", "labels.nodes=33") == 0
    )
    for change in (
        "equation.beta=2.0",
        "equation.horizon=0.01",
        "labels.steps=[[17,44]]",
        "data.initial.decay=2",
    ):
        assert cost(change) == 16
    assert cost("labels=accurate") == 8
    assert cost("labels=accurate", "data.samples=12") == 4


@pytest.mark.parametrize("harm", ["delete", "truncate", "flip", "empty"])
def test_only_a_harmed_chunk_is_made_again(solved, tmp_path, harm):
    before = planned("experiment=smoke").train().u
    path = sorted(tmp_path.rglob("*.safetensors"))[1]
    data = path.read_bytes()
    path.unlink()
    if harm != "delete":
        flipped = data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]
        path.write_bytes({"truncate": data[:-50], "flip": flipped, "empty": b""}[harm])
    solved.clear()
    assert torch.equal(planned("experiment=smoke").train().u, before)
    assert solved == [4]


def test_a_chunk_from_a_newer_release_is_left_alone(tmp_path):
    planned("experiment=smoke").train()
    (path,) = tmp_path.rglob("*.safetensors")
    tensors, header = read_tensors(path, "labels", 1)
    write_tensors(path, tensors, header | {"version": 2})
    with pytest.raises(ValueError, match="newer format"):
        planned("experiment=smoke").train()


def test_nothing_is_cached_from_an_unstable_solve(tmp_path):
    with pytest.raises(frfno.UnstableError, match="blows up"):
        blowing = "equation=fisher_kpp", "equation.rho=-1e4", "data.initial.mean=5"
        planned("experiment=smoke", "labels=accurate", *blowing).train()
    with pytest.raises(frfno.UnstableError, match=r"above labels\.tol"):
        planned("experiment=smoke", "labels=accurate", "labels.max_steps=6").train()
    assert not list(tmp_path.rglob("*.safetensors"))


@pytest.mark.parametrize(("factor", "remade"), [(1.0, []), (1.1, [4])])
def test_accurate_labels_of_unknown_error_are_checked_once(solved, tmp_path, factor, remade):
    settings = "experiment=smoke", "labels=accurate", "data.samples=4"
    good = planned(*settings).train().u
    (path,) = tmp_path.rglob("*.safetensors")
    tensors, header = read_tensors(path, "labels", 1)
    assert tensors.pop("error").max() <= 1e-3
    write_tensors(path, tensors | {"u": factor * tensors["u"]}, header)
    solved.clear()
    for _ in range(2):
        assert torch.equal(planned(*settings).train().u, good)
    assert solved == remade


def test_a_released_cache_is_still_used(monkeypatch, tmp_path):
    monkeypatch.delattr(Recipe, "make")
    shutil.copytree(ROOT / "tests/fixtures/v1/data", tmp_path / "data")
    made = planned(*json.loads((ROOT / "tests/fixtures/v1/settings.json").read_text()))
    labels = made.train()
    again = frfno.solve("burgers", *arguments(labels.problem), scheme="paper", steps=40)
    assert relative(labels.u[:, 0], again) < 1e-5
