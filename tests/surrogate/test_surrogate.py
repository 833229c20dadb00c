import pickle
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, SHIPPED, arguments, published, relative, smooth

import frfno
from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.record import read_metrics
from frfno.evaluation.run_folder import read_config
from frfno.files.storage import read_tensors, write_tensors
from frfno.surrogate.loading import locate

RELEASED = ROOT / "tests/fixtures/v1"
U0, NU = smooth(17)


def network_input(surrogate, *given):
    seen = []
    surrogate.operator.network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    surrogate.double().predict(*given)
    return seen[0][0].detach().numpy()


def test_frfno_sees_the_base_and_its_four_neighbours():
    orders = [(0.95, 0.6), (1.0, 0.6), (0.85, 0.6), (0.95, 0.68), (0.95, 0.52)]
    base, *others = (frfno.propagate("burgers", U0, NU, *pair, steps=400) for pair in orders)
    surrogate = frfno.Surrogate("burgers", "frfno", {"width": 4}, base_steps=400)
    assert relative(network_input(surrogate, U0, NU, 0.95, 0.6), [U0, base, NU, *others]) < 1e-12


@pytest.mark.parametrize(
    ("ablation", "channels", "adds_base"),
    [
        ("none", 13, True),
        ("no_base", 8, False),
        ("no_dynfrac", 11, True),
        ("no_neighbors", 9, True),
    ],
)
def test_knockouts_remove_what_they_name(ablation, channels, adds_base):
    surrogate = frfno.Surrogate("burgers", "frfno", {"width": 4}, ablation=ablation)
    assert surrogate.operator.network.lift[0].in_features == channels
    surrogate.operator.std.zero_()  # silences the network
    expected = adds_base * frfno.propagate("burgers", U0, NU, 0.8, 0.6)
    assert np.abs(surrogate.predict(U0, NU, 0.8, 0.6) - expected).max() < 1e-6


@pytest.mark.parametrize("model", ["frfno", "duhamel"])
def test_the_diagonal_propagator_drops_the_coupling(model):
    surrogate = frfno.Surrogate("coupled", model, {"width": 4}, ablation="diagonal_propagator")
    surrogate.operator.std.fill_(1e-9)
    given, diagonal = (np.stack([U0, U0.T]), NU, 0.8, 0.6), [[1.2, 0], [0, 0.6]]
    for weight in surrogate.parameters():
        weight.data.zero_()
    found = surrogate.predict(*given)
    assert (
        relative(found, frfno.propagate(frfno.equation("coupled", coupling=diagonal), *given))
        < 1e-5
    )
    assert relative(found, frfno.propagate("coupled", *given)) > 1e-2


@pytest.mark.parametrize("model", ["frfno", "duhamel", "two_level"])
def test_predict_is_differentiable_in_every_argument(model):
    torch.manual_seed(0)
    surrogate = (
        frfno.Surrogate("burgers", model, {"width": 4}, timed=True).double().requires_grad_(False)
    )
    u0, nu = (torch.tensor(a) for a in smooth(9))
    point = [
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (1, 1, 0.7, 0.6, 0.7)
    ]

    def result(a, b, alpha, s, t):
        return (surrogate.predict(a * u0, nu**b, alpha, s, time=0.015 * t) * u0).sum()

    assert torch.autograd.gradcheck(result, point, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_weights_meet_their_card(name):
    nodes = {"burgers": 129, "navier_stokes_3d": 24}.get(
        name, 65 - ("navier" in name or "periodic" in name)
    )
    problem = published(name, nodes, 4).to("cpu", torch.float32)
    with warnings.catch_warnings(action="error"):
        u = frfno.load(name).predict(*arguments(problem))
    error = 100 * relative_l2(u, frfno.solve(name, *arguments(problem))).mean()
    assert error < 0.5
    assert locate(name).stat().st_size < 1e6


def test_a_coarser_network_grid_gives_nearly_the_same_answer():
    model, given = frfno.load("burgers"), (*smooth((129, 97)), 0.8, 0.65)
    assert 0 < relative(model.predict(*given, nodes=49), model.predict(*given)) < 0.01


def test_a_finer_network_grid_helps_a_coarse_query():
    model, fine = frfno.load("burgers"), published("burgers", 65, 4)
    truth = frfno.solve("burgers", *arguments(fine))[..., ::4, ::4]
    given = arguments(fine.resampled(model.equation.grid(17)))
    assert (
        relative(model.predict(*given, nodes=33), truth)
        < relative(model.predict(*given), truth) / 2
    )


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"alpha": 0.4}, "^alpha"),
        ({"s": 0.2}, "^s is"),
        ({"u0": 30 * U0}, "amplitude"),
        ({"nu": NU**8 / (NU**8).mean()}, "contrast"),
        ({"nu": 300.0}, "diffusion number"),
    ],
)
def test_a_query_out_of_range_says_which(change, named):
    with pytest.warns(frfno.ExtrapolationWarning) as caught:
        frfno.load("two_level/burgers").predict(
            **{"u0": U0, "nu": NU, "alpha": 0.8, "s": 0.6, **change}
        )
    assert re.search(named, str(caught[0].message))


@pytest.mark.parametrize(
    ("change", "named"),
    [({"s": 0.9}, "^s is"), ({"u0": 3 * U0}, "amplitude"), ({"nu": 3.0}, "mean of nu")],
)
def test_a_model_with_units_has_ranges_in_them(change, named):
    with pytest.warns(frfno.ExtrapolationWarning, match=named) as caught:
        frfno.load("duhamel/burgers").predict(
            **{"u0": U0, "nu": NU, "alpha": 0.8, "s": 0.6, **change}
        )
    assert len(caught) == 1


def test_what_a_model_cannot_answer_is_refused():
    model = frfno.load("duhamel/burgers")
    with pytest.raises(ValueError, match="only at its horizon"):
        model.predict(U0, NU, 0.8, 0.6, time=0.01)
    with pytest.raises(ValueError, match="not finite"), warnings.catch_warnings(action="ignore"):
        model.predict(1e30 * U0, NU, 0.8, 0.6)


def test_predicting_loads_no_training_stack():
    script = (
        "import sys, numpy, frfno; u = numpy.pad(numpy.ones((7, 7)), 1);"
        "stack = {'lightning', 'hydra', 'omegaconf', 'wandb', 'matplotlib'};"
        "frfno.load('two_level/burgers').predict(u, 1, .8, .6);"
        "print((stack | {'scipy', 'numba', 'xarray'}) & set(sys.modules));"
        "frfno.load('burgers').predict(u, 1, .8, .6);"
        "frfno.solve('burgers', u, 1, .8, .6); print(stack & set(sys.modules))"  # numba loads SciPy
    )
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True)
    assert output == "set()\nset()\n"


@pytest.mark.parametrize("source", ["run", "run/checkpoints/last.ckpt", "weights.safetensors"])
@pytest.mark.filterwarnings("ignore::frfno.ExtrapolationWarning")
def test_released_models_predict_as_they_did(source):
    expected = np.load(RELEASED / "predictions.npz")["run"]
    assert relative(frfno.load(RELEASED / source).predict(U0, NU, 0.8, 0.6), expected) < 1e-5


@pytest.mark.filterwarnings("ignore::frfno.ExtrapolationWarning")
def test_released_duhamel_weights_predict_as_they_did():
    expected = np.load(RELEASED / "predictions.npz")["duhamel"]
    assert (
        relative(frfno.load(RELEASED / "duhamel.safetensors").predict(U0, NU, 0.8, 0.6), expected)
        < 1e-5
    )


def test_released_metrics_and_config_open():
    record = read_metrics(RELEASED / "run/metrics.json")
    assert record["config"] == read_config(RELEASED / "run")
    assert np.mean(record["per_sample_percent"]["9"]) == pytest.approx(
        record["rel_l2_percent"]["9"], 1e-5
    )


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_unusable_files_say_what_is_wrong(tmp_path):
    good = (RELEASED / "run/checkpoints/last.ckpt").read_bytes()
    checkpoint = torch.load(RELEASED / "run/checkpoints/last.ckpt", weights_only=True)
    tensors, header = read_tensors(RELEASED / "weights.safetensors", "weights", 1)
    middle = good.index(tensors["operator.network.project.0.weight"].numpy().tobytes())
    path = tmp_path / "model"
    cases = [
        (lambda: None, "does not exist"),
        (lambda: path.write_bytes(good[: len(good) // 2]), "damaged"),
        (lambda: path.write_bytes(good[:middle] + b"1234" + good[middle + 4 :]), "damaged"),
        (lambda: path.write_bytes(b""), "damaged"),
        (lambda: path.write_bytes((RELEASED / "weights.safetensors").read_bytes()[:-9]), "damaged"),
        (lambda: path.write_text("some other file"), "foreign"),
        (lambda: torch.save({"state_dict": {}}, path), "foreign"),
        (lambda: torch.save({**checkpoint, "extra": Payload()}, path), "foreign"),
        (lambda: path.write_bytes(pickle.dumps(Payload())), "foreign"),
        (lambda: torch.save({"frfno": checkpoint["frfno"] | {"version": 99}}, path), "newer"),
        (lambda: write_tensors(path, tensors, header | {"version": 99}), "newer"),
        (lambda: write_tensors(path, tensors, header | {"model": "os.system"}), "unknown"),
        (
            lambda: write_tensors(path, tensors, header | {"options": {"_target_": "x"}}),
            "no option",
        ),
    ]
    for make, message in cases:
        make()
        with pytest.raises(ValueError, match=message):
            frfno.load(path)
    assert not Path("ran").exists()
