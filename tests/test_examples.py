import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, metrics, relative, smooth

import frfno
from frfno.cli.main import main
from frfno.equations import EQUATIONS
from frfno.surrogate.models import MODELS


def run_example(monkeypatch, capsys, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / name))
    return capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::frfno.ExtrapolationWarning")
def test_identification(monkeypatch, capsys):
    output = run_example(monkeypatch, capsys, "identify_orders.py", "7")
    assert [float(v) <= 0.005 for v in re.findall(r"median error ([\d.]+)", output)] == [True] * 2


@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        ("layers", [(0.01, 0.03), (0.005, 0.02)]),
        ("pattern", [(0.2, 0.6)] * 3),
        ("flow", [(0.001, 0.5)] * 2),
        ("sensors", [(0.68, 0.72), (0, 0.01), (0.78, 0.82), (0, 0.01), (0.09, 0.11), (0, 0.01)]),
        ("medium", [(0, 0.03)]),
        ("shape", [(0.07, 0.1), (0.2, 0.35), (0.6, 0.8)]),
        ("tracer", [(0.1, 0.5), (0, 0.04)]),
        ("own_file", [(0, 6)]),
    ],
)
def test_the_gallery(monkeypatch, capsys, name, bounds):
    output = run_example(monkeypatch, capsys, f"{name}.py", "picture.png")
    figures = re.findall(r"\d+\.\d{3,}", output)[-len(bounds) :]
    assert all(low <= float(v) <= high for v, (low, high) in zip(figures, bounds, strict=True))
    assert Path("picture.png").exists()
    assert len((ROOT / "examples" / f"{name}.py").read_text().splitlines()) < 40


def test_monte_carlo(monkeypatch, capsys):
    output = run_example(monkeypatch, capsys, "monte_carlo.py", "32", "maps.png")
    assert [float(v) < 2 for v in re.findall(r"([\d.]+) % from", output)] == [True] * 2


@pytest.mark.filterwarnings("ignore::frfno.ExtrapolationWarning")
@pytest.mark.parametrize("model", ["frfno", "duhamel"])
def test_an_own_equation_from_labels_to_prediction(tmp_path, refused, model):
    shutil.copytree(ROOT / "examples/own_equation", tmp_path / "mine")
    own = "--config-dir", "mine", "equation=traffic", "experiment=smoke"
    main(["train", *own, f"model={model}", "trainer.max_steps=60", "hydra.run.dir=run"])
    record = metrics(tmp_path / "run")
    assert record["rel_l2_percent"]["32"] < record["base_rel_l2_percent"]["32"]

    main(["evaluate", "checkpoint=run", "plugin=mine/traffic.py", "out=again"])
    assert metrics(tmp_path / "again")["rel_l2_percent"] == record["rel_l2_percent"]

    u0 = 0.4 + 0.2 * np.sin(2 * np.pi * np.arange(50) / 50)
    np.savetxt("u0.txt", u0)
    expected = frfno.load("run").predict(u0, 0.1, 0.8, 0.7)
    query = "predict", "checkpoint=run", "u0=u0.txt", "nu=0.1", "alpha=0.8", "s=0.7", "out=u.txt"
    del EQUATIONS["traffic"]
    assert "plugin=FILE.py" in refused(*query)
    main([*query, "plugin=mine/traffic.py", "plot=true"])
    assert relative(np.loadtxt("u.txt"), expected) < 1e-6

    source = tmp_path / "mine/traffic.py"
    text, counts = source.read_text(), []
    edits = (
        ("# With w", "# Taking w"),
        ("/ 2 *", "/ 3 *"),
        ("1 - 2 * u, 0", "1 - 2 * u.clamp_max(99), 0"),
    )
    for old, new in edits:
        source.write_text(text.replace(old, new))
        main(["labels", *own])
        counts.append(len(list((tmp_path / "data").iterdir())))
    assert counts == [2, 4, 6]  # a comment changes nothing, and code does
    assert "use frfno, fno, duhamel" in refused("train", *own, "model=unet")
    del EQUATIONS["traffic"]


def test_the_wheel_runs_from_another_folder():
    result = subprocess.run(
        [ROOT / "tests/check_install.sh", "--borrow", sys.executable],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_an_own_trainer(monkeypatch, capsys, cache):
    output = run_example(
        monkeypatch, capsys, "own_trainer.py", f"paths.data={cache}", "model.width=8"
    )
    assert "test/rel_l2_percent/65" in output and re.search(r"frfno after \d+0 steps", output)


@pytest.mark.filterwarnings("ignore::frfno.ExtrapolationWarning")
def test_an_own_model_trains_is_compared_saves_and_reloads(tmp_path, cache, refused, capsys):
    plugin = f"plugin={ROOT}/examples/own_model/convnet.py"
    common = "experiment=smoke", f"paths.data={cache}", plugin, "model.width=8"
    main(["train", "-m", "model=convnet,fno", *common, "hydra.sweep.dir=sweep"])
    main(["report", "runs=sweep"])
    assert "model=convnet" in capsys.readouterr().out
    model, query = frfno.load("sweep/0"), (*smooth(20), 0.8, 0.6)
    assert model.options == {"width": 8, "dropout": 0.0}
    model.save("own.safetensors")
    assert (frfno.load("own.safetensors").predict(*query) == model.predict(*query)).all()
    assert "Did you mean width" in refused("train", "model=convnet", *common, "model.widht=3")
    del MODELS["convnet"]
    with pytest.raises(ValueError, match="import its module first"):
        frfno.load("own.safetensors")
    with pytest.raises(ValueError, match="not allowed"):
        frfno.register_model("fno")(type(model))


def test_a_term_is_learned_through_the_solver(monkeypatch, capsys):
    output = run_example(monkeypatch, capsys, "learned_term.py", "6")
    first, last = map(float, re.search(r"from (\S+) to (\S+)", output).groups())
    assert last < first / 20
