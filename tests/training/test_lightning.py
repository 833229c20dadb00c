"""The modules under a user's own Trainer, and the Trainer's flags under ours."""

import csv
import inspect
import signal

import lightning
import pytest
import torch
from helpers import CPU, ROOT, arguments, metrics, published, relative, weights
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import frfno
from frfno.cli import compose
from frfno.cli.main import main
from frfno.settings.training import TrainerSettings
from frfno.surrogate.loading import read_checkpoint
from frfno.training.callbacks import Supervisor
from frfno.training.datamodule import LabelDataModule
from frfno.training.fit import new_surrogate
from frfno.training.modules import PhysicsInformedModule, SurrogateModule

TINY = "model.width=4", "model.modes=3", "evaluation.grids=1"
METRIC = "validation/rel_l2_percent"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def build(cache):
    def made(*settings):
        return frfno.build(
            frfno.configure("experiment=smoke", f"paths.data={cache}", *TINY, *settings)
        )

    return made


def own_trainer(**flags):
    return lightning.Trainer(accelerator="cpu", enable_progress_bar=False, **flags)


def flat(module):
    return torch.cat([p.flatten() for p in module.parameters()])


@pytest.mark.parametrize("model", ["frfno", "pino"])
def test_an_own_trainer_does_all_that_ours_does(build, train, model):
    module, data = build(f"model={model}")
    best = ModelCheckpoint(monitor=METRIC, save_weights_only=True)
    trainer = own_trainer(max_steps=10, callbacks=[best, EarlyStopping(METRIC)])
    trainer.fit(module, data)
    run = train(*TINY, f"model={model}")
    record, ours, theirs = metrics(run), frfno.load(run), frfno.load(best.best_model_path)
    assert torch.equal(weights(run), flat(theirs)) and ours.ranges == theirs.ranges != {}
    assert (
        ours.operator.std == theirs.operator.std != 1 and "train/loss" in trainer.callback_metrics
    )

    again, fresh = SurrogateModule.load_from_checkpoint(best.best_model_path), own_trainer()
    assert isinstance(again, PhysicsInformedModule) == (model == "pino")
    assert fresh.validate(again, data)[0][METRIC] == pytest.approx(record["validation_percent"])
    tested = fresh.test(again, data)[0]["test/rel_l2_percent/17"]
    assert tested == pytest.approx(record["rel_l2_percent"]["17"])
    given = arguments(data.plan.evaluation("test")[0].problem)
    assert torch.equal(fresh.predict(again, data)[0], ours.predict(*given))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*given), 2)
    assert relative(torch.cat(fresh.predict(again, loader)), ours.predict(*given)) < 1e-5


def test_an_own_trainer_counts_epochs_resumes_exactly_and_takes_double_precision(build):
    def fitted(checkpoint=None, **flags):
        module, data = build("trainer.validate_every=4")
        saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, every_n_train_steps=3)
        trainer = own_trainer(max_epochs=2, accumulate_grad_batches=2, callbacks=[saver], **flags)
        trainer.fit(module, data, ckpt_path=checkpoint)
        assert trainer.global_step == 8 and trainer.optimizers[0].param_groups[0]["lr"] == 5e-5
        return flat(module)

    whole = fitted()
    assert torch.equal(fitted("saved/step=3.ckpt"), whole)
    assert fitted(precision="64-true").dtype == torch.float64


def test_the_released_arguments_and_checkpoints_still_serve(cache):
    config = compose.fresh(["experiment=smoke", f"paths.data={cache}", *TINY])
    module, data = SurrogateModule(new_surrogate(config), config), LabelDataModule(config, CPU)
    own_trainer(max_steps=2, num_sanity_val_steps=0).fit(module, data)
    assert module.surrogate.ranges["alpha"] == [0.55, 0.95]
    old = SurrogateModule.load_from_checkpoint(ROOT / "tests/fixtures/v1/run/checkpoints/last.ckpt")
    assert torch.equal(flat(old), weights(ROOT / "tests/fixtures/v1/run"))


def test_train_from_python_is_the_command(train, cache):
    settings = frfno.configure("experiment=smoke", f"paths.data={cache}", *TINY, "hydra.run.dir=py")
    record = frfno.train(settings)
    assert record["rel_l2_percent"] == metrics(train(*TINY))["rel_l2_percent"]
    longer = frfno.train(frfno.configure("resume=py", "trainer.max_steps=12"))
    assert (longer["folder"], longer["budget"]["steps"]) == (record["folder"], 12)


@pytest.mark.parametrize("labels", ["paper", "accurate"])
def test_accumulating_equals_a_larger_batch(train, labels):
    common = *TINY, f"labels={labels}", "data.fields=8"
    whole = train(*common, "data.batch_size=6", name="whole")
    parts = train(*common, "data.batch_size=2", "+trainer.accumulate_grad_batches=3", name="parts")
    assert relative(weights(parts), weights(whole)) < 1e-5
    assert relative(weights(train(*common, "data.batch_size=2")), weights(whole)) > 1e-3
    logs = (csv.DictReader(next(run.rglob("metrics.csv")).open()) for run in (parts, whole))
    assert (
        relative(*([float(r["train/loss"]) for r in log if r["train/loss"]] for log in logs)) < 1e-4
    )


def test_the_trainers_clipping_is_the_optimisers(train):
    clipped = train(
        *TINY, "trainer.gradient_clip_val=1e-6", "trainer.precision=bf16-mixed", name="a"
    )
    same = train(*TINY, "optimizer.clip=1e-6", "trainer.precision=bf16-mixed", name="b")
    assert torch.equal(weights(clipped), weights(same))
    assert relative(weights(clipped), weights(train(*TINY, "trainer.precision=bf16-mixed"))) > 1e-3


def test_every_argument_of_the_trainer_works_or_is_refused_with_a_reason(refused):
    taken = set(inspect.signature(lightning.Trainer.__init__).parameters) - {"self"}
    assert taken <= set(TrainerSettings.model_fields) | set(TrainerSettings.refused)
    assert "use trainer.max_steps" in refused("train", "+trainer.max_epochs=3")


def test_further_flags_and_loggers_take_effect(train):
    flags = (
        "profiler=simple",
        "num_sanity_val_steps=1",
        "log_every_n_steps=2",
        "detect_anomaly=true",
    )
    run = train(
        *TINY, *(f"trainer.{f}" for f in flags), "logger=[csv,tensorboard]", "callbacks=lr_monitor"
    )
    rows = list(csv.DictReader(next(run.rglob("metrics.csv")).open()))
    assert sum(bool(row["train/loss"]) for row in rows) == 5 and "lr-Adam" in rows[0]
    assert list(run.glob("*profile*")) and list(run.glob("tensorboard/events.*"))
    timed = train(*TINY, "trainer.max_time=00:00:00:00", name="timed")
    assert metrics(timed)["budget"]["steps"] <= 1


@pytest.mark.parametrize("stop", [4, 6], ids=["between validations", "at one"])
def test_resuming_is_exact_with_every_callback_and_dropout(train, monkeypatch, tmp_path, stop):
    settings = [
        *("model=convnet", f"plugin={ROOT}/examples/own_model/convnet.py", "model.dropout=0.2"),
        *(
            "callbacks=[best_checkpoint,early_stopping,lr_monitor,weight_averaging]",
            "model.width=4",
        ),
        *("callbacks.early_stopping.patience=3", "callbacks.early_stopping.min_delta=100"),
        *("trainer.accumulate_grad_batches=2", "trainer.max_steps=40", "trainer.validate_every=3"),
        "evaluation.grids=1",
    ]
    whole, start = train(*settings, name="whole"), Supervisor.on_train_batch_start

    def signalled(self, trainer, *rest):
        if trainer.global_step == stop - 1:
            signal.raise_signal(signal.SIGTERM)
        start(self, trainer, *rest)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Supervisor, "on_train_batch_start", signalled)
        train(*settings)
    assert read_checkpoint(tmp_path / "run/checkpoints/last.ckpt")["global_step"] == stop
    for _ in range(2):  # a run that stopped early stays stopped
        main(["train", "resume=run", settings[1]])
        assert (
            metrics(tmp_path / "run")["budget"]["steps"] == metrics(whole)["budget"]["steps"] == 12
        )
    for name in ("last", "best"):
        assert torch.equal(*(weights(f"{run}/checkpoints/{name}.ckpt") for run in ("run", "whole")))
    state = read_checkpoint(whole / "checkpoints/last.ckpt")["current_model_state"]
    assert not torch.equal(
        state["surrogate.operator.network.layers.0.bias"],
        frfno.load(whole).operator.network.layers[0].bias,
    )
    given = arguments(published("burgers", 17))
    assert frfno.load(whole).predict(*given).isfinite().all()
    del frfno.surrogate.models.MODELS["convnet"]


@pytest.mark.parametrize(("free", "moved"), [(10**12, True), (1000, False)])
def test_labels_too_large_for_the_device_stay_on_the_host(build, monkeypatch, free, moved):
    data, sent = build()[1], []
    data.setup("fit")
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, free))
    monkeypatch.setattr(type(data.train), "to", lambda self, device: sent.append(device))
    data.batches.move_if_room(torch.device("cuda"))
    assert bool(sent) == moved
