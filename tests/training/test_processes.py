"""Ranks, sweeps, kills and full disks, with real processes."""

import csv
import json
import os
import resource
import signal
import socket
import struct
import time

import pytest
import torch
import yaml
from helpers import metrics, relative, weights

from frfno.cli.main import main
from frfno.files.storage import read_tensors
from frfno.surrogate.loading import read_checkpoint

TINY = "experiment=smoke", "model.width=4", "model.modes=3", "evaluation.grids=1"
LOCAL = "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=10"


def until(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def saved_step(run):
    path = run / "checkpoints/last.ckpt"
    return read_checkpoint(path)["global_step"] if path.exists() else -1


def test_a_ddp_sweep_follows_single_processes(start, finish, train, tmp_path):
    settings = *TINY, "data.batch_size=3", "data.validation_samples=3"
    finish(start("-m", "seed=0,1", "trainer=ddp_cpu", "hydra.sweep.dir=sweep", *settings))
    assert len(list(tmp_path.rglob("config.yaml"))) == 2 and not (tmp_path / "outputs").exists()
    for seed in (0, 1):
        job, alone = tmp_path / f"sweep/{seed}", train(*settings, f"seed={seed}", name=str(seed))
        assert metrics(job)["hardware"]["ranks"] == 2
        assert relative(weights(job), weights(alone)) < 1e-5
        assert relative(*(metrics(r)["per_sample_percent"]["17"] for r in (job, alone))) < 1e-5
        logs = [list(csv.DictReader(next(r.rglob("metrics.csv")).open())) for r in (job, alone)]
        for key in ("train/loss", "validation/rel_l2_percent"):
            assert relative(*([float(row[key]) for row in log if row[key]] for log in logs)) < 1e-4


def test_the_accurate_recipe_runs_on_three_ranks(start, finish, train, cache, tmp_path):
    settings = (
        "experiment=[accurate,smoke]",
        "model.depth=1",
        "evaluation.grids=1",
        "optimizer.name=adam",
    )
    settings += "trainer.accumulate_grad_batches=2", "callbacks=[best_checkpoint,lr_monitor]"
    ranks = "trainer=ddp_cpu", "trainer.devices=3", "resolution.mix=[[17,4],[33,2]]"
    assert "grow" in finish(start(*settings, *ranks, f"paths.data={cache}", "hydra.run.dir=three"))
    assert metrics(tmp_path / "three")["budget"]["batches"] == [["17", 4], ["33", 3]]
    alone = train(*settings, "resolution.mix=[[17,4],[33,3]]")
    assert relative(weights("three/checkpoints/best.ckpt"), weights(alone)) < 1e-3


def test_a_search_minimises_the_validation_error_and_survives_divergence(cache, tmp_path):
    space = (
        "optimizer.lr=choice(1e6,1e-5,3e-2)",
        "hydra/sweeper/sampler=grid",
        "hydra.sweeper.n_trials=3",
    )
    common = "train", *TINY, f"paths.data={cache}"
    main([*common, "-m", "hydra/sweeper=optuna", *space, "hydra.sweep.dir=sweep"])
    found = yaml.safe_load((tmp_path / "sweep/optimization_results.yaml").read_text())
    errors = [
        metrics(path.parent)["validation_percent"] for path in tmp_path.glob("sweep/*/metrics.json")
    ]
    assert len(errors) == 2 and found["best_value"] == min(errors)
    main([*common, "search=learning_rate", "hydra.sweeper.n_trials=2", "hydra.sweep.dir=preset"])
    assert (
        len({metrics(tmp_path / f"preset/{job}")["config"]["optimizer"]["lr"] for job in "01"}) == 2
    )


def test_two_nodes_share_the_labels_and_make_one_folder(start, finish, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    settings = *TINY, "trainer=ddp_cpu", "trainer.devices=1", "trainer.num_nodes=2"
    for node in [start(*settings, env=meeting | {"NODE_RANK": rank}) for rank in "01"]:
        finish(node)
    (run,) = (tmp_path / "outputs").iterdir()
    assert metrics(run)["hardware"]["ranks"] == 2


@pytest.mark.parametrize("launcher", [["hydra/launcher=joblib"], LOCAL])
def test_parallel_sweeps_and_their_report(start, finish, tmp_path, capsys, launcher):
    sweep = "-m", "optimizer.lr=1e-3,1e6", "hydra.sweep.dir=sweep"
    assert "diverged" in finish(
        start(*sweep, *launcher, *TINY, env={"OMP_NUM_THREADS": None}), code=1
    )
    assert metrics(tmp_path / "sweep/0")["hardware"]["threads"] <= max(1, os.cpu_count() // 2)
    main(["report", "runs=sweep"])
    assert "optimizer.lr=1000000.0   1        failed" in capsys.readouterr().out


def test_a_report_gives_mean_and_spread_and_lists_every_job(cache, tmp_path, capsys):
    sweep = "-m", "seed=0,1", "optimizer.lr=1e-3,3e-3", "hydra.sweep.dir=sweep"
    main(["train", *sweep, *TINY, f"paths.data={cache}"])
    a, b = (metrics(tmp_path / f"sweep/{job}")["rel_l2_percent"]["17"] for job in (0, 2))
    (tmp_path / "sweep/3/metrics.json").unlink()
    main(["report", "runs=sweep"])
    first, second = csv.DictReader((tmp_path / "sweep/report.csv").open())
    assert (first["setting"], first["finished"]) == ("optimizer.lr=0.001", "2")
    expected = (a + b) / 2, abs(a - b) / 2**0.5
    assert (float(first["mean_17"]), float(first["std_17"])) == pytest.approx(expected, 1e-5)
    assert (second["finished"], second["jobs"]) == ("1", "3: unfinished")
    assert "unfinished" in (tmp_path / "sweep/report.md").read_text()
    assert (tmp_path / "sweep/report.png").exists()


@pytest.mark.parametrize(
    ("number", "settings"),
    [
        (signal.SIGKILL, [*TINY, "trainer.checkpoint_every=7"]),
        (signal.SIGINT, ["experiment=smoke", "model=duhamel", "model.depth=1", "labels=accurate"]),
        (signal.SIGTERM, [*TINY, "trainer=ddp_cpu"]),
    ],
    ids=["kill", "interrupt", "terminate-ddp"],
)
def test_a_stopped_run_resumes_to_the_same_weights(
    start, finish, train, cache, tmp_path, number, settings
):
    settings = *settings, "trainer.max_steps=90", "trainer.validate_every=30", "trainer.threads=1"
    run = tmp_path / "a run, [x=1] é"
    process = start(*settings, f"paths.data={cache}", f"hydra.run.dir={run}")
    until(lambda: saved_step(run) >= (7 if number == signal.SIGKILL else 0), process)
    process.send_signal(number)
    finish(process, code=-9 if number == signal.SIGKILL else 128 + number)
    assert 0 < saved_step(run) < 90 and not (run / "metrics.json").exists()
    main(["train", f"resume={run}"])
    assert torch.equal(weights(run), weights(train(*settings)))


def test_labels_survive_a_kill_and_are_made_once_by_concurrent_jobs(start, finish, tmp_path):
    settings = *TINY, "data.fields=1024", "labels.steps=[[17,100]]"

    def chunks():
        return {path: path.stat().st_ino for path in tmp_path.glob("data/*/[!.]*.safetensors")}

    first = start(*settings, "hydra.run.dir=killed")
    until(chunks, first)
    first.kill()
    first.wait()
    kept = chunks()
    assert len(kept) < 8
    jobs = [start("resume=killed"), start(*settings, "seed=1", "hydra.run.dir=other")]
    while any(job.poll() is None for job in jobs):
        assert all(kept.setdefault(path, inode) == inode for path, inode in chunks().items())
        time.sleep(0.02)
    for job in jobs:
        finish(job)
    assert sum(len(read_tensors(path, "labels", 1)[0]["s"]) for path in chunks()) == 4096 + 2 + 3


def test_a_full_disk_keeps_the_last_checkpoint(start, finish, train):
    run = train(*TINY)
    before = (run / "checkpoints/last.ckpt").read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)

    process = start(
        f"resume={run}",
        "trainer.max_steps=12",
        preexec_fn=limit,
        env={"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert "cannot write" in finish(process, code=1)
    assert [path.read_bytes() for path in (run / "checkpoints").iterdir()] == [before]


def test_an_unwritable_cache_and_a_truncated_checkpoint_get_a_message(train, refused, tmp_path):
    (tmp_path / "file").touch()  # unlike a mode bit, this stops root too
    assert "writable folder" in refused("train", *TINY, "paths.data=file/data")
    path = train(*TINY) / "checkpoints/last.ckpt"
    path.write_bytes(path.read_bytes()[:1000])
    assert "damaged" in refused("train", "resume=run")


def wandb_records(path):
    """The records of a .wandb file, which is a LevelDB log of protocol buffers."""
    from wandb.proto.wandb_internal_pb2 import Record

    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if (left := -at % 32768) and left < 7:
            at += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending, at = pending + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def test_wandb_offline_keeps_one_run_per_job(start, finish, cache, tmp_path):
    # No login and no WANDB_MODE: it must go offline by itself.
    env = {"HOME": str(tmp_path), "WANDB_MODE": None, "WANDB_API_KEY": None, "NETRC": None}
    env["WANDB_BASE_URL"] = "http://127.0.0.1:9"
    settings = "logger=wandb", "logger.log_checkpoint=true", f"paths.data={cache}", *TINY
    output = finish(
        start("-m", "optimizer.lr=1e6,1e-3", "hydra.sweep.dir=sweep", *settings, env=env), 1
    )
    assert "wandb sync" in output
    finish(start("resume=sweep/1", "trainer.max_steps=12", env=env | {"WANDB_MODE": "offline"}))

    def runs(job):
        return [
            list(wandb_records(p))
            for p in sorted(tmp_path.glob(f"sweep/{job}/wandb/offline-*/*.wandb"))
        ]

    def of(records, kind):
        return [getattr(r, kind) for r in records if r.WhichOneof("record_type") == kind]

    (failed,), (first, resumed) = runs(0), runs(1)
    assert [of(r, "exit")[0].exit_code for r in (failed, first, resumed)] == [1, 0, 0]
    heads = [of(r, "run")[0] for r in (failed, first, resumed)]
    assert heads[0].run_id != heads[1].run_id == heads[2].run_id
    assert [head.display_name for head in heads[:2]] == [
        "optimizer.lr=1000000.0",
        "optimizer.lr=0.001",
    ]
    assert {head.run_group for head in heads} == {"sweep"}
    assert {i.key: json.loads(i.value_json) for i in heads[1].config.update}["optimizer"][
        "lr"
    ] == 1e-3
    logged = {
        (i.key or i.nested_key[0]): i.value_json for h in of(resumed, "history") for i in h.item
    }
    assert {"train/loss", "figures/fields", "tables/per_sample"} <= set(logged)
    error = metrics(tmp_path / "sweep/1")["rel_l2_percent"]["17"]
    assert float(logged["test/rel_l2_percent/17"]) == pytest.approx(error)
    assert "model" in {artifact.type for artifact in of(first, "artifact")}


@pytest.mark.draws
def test_wandbs_own_settings_decide(monkeypatch, train, tmp_path):
    import wandb

    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL"):
        monkeypatch.delenv(name, raising=False)
    own = {"WANDB_CONFIG_DIR": tmp_path, "NETRC": tmp_path / "netrc", "HOME": tmp_path}
    for name, value in (own | {"WANDB_RUN_ID": "mine", "WANDB_NAME": "a name"}).items():
        monkeypatch.setenv(name, str(value))
    (tmp_path / "settings").write_text(server := "[default]\nbase_url = http://127.0.0.1:9\n")
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1:9\n login user\n password {'a' * 40}\n")
    modes, init = [], wandb.init

    def offline(settings, **given):
        modes.append(settings.mode)
        return init(settings=wandb.Settings(mode="offline"), **given)

    monkeypatch.setattr(wandb, "init", offline)
    run = train(*TINY, "logger=[csv,wandb]", "tags=[x,y]", "notes=any words, even ${these}")
    head = next(r.run for r in wandb_records(next(run.rglob("*.wandb"))) if r.HasField("run"))
    assert (head.run_id, head.display_name, list(head.tags)) == ("mine", "a name", ["x", "y"])
    assert head.notes == "any words, even ${these}" and list(run.rglob("metrics.csv"))
    assert (tmp_path / "settings").read_text() == server
    (tmp_path / "wandb").mkdir(exist_ok=True)
    (tmp_path / "wandb/settings").write_text("[default]\nmode = offline\n")  # `wandb offline`
    train(*TINY, "logger=wandb", name="second")
    assert modes == ["online", "offline"]
