import json
import warnings

import numpy as np
import pytest
import torch
from helpers import CPU, ROOT, SHIPPED, arguments, published, relative, smooth

import frfno
from frfno.cli.main import main
from frfno.data.plan import plan
from frfno.evaluation.metrics import relative_l2
from frfno.numerics.levels import Levels
from frfno.studies.fast_answers import by_solver as solved
from frfno.studies.fast_answers import predicted
from frfno.studies.harness.strange import strange
from frfno.surrogate.judging import judged
from frfno.surrogate.ranges import measure

U0, NU = smooth(65)
SMALL = {"width": 6, "hidden": 6, "depth": 2, "sources": 2, "trunk": 8, "units": 4}
pytestmark = pytest.mark.filterwarnings("error::frfno.ExtrapolationWarning")


@pytest.fixture(scope="module")
def model():
    return frfno.load("two_level/burgers")


def wide(name, nodes, count):
    source = plan(frfno.configure("experiment=wide", f"equation={name}"), CPU).wide
    draws = source.independent("fresh", count, [0.5, 1], [0.35, 1])
    return source.render(draws, source.equation.grid(nodes)).to("cpu", torch.float32)


@pytest.mark.parametrize("walls", ["dirichlet", "fixed", "neumann", "periodic"])
@pytest.mark.parametrize("shape", [(6,), (41,), (9, 23), (12, 7, 10)])
def test_any_walls_and_grid_and_the_fast_path_is_the_plain_one(walls, shape):
    torch.manual_seed(0)
    equation = frfno.equation("burgers", ndim=len(shape), walls=walls)
    grid, untrained = equation.grid(shape), frfno.Surrogate(equation, "two_level", SMALL).double()
    u0, nu = (
        grid.embed(grid.interior(torch.randn(2, 1, *shape).double())),
        1 + torch.rand(1, *shape),
    )
    plain = untrained.predict(u0, nu, 0.8, 0.6)
    assert (
        plain.requires_grad and relative(untrained.predict(u0.numpy(), nu, 0.8, 0.6), plain) < 1e-12
    )
    linear = untrained.for_equation(frfno.equation(equation, beta=0))
    assert (
        relative(linear.predict(u0, 2, 0.8, 0.6), frfno.propagate(equation, u0, 2, 0.8, 0.6)) < 1e-6
    )


@pytest.mark.parametrize("walls", ["dirichlet", "fixed", "neumann", "periodic"])
@pytest.mark.parametrize("state", [True, False])
def test_what_the_trunk_can_hold_comes_back_from_the_fine_grid(walls, state):
    levels = Levels.of(frfno.equation("diffusion", walls=walls).grid((65, 50)), 8)
    u = levels.coarse.interior(
        torch.randn(levels.coarse.shape, generator=torch.manual_seed(0)).double()
    )
    assert relative(levels.down(levels.up(u, state=state), state=state), u) < (
        1e-10 if state else 2e-3
    )


def test_sampled_columns_average_to_the_whole_loss():
    problem = published("burgers", 33).to("cpu", torch.float32)
    untrained, target = frfno.Surrogate("burgers", "two_level", SMALL), problem.u0
    parts = [
        (untrained.operator.sampled(problem, target, seed) - target).square().sum()
        for seed in range(5)
    ]
    assert sum(parts).item() / 5 == pytest.approx(
        (untrained(problem) - target).square().sum().item(), 1e-4
    )


@pytest.mark.parametrize(
    ("horizon", "beta", "side"),
    [
        (2.0, 0.5, 3.0),
        (1e-6, -4e4, 1e-3),
        (3e5, 1e-9, 40.0),
        (0.015, 1e24, 1.0),
        (0.015, 1e-24, 1.0),
    ],
)
def test_other_units_give_the_same_answer(model, horizon, beta, side):
    equation = frfno.equation("burgers", horizon=horizon, beta=beta, lengths=(side, side))
    pace = (0.015 / horizon) ** 0.8
    unit, nu = 3 / beta * pace * side, NU * pace * side**1.2
    found = frfno.load(equation).predict(unit * U0, nu, 0.8, 0.6)
    assert relative(found / unit, model.predict(U0, NU, 0.8, 0.6)) < 1e-4
    assert relative(found, frfno.solve(equation, unit * U0, nu, 0.8, 0.6)) < 0.01


def test_a_faint_field_in_a_uniform_medium_is_the_base_field(model):
    given = (1e-5 * U0).astype(np.float32), 7.0, 0.3, 0.2
    assert relative(model.predict(*given), frfno.propagate("burgers", *given)) < 1e-4
    assert not model.predict(0 * U0, NU, 0.8, 0.6).any()


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("burgers", {"lengths": (1, 2)}, "another shape"),
        ("burgers", {"walls": "neumann"}, "walls='neumann'"),
        ("burgers", {"ndim": 1}, "ndim=1"),
        ("allen_cahn", {"rho": -1.0}, "another sign"),
        ("coupled", {"coupling": [[1, 0], [0, 1]]}, "no positive multiple"),
        ("gray_scott", {}, "no weights are shipped"),
    ],
)
def test_what_the_weights_cannot_serve_goes_to_two_grids_or_is_refused(name, change, reason):
    equation = frfno.equation(name, **change)
    assert not frfno.load(equation).has_network
    if name in SHIPPED:
        with pytest.raises(ValueError, match=reason):
            frfno.load(f"two_level/{name}").for_equation(equation)


def test_trajectories_need_no_rollout(model):
    times, later = [0, 0.002, 0.015, 0.03], frfno.equation("burgers", horizon=0.03)
    u, truth = (
        model.predict(U0, NU, 0.8, 0.6, time=times),
        frfno.solve(later, U0, NU, 0.8, 0.6, snapshots=times),
    )
    assert max(map(relative, u, truth)) < 0.01
    pair = np.stack([U0, U0])
    assert relative(model.predict(pair, NU, 0.8, 0.6, time=times[2:]), u[2:]) < 1e-5
    assert model.predict(pair, NU, 0.8, 0.6, snapshots=2).shape == (2, *pair.shape)
    far = model.predict(U0, NU, 0.3, 0.6, snapshots=[0.03], outside="solve")
    assert relative(far[0], frfno.solve(later, U0, NU, 0.3, 0.6)) < 1e-12


def test_the_command_takes_the_equations_keys(model):
    np.save("u0.npy", U0)
    common = "predict", "u0=u0.npy", "nu=0.5", "alpha=0.8", "s=0.6", "out=u.npz"
    main(
        [
            *common,
            "equation=burgers",
            "equation.beta=1",
            "equation.lengths=[2,2]",
            "time=[0.01,0.1]",
        ]
    )
    own = frfno.load(frfno.equation("burgers", beta=1, lengths=(2, 2)))
    assert (
        relative(np.load("u.npz")["u"][1], own.predict(U0, 0.5, 0.8, 0.6, time=[0.01, 0.1])[1])
        < 1e-6
    )


@pytest.mark.parametrize("name", [name for name in SHIPPED if name != "navier_stokes_3d"])
def test_shipped_weights_serve_the_wide_family(name):
    own = frfno.load(f"two_level/{name}")
    problem = wide(name, 129 - (own.equation.walls == "periodic"), 8)
    errors = relative_l2(own.answer(problem), truth := solved(problem))
    card = json.loads((ROOT / f"docs/results/shipped/runs/{name}_wide.json").read_text())
    (listed,) = card["per_sample_percent"].values()  # whose first draws these are
    assert 100 * errors.mean() == pytest.approx(np.mean(listed[:8]), rel=0.3)
    u, warned = predicted(problem)
    assert relative_l2(u, truth)[~warned].max() < 0.02


def test_strange_inputs_are_right_or_warned(model):
    for kind, problem in strange(wide("burgers", 65, 3)).items():
        quiet = problem[~judged(model, problem)[0]]
        assert not len(quiet) or relative_l2(model.answer(quiet), solved(quiet)).max() < 0.05, kind


def test_each_sample_gets_its_own_network_and_both_are_saved(model):
    usual = published("burgers", 65, 2).to("cpu", torch.float32)
    given = [torch.cat([t, t]) for t in arguments(usual)]
    given[0][2:] /= 10
    u = model.predict(*given)
    assert relative(u[:2], model.specialist.answer(usual)) < 1e-6
    assert relative(u[2], model.predict(*(t[2] for t in given))) < 1e-5
    model.save("both.safetensors")
    assert torch.equal(frfno.load("both.safetensors").predict(*given), u)


def test_the_first_releases_weights_are_still_shipped():
    old = frfno.load("duhamel/burgers")
    assert old.name == "duhamel"
    assert relative(old.predict(U0, NU, 0.8, 0.6), frfno.solve("burgers", U0, NU, 0.8, 0.6)) < 0.01
    assert frfno.configure("checkpoint=burgers", "model=duhamel").checkpoint == "duhamel/burgers"
    with pytest.raises(ValueError, match="its own units"):
        old.for_equation(frfno.equation("burgers", beta=1))


@pytest.mark.parametrize("name", ["burgers", "fisher_kpp"])
def test_the_wide_family_has_the_groups_that_it_was_asked_for(name):
    found = measure(wide(name, 48, 40), 32)
    assert 0.004 < found["z"][0] < 0.1 and 5 < found["z"][1] < 10.1
    low, high = found["c" if name == "burgers" else "growth"]
    assert 0.029 < low < 0.06 and 1 < high < 1.6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("data.family=wide model=fno labels=accurate", "use model=two_level"),
        ("experiment=accurate data.wide.z=[1,2]", "no effect"),
        ("experiment=wide equation=gray_scott", "data.wide.peak"),
    ],
)
def test_the_wide_family_is_never_ignored(settings, message, refused, cache):
    with warnings.catch_warnings(action="ignore"):
        assert message in refused("train", *settings.split(), f"paths.data={cache}")
