"""Sweeps on a machine with several GPUs, and pre-emption, against the real launchers."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import metrics, weights

from frfno.surrogate.loading import read_checkpoint
from frfno.training import sharing

TINY = "experiment=smoke", "model.width=4", "model.modes=3", "evaluation.grids=1"
LOCAL = "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=30"
# The command believes in two GPUs. Its jobs find none, and train on the CPU.
TWO_GPUS = """
import torch
from frfno.cli.main import main
torch.cuda.device_count = lambda: 2
main()
"""
SLOW = """
import os, pathlib, time
from frfno.training.modules import SurrogateModule
if "SUBMITIT_EXECUTOR" in os.environ and "LOCAL_RANK" not in os.environ:
    pathlib.Path("pid").write_text(str(os.getpid()))
def wait(self, *_):
    pathlib.Path("stepping").write_text(os.environ["CUDA_VISIBLE_DEVICES"])
    time.sleep(0.1 * os.path.exists("slowly"))
if "SUBMITIT_EXECUTOR" in os.environ:
    SurrogateModule.on_train_batch_end = wait
"""
WITNESS = """
import atexit, json, os, time
seen = [os.environ.get("CUDA_VISIBLE_DEVICES"), time.time()]
if "LOCAL_RANK" in os.environ:
    atexit.register(lambda: json.dump([*seen, time.time()], open(f"{os.getpid()}.seen", "w")))
"""


def test_jobs_that_run_at_once_get_different_allowed_gpus(cache, tmp_path):
    Path("witness.py").write_text(WITNESS)
    settings = (
        "seed=0,1",
        "hydra/launcher=joblib",
        *TINY,
        "plugin=witness.py",
        f"paths.data={cache}",
    )
    done = subprocess.run(
        [sys.executable, "-c", TWO_GPUS, "train", "-m", *settings],
        env={**os.environ, "CUDA_VISIBLE_DEVICES": "5,3"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    (a, start, end), (b, other_start, other_end) = (
        json.loads(p.read_text()) for p in tmp_path.glob("*.seen")
    )
    assert {a, b} <= {"5", "3"} and (a != b or end < other_start or other_end < start)
    assert "job 1 runs on GPU" in done.stderr and "Training on the CPU" in done.stderr


def test_a_job_waits_for_a_free_gpu(tmp_path, monkeypatch, capsys):
    allowed, first = (
        ["GPU-a", "GPU-b", "GPU-c"],
        sharing.lease(["GPU-a", "GPU-b", "GPU-c"], 2, tmp_path, "one"),
    )
    monkeypatch.setenv(sharing.VISIBLE, "")
    assert first.__enter__() == ["GPU-a", "GPU-b"]
    monkeypatch.setattr(sharing.time, "sleep", lambda _: first.__exit__(None, None, None))
    with sharing.lease(allowed, 2, tmp_path, "two") as second:
        assert second == ["GPU-c", "GPU-a"] and os.environ[sharing.VISIBLE] == "GPU-c,GPU-a"
    assert "two waits" in capsys.readouterr().err and os.environ[sharing.VISIBLE] == ""
    with (
        pytest.raises(ValueError, match="may use only 3"),
        sharing.lease(allowed, 4, tmp_path, "big"),
    ):
        pass


@pytest.mark.parametrize(
    ("gpus", "rounds"),
    [(False, [[signal.SIGTERM], [signal.SIGUSR2]]), (True, [[signal.SIGTERM, signal.SIGUSR2]])],
    ids=["in its own process", "on a leased GPU"],
)
def test_a_preempted_job_saves_and_is_requeued(start, finish, train, cache, tmp_path, gpus, rounds):
    Path("slow.py").write_text(SLOW)
    Path("slowly").touch()
    settings, steps = (*TINY, "trainer.max_steps=150", "trainer.threads=1"), [0]
    sweep = start(
        *("-m", *LOCAL, "hydra.launcher.gpus_per_node=1", *settings),
        *("plugin=slow.py", f"paths.data={cache}"),
        env={"CUDA_VISIBLE_DEVICES": "5,3"},
        program=["-c", TWO_GPUS, "train"] if gpus else None,
    )
    for numbers in rounds:
        Path("stepping").unlink(missing_ok=True)
        while not Path("stepping").exists():
            assert sweep.poll() is None, sweep.stdout.read()
            time.sleep(0.05)
        for number in numbers:
            os.kill(int(Path("pid").read_text()), number)
        (path,) = tmp_path.glob("outputs/*/0/checkpoints/last.ckpt")
        while (step := read_checkpoint(path)["global_step"]) == steps[-1]:
            assert sweep.poll() is None, sweep.stdout.read()
            time.sleep(0.05)
        steps.append(step)
    Path("slowly").unlink()
    finish(sweep)
    assert steps[-1] < 150 == metrics(run := path.parents[1])["budget"]["steps"]
    assert "Requeued job" in "".join(log.read_text() for log in tmp_path.rglob("*.out"))
    assert not gpus or Path("stepping").read_text() == "5"
    assert torch.equal(weights(run), weights(train(*settings)))


def test_ranks_start_without_the_signals_that_windows_lacks(monkeypatch, tmp_path):
    import frfno
    from frfno.training import launch

    started = []
    monkeypatch.delattr(signal, "SIGHUP"), monkeypatch.delattr(signal, "SIGQUIT")
    monkeypatch.setattr(launch, "elastic_launch", lambda plan, _: lambda *_: started.append(plan))
    launch._launch(frfno.configure(*TINY), tmp_path, 2, launch.WORKER)
    assert started[0].nproc_per_node == 2
