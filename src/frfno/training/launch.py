"""Starting a job, with fresh processes for its ranks.

Lightning's own launcher runs the command line again, which in a sweep repeats the sweep, and it
leaves LOCAL_RANK set for the next job. So torch's launcher starts the ranks.
"""

import logging
import os
import secrets
import signal
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
from torch.distributed.launcher import LaunchConfig, elastic_launch

from frfno.evaluation.record import read_metrics
from frfno.evaluation.run_folder import FAILURE, METRICS, claim, write_config
from frfno.files.storage import write_bytes
from frfno.settings import Config, Settings
from frfno.settings.training import TrainerSettings
from frfno.surrogate.building import new_surrogate
from frfno.surrogate.loading import LAST_CHECKPOINT
from frfno.training import devices
from frfno.training.callbacks import DivergedError, Interrupted
from frfno.training.config import check
from frfno.training.fit import fit

WORKER = (sys.executable, "-m", "frfno.cli.rank")
DIVERGED = 3  # the exit code of a rank whose run diverged
_STOPS = "SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT"  # Windows lacks the last two


def train(
    config: Config, folder: Path, worker: Sequence[str] = WORKER, *, leased: int = 0
) -> dict[str, Any] | None:
    """Run or continue the job in `folder`. The leading process returns its `metrics.json`.

    Args:
        leased: The GPUs that a sweep has made visible for this job. Even one rank is then a fresh
            process, since CUDA reads the visible ones once, and frees a GPU only at exit.
    """
    settings = Settings.of(config)
    if settings.data.file is not None:
        settings = check(settings)  # the stored config holds what the file states
    trainer, leader = settings.trainer, is_leader(settings.trainer)
    if leader:
        claim(folder, settings)
    try:
        check(settings)
        if not (folder / LAST_CHECKPOINT).is_file():
            new_surrogate(settings)  # refuses bad model options before any labels are made
        if leased:
            local = leased if trainer.devices == "auto" else trainer.devices
        else:
            local = devices.local_processes(trainer)
        ranks = local * trainer.num_nodes
        if not leased and (ranks == 1 or _started_as_rank(trainer, ranks)):
            return fit(settings, folder, ranks)
        _launch(settings, folder, local, worker)
        return read_metrics(folder / METRICS) if leader else None
    except Exception as error:
        if leader and not isinstance(error, Interrupted):
            with suppress(OSError):
                write_bytes(folder / FAILURE, f"{error}\n".encode())
        raise


def is_leader(trainer: TrainerSettings) -> bool:
    """Whether this process writes the run folder. No other one does, so there is only one."""
    alone = trainer.devices == 1 and trainer.num_nodes == 1
    return alone or (devices.rank() == 0 and int(os.environ.get("NODE_RANK", 0)) == 0)


def _started_as_rank(trainer: TrainerSettings, ranks: int) -> bool:
    """Whether torchrun has already started one process for each rank."""
    started = "WORLD_SIZE" in os.environ and "LOCAL_RANK" in os.environ
    if started and int(os.environ["WORLD_SIZE"]) != ranks:
        raise ValueError(
            f"the launcher started {os.environ['WORLD_SIZE']} ranks, but trainer.devices times "
            f"trainer.num_nodes is {ranks}: make them agree"
        )
    if not started and int(os.environ.get("SLURM_NTASKS", 1)) > trainer.num_nodes:
        raise ValueError("start one SLURM task per node (--ntasks-per-node=1); it starts the ranks")
    return started


def _meeting(nodes: int) -> dict[str, Any]:
    """Where the nodes' launchers find each other."""
    if nodes == 1:
        return {"rdzv_backend": "c10d", "rdzv_endpoint": "127.0.0.1:0", "local_addr": "127.0.0.1"}
    found = dict(os.environ)
    if "SLURM_NODEID" in found:
        slurm = SLURMEnvironment(auto_requeue=False)
        place = {"MASTER_ADDR": slurm.main_address, "MASTER_PORT": str(slurm.main_port)}
        found = place | {"NODE_RANK": found["SLURM_NODEID"]} | found
    if not {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= set(found):
        raise ValueError(f"trainer.num_nodes={nodes} needs MASTER_ADDR, MASTER_PORT and NODE_RANK")
    endpoint, rank = f"{found['MASTER_ADDR']}:{found['MASTER_PORT']}", int(found["NODE_RANK"])
    return {"rdzv_backend": "static", "rdzv_endpoint": endpoint, "rdzv_configs": {"rank": rank}}


def _launch(settings: Settings, folder: Path, local: int, worker: Sequence[str]) -> None:
    nodes, settings = settings.trainer.num_nodes, settings.model_copy(deep=True)
    settings.trainer.threads = max(
        1, (settings.trainer.threads or torch.get_num_threads()) // local
    )
    logging.getLogger("torch.distributed.elastic").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as handlers:
        write_config(Path(scratch), settings.plain())
        for number in [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]:
            handlers.callback(devices.handle, number, signal.getsignal(number))  # it keeps its own
        logs, name = DefaultLogsSpecs(scratch), secrets.token_hex(4) if nodes == 1 else "frfno"
        plan = LaunchConfig(nodes, nodes, local, logs, name, max_restarts=0, **_meeting(nodes))
        try:
            elastic_launch(plan, worker[0])(*worker[1:], scratch, str(folder))
        except SignalException as stop:
            raise Interrupted(f"stopped; continue with resume={folder}", stop.sigval) from None
        except ChildFailedError as failed:
            codes = [failure.exitcode for failure in failed.failures.values()]
            if 128 + signal.SIGTERM in codes:  # SLURM signals the ranks too
                raise Interrupted(
                    f"stopped; continue with resume={folder}", signal.SIGTERM
                ) from None
            reason = (folder / FAILURE).read_text().strip() if (folder / FAILURE).is_file() else ""
            kind = DivergedError if DIVERGED in codes else ValueError
            raise kind(reason or f"the ranks exited with {codes}") from None
