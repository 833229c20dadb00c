import pytest
from helpers import metrics

from frfno.cli.main import main
from frfno.studies import STUDIES
from frfno.training import launch

ONLY = {
    "main": "frfno,deeponet",
    "breadth": "coupled",
    "shipped": "burgers,coupled",
    "space_time": "frfno",
    "ablation": "no_neighbors",
    "accuracy": "frfno",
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


def test_the_list_and_an_unknown_name(capsys, refused):
    main(["study"])
    listing = capsys.readouterr().out
    assert all(name in listing for name in STUDIES)
    assert "solver_convergence" in refused("study", "name=table3")
