import importlib
import shutil

import pytest
import yaml
from helpers import ROOT, metrics
from hydra import compose, initialize_config_dir

import frfno
from frfno._moved import MOVED
from frfno.cli.main import main
from frfno.evaluation.run_folder import read_config
from frfno.settings import Settings


@pytest.mark.parametrize(
    ("typo", "meant"),
    [
        ("+optimiser.lr=0.1", "optimizer.lr"),
        ("optimizer.lrr=0.1", "optimizer.lr"),
        ("sede=1", "seed"),
        ("+data.batchsize=3", "data.batch_size"),
        ("+trainer.gradient_clip_value=1", "trainer.gradient_clip_val"),
        ("+callbacks.early_stoping.patience=1", "callbacks.early_stopping.patience"),
        ("+backbone.widht=3", "backbone.width"),
        ("+equation.betta=3", "beta"),
        ("+data.initial.mode=3", "modes"),
        ("+logger.projcet=x", "logger.project"),
    ],
)
def test_an_unknown_key_suggests_the_nearest(typo, meant):
    with pytest.raises(ValueError, match=f"Did you mean {meant}\\?"):
        frfno.configure(typo)


@pytest.mark.parametrize(
    "bad",
    ["seed=true", "data.s=[0.9,0.5]", "resolution.mix=[[17]]", "trainer.devices=0", "labels.tol=0"],
)
def test_a_bad_value_names_its_key(bad):
    with pytest.raises(ValueError, match=f"^{bad.partition('=')[0]}=.* is not allowed"):
        frfno.configure(bad)


def test_settings_keep_a_users_words_check_assignments_and_survive_storage():
    settings = frfno.configure("+tags=[a,7]", "notes=lr 1e-3, [x]", "trainer.min_steps=3")
    assert (settings.tags, settings.notes) == (["a", "7"], "lr 1e-3, [x]")
    assert Settings.of(yaml.safe_load(yaml.safe_dump(settings.plain()))) == settings
    with pytest.raises(ValueError, match="above 0"):
        settings.optimizer.lr = -1


def test_configure_works_inside_another_hydra_application(tmp_path):
    (tmp_path / "mine.yaml").write_text("x: 1")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert frfno.configure("seed=3").seed == 3
        assert compose("mine").x == 1


def test_keys_that_version_one_ignored_stay_without_effect(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1", tmp_path, dirs_exist_ok=True)
    config = yaml.safe_load((tmp_path / "run/config.yaml").read_text())
    config["trainer"]["accumulate_grad_batches"] = 3
    (tmp_path / "run/config.yaml").write_text(yaml.safe_dump(config | {"optimiser": {"lr": 1}}))
    main(["train", "resume=run", "trainer.max_steps=12"])
    stored = metrics(tmp_path / "run")["config"]
    assert "accumulate_grad_batches" not in stored["trainer"]
    assert "optimiser" in stored["notes"] and "trainer.accumulate_grad_batches=3" in stored["notes"]


def test_a_version_two_config_opens():
    settings = Settings.of(read_config(ROOT / "tests/fixtures/v2/run"))
    assert (settings.trainer.accumulate_grad_batches, settings.logger.names) == (
        2,
        ["csv", "tensorboard"],
    )
    assert settings.callbacks.early_stopping.patience == 5


@pytest.mark.parametrize("old", MOVED)
def test_moved_modules_import_where_they_were(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])
