import pytest
import torch
from helpers import metrics, relative

import frfno
from frfno.cli.main import main
from frfno.studies import STUDIES, baselines
from frfno.training import launch

ONLY = {
    "main": "frfno,deeponet",
    "breadth": "coupled,diagonal",
    "weights": "diffusion",
    "shipped": "burgers,coupled",
    "space_time": "frfno",
    "beyond": "disc",
    "two_grid": "burgers",
    "fast_answers": "burgers,gray_scott",
    "ablation": "no_neighbors",
    "accuracy": "frfno",
    "baselines": "pdno",
    **dict.fromkeys(["long_horizon", "integer_order", "error_floor", "bandwidth"], "frfno"),
}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return tmp_path_factory.mktemp("outputs")


@pytest.fixture
def study(outputs, cache):
    def run(name, *settings):
        paths = f"paths.outputs={outputs}", f"paths.data={cache}", *settings
        main(["study", f"name={name}", "budget=toy", f"only={ONLY.get(name, '')}", *paths])
        return outputs / "studies" / name

    return run


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_at_toy_size(study, name):
    folder = study(name)
    tables = metrics(folder)["tables"]
    assert tables and all(len(row) == len(t["header"]) for t in tables for row in t["rows"])
    assert f"name={name}" in (folder / "table.md").read_text()
    assert list(folder.glob("*.png"))
    if name == "baselines":
        assert [row[-1] for row in tables[0]["rows"]] == ["10", "10, bf16-mixed"]
    if name == "tolerance":
        assert tables[0]["rows"][-1][:4] == ["all", "4", "0", "0"]
    if name == "born":
        assert metrics(folder)["explained_percent"]["0.2"] > 90
    if name == "propagator_error":
        assert [metrics(folder)[k]["slope"] for k in "ηTβ"] == pytest.approx([1, 0.85, 1], abs=0.1)


def test_finished_runs_are_skipped(study, monkeypatch):
    first = metrics(study("main"))["rel_l2_percent_by_run"]
    monkeypatch.delattr(launch, "train")
    assert metrics(study("main"))["rel_l2_percent_by_run"] == first


def test_a_run_in_another_precision_is_reused_and_marked(study):
    def budget(*settings):
        return metrics(study("space_time", "seed=5", *settings))["tables"][0]["rows"][0][3]

    assert budget("trainer.precision=bf16-mixed") == budget() == "10, bf16-mixed"
    assert budget("trainer.precision=32-true") == "10"


def test_a_held_symbol_changes_only_grids_finer_than_the_training_grid():
    torch.manual_seed(0)
    surrogate = frfno.Surrogate("burgers", "pdno", {"width": 4, "depth": 2})
    network, orders = surrogate.operator.network, torch.tensor([[0.8, 0.6]])
    inputs = [(torch.randn(1, 2, n, n), orders, surrogate.equation.grid(n)) for n in (9, 11)]
    coarse, fine = (network(*arguments) for arguments in inputs)
    baselines._hold_symbols(network, 9)
    assert relative(network(*inputs[0]), coarse) < 1e-6 < relative(network(*inputs[1]), fine)


def test_the_list_and_an_unknown_name(capsys, refused):
    main(["study"])
    listing = capsys.readouterr().out
    assert all(name in listing for name in STUDIES)
    assert "solver_convergence" in refused("study", "name=table3")
