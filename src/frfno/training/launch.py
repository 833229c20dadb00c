"""Starting a job: its folder, and fresh processes for its ranks.

Lightning's own launcher runs the command line again, which in a sweep repeats the sweep, and
it leaves LOCAL_RANK set for the next job. So ranks are started here, and get their config on
standard input.
"""

import json
import os
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from frfno.data.plan import Config
from frfno.data.storage import write_bytes
from frfno.evaluation.run_folder import (
    CONFIG,
    FAILURE,
    METRICS,
    OPERATIONAL,
    flatten,
    read_config,
    write_config,
)
from frfno.surrogate.loading import LAST_CHECKPOINT
from frfno.training import devices
from frfno.training.callbacks import Interrupted
from frfno.training.config import check
from frfno.training.fit import fit, new_surrogate

# What may differ when a run is continued.
_ADJUSTABLE = (*OPERATIONAL, "trainer.max_steps", "trainer.precision", "evaluation.")


def train(config: Config, folder: Path, worker: list[str]) -> None:
    """Run or continue the job in `folder`. `worker` is the command that starts one rank."""
    if is_leader(config):
        _claim(folder, config)
    try:
        check(config)
        if not (folder / LAST_CHECKPOINT).is_file():
            new_surrogate(config)  # refuses bad model options before any labels are made
        local = devices.local_processes(config)
        ranks = local * config["trainer"]["num_nodes"]
        if ranks == 1:
            fit(config, folder)
        elif _started_as_rank(config, ranks):
            fit(config, folder, ranks)
        else:
            _spawn(config, folder, local, worker)
    except Interrupted:
        raise
    except Exception as error:
        with suppress(OSError):
            if is_leader(config):
                write_bytes(folder / FAILURE, f"{error}\n".encode())
        raise


def is_leader(config: Config) -> bool:
    """Whether this process writes the run folder. No other one does, so there is only one."""
    trainer = config["trainer"]
    if trainer["devices"] == 1 and trainer["num_nodes"] == 1:
        return True
    return devices.rank() == 0 and int(os.environ.get("NODE_RANK", 0)) == 0


def _claim(folder: Path, config: Config) -> None:
    if (folder / CONFIG).is_file():
        stored, wanted = dict(flatten(read_config(folder))), dict(flatten(config))
        changed = [
            k for k in wanted if stored.get(k) != wanted[k] and not k.startswith(_ADJUSTABLE)
        ]
        if changed and (folder / LAST_CHECKPOINT).is_file():
            raise ValueError(
                f"{folder} holds a run with {changed[0]}={stored.get(changed[0])!r}, not "
                f"{wanted[changed[0]]!r}: a continued run keeps its settings, so use a new folder"
            )
        if stored["trainer.max_steps"] != wanted["trainer.max_steps"]:
            (folder / METRICS).unlink(missing_ok=True)  # no longer finished
    write_config(folder, config)
    (folder / FAILURE).unlink(missing_ok=True)


def _started_as_rank(config: Config, ranks: int) -> bool:
    """Whether torchrun or srun started one process per rank; if so, complete its environment."""
    environ = os.environ
    if "WORLD_SIZE" in environ and "LOCAL_RANK" in environ:
        if int(environ["WORLD_SIZE"]) != ranks:
            raise ValueError(
                f"the launcher started {environ['WORLD_SIZE']} ranks, but trainer.devices times "
                f"trainer.num_nodes is {ranks}: make them agree"
            )
        return True
    if int(environ.get("SLURM_NTASKS", 1)) > config["trainer"]["num_nodes"]:
        raise ValueError("start one SLURM task per node (--ntasks-per-node=1); it starts the ranks")
    return False


def _rendezvous(nodes: int) -> dict[str, str]:
    environ = os.environ
    if nodes == 1:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "NODE_RANK": "0"}
    found = {}
    if "SLURM_NODEID" in environ:
        from lightning.pytorch.plugins.environments import SLURMEnvironment

        slurm = SLURMEnvironment(auto_requeue=False)
        found = {"MASTER_ADDR": slurm.main_address, "MASTER_PORT": str(slurm.main_port)}
        found["NODE_RANK"] = environ["SLURM_NODEID"]
    found |= {k: environ[k] for k in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if k in environ}
    if len(found) < 3:
        raise ValueError(f"trainer.num_nodes={nodes} needs MASTER_ADDR, MASTER_PORT and NODE_RANK")
    return found


def _spawn(config: Config, folder: Path, local: int, worker: list[str]) -> None:
    nodes = config["trainer"]["num_nodes"]
    shared = {**os.environ, **_rendezvous(nodes), "WORLD_SIZE": str(local * nodes)}
    threads = max(1, (config["trainer"]["threads"] or torch.get_num_threads()) // local)
    settings = {**config, "trainer": {**config["trainer"], "threads": threads}}
    job = json.dumps({"config": settings, "folder": str(folder)}).encode()
    children = []
    for i in range(local):
        position = {"LOCAL_RANK": str(i), "RANK": str(int(shared["NODE_RANK"]) * local + i)}
        child = subprocess.Popen(worker, stdin=subprocess.PIPE, env=shared | position)
        assert child.stdin is not None
        child.stdin.write(job + b"\n")  # the pipe stays open: a rank exits when it closes
        child.stdin.flush()
        children.append(child)
    received = _wait(children)
    if all(child.returncode == 0 for child in children):
        return
    if received:
        raise Interrupted(f"stopped; continue with resume={folder}", received)
    reason = (folder / FAILURE).read_text().strip() if (folder / FAILURE).is_file() else ""
    raise ValueError(reason or f"the ranks exited with {[child.returncode for child in children]}")


def _wait(children: list[subprocess.Popen[bytes]]) -> int:
    """Wait for the ranks, passing signals on. Return the signal, if there was one."""
    received = 0

    def forward(number: int, frame: Any) -> None:
        nonlocal received
        received = number
        for child in children:
            child.send_signal(signal.SIGTERM)

    in_main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, forward) for n in (signal.SIGTERM, signal.SIGINT) if in_main}
    try:
        deadline = float("inf")
        while None in (codes := [child.poll() for child in children]) and time.time() < deadline:
            if any(codes):  # the others may be waiting for it in a collective
                deadline = min(deadline, time.time() + 15)
            time.sleep(0.1)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for child in children:
            child.kill()
            child.communicate()
    return received
