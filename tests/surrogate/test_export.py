import numpy as np
import pytest
import torch
from helpers import arguments, published, relative, smooth

import frfno
from frfno.runtime.precision import clear_constants
from frfno.surrogate import exporting

pytestmark = pytest.mark.filterwarnings("ignore")


def queries(name, nodes, count=5):
    problem = published(name, nodes, count).to("cpu", torch.float32).with_coefficients()
    return [tensor.contiguous() for tensor in arguments(problem)]


@pytest.mark.parametrize(("name", "nodes"), [("burgers", 33), ("duhamel/coupled", 17)])
def test_onnxruntime_gives_the_prediction(name, nodes):
    onnxruntime, model, given = (
        pytest.importorskip("onnxruntime"),
        frfno.load(name),
        queries(name.removeprefix("duhamel/"), nodes),
    )
    model.export("m.onnx", nodes=nodes)
    feed = dict(zip(("u0", "nu", "alpha", "s"), (t.numpy() for t in given), strict=True))
    assert (
        relative(onnxruntime.InferenceSession("m.onnx").run(None, feed)[0], model.predict(*given))
        < 1e-4
    )


@pytest.mark.parametrize("model", ["shipped", "frfno"])
def test_a_program_gives_the_prediction(model):
    small = {"width": 4, "modes": 3, "depth": 2}
    model = (
        frfno.load("coupled").specialist
        if model == "shipped"
        else frfno.Surrogate("coupled", model, small)
    )
    given = queries("coupled", 17)
    model.export("m.pt2", nodes=(17, 17))
    assert relative(torch.export.load("m.pt2").module()(*given), model.predict(*given)) < 1e-5


def test_tracing_leaves_the_constants_whole_and_vmap_works():
    model, given = frfno.load("burgers").specialist, queries("burgers", 21)
    expected = model.predict(*given)
    clear_constants()
    torch.export.export(model.on_grid(21), tuple(given))
    assert torch.equal(model.predict(*given), expected)
    assert (
        relative(torch.vmap(model.on_grid(21))(*(t[:, None] for t in given))[:, 0], expected) < 1e-5
    )


def test_a_wrong_export_is_not_written(monkeypatch, tmp_path):
    monkeypatch.setattr(exporting, "_program", lambda _: (b"", lambda given: 0 * given[0]))
    for path, nodes, message in (
        ("m.pt2", 9, "from predict"),
        ("m.pt", 9, ".onnx"),
        ("m.pt2", 3, "nodes=3"),
    ):
        with pytest.raises(ValueError, match=message):
            frfno.load("duhamel/diffusion").export(path, nodes=nodes)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
def test_samples_outside_the_ranges_are_refused_or_solved():
    model, (u0, nu) = frfno.load("two_level/burgers"), smooth(33)
    given = np.stack([u0, 25 * u0, u0]), nu, [0.8, 0.8, 0.3], 0.6
    u = model.predict(*given, outside="solve")
    assert relative(u[0], model.predict(u0, nu, 0.8, 0.6, outside="raise")) < 1e-6
    assert relative(u[1:], frfno.solve("burgers", *given)[1:]) < 1e-12
    assert relative(model.predict(25 * u0, nu, 0.8, 0.6, outside="solve"), u[1]) < 1e-12
    for choice, message in ("raise", "alpha is 0.3, outside"), ("ignore", "outside='ignore'"):
        with pytest.raises(ValueError, match=message):
            model.predict(*given, outside=choice)
