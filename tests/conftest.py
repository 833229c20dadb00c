import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT
from hypothesis import settings
from matplotlib.figure import Figure

from frfno.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")


@pytest.fixture(autouse=True)
def _draw_only_when_asked(request, monkeypatch):
    """Rendering takes a third of a smoke run. Figures are still built, and processes draw them."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: Path(path).touch())


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("labels")


@pytest.fixture
def train(cache, tmp_path):
    """Run a smoke training in this process, and return its folder."""

    def run(*settings, name="run"):
        common = "experiment=smoke", "trainer=cpu", f"paths.data={cache}"
        given = {setting.partition("=")[0] for setting in settings}
        common = [setting for setting in common if setting.partition("=")[0] not in given]
        main(["train", *common, f"hydra.run.dir={tmp_path / name}", *settings])
        return tmp_path / name

    return run


@pytest.fixture
def refused(capsys):
    """Run a command that must fail as a user's error, and return its message."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        assert stopped.value.code == 1
        message = capsys.readouterr().err
        assert "Traceback" not in message
        return message

    return run


@pytest.fixture
def start(tmp_path):
    """Start `python train.py ...` as a real process."""
    processes = []

    def run(*arguments, env=None, program=None, **options):
        command = [sys.executable, *(program or [str(ROOT / "train.py")]), *map(str, arguments)]
        environment = {**os.environ, "OMP_NUM_THREADS": "1", **(env or {})}
        environment = {key: value for key, value in environment.items() if value is not None}
        pipes = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
        }
        processes.append(subprocess.Popen(command, env=environment, text=True, **pipes, **options))
        return processes[-1]

    yield run
    for process in processes:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture
def finish():
    def wait(process, code=0):
        output = process.communicate(timeout=900)[0]
        assert process.returncode == code, output
        assert "Traceback" not in output
        return output

    return wait
