"""CSV and Weights & Biases logging, one logger run per job."""

import logging
import netrc
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from frfno.data.plan import Config
from frfno.data.storage import write_bytes
from frfno.evaluation.tables import run_table
from frfno.surrogate.loading import LAST_CHECKPOINT

log = logging.getLogger(__name__)


@contextmanager
def job_logger(config: Config, folder: Path) -> Iterator[Logger]:
    """The job's logger, closed with the job's outcome so that a sweep's runs stay apart."""
    settings = config["logger"]
    if settings["name"] == "csv":
        logger = CSVLogger(folder, name="logs")
        try:
            yield logger
        finally:
            with suppress(OSError):  # a full disk must not hide the error that it caused
                logger.finalize("finished")
        return

    import wandb

    identity = folder / "wandb_id.txt"
    if not identity.is_file():
        write_bytes(identity, secrets.token_hex(6).encode())
    mode = os.environ.get("WANDB_MODE") or ("online" if _logged_in() else "offline")
    if mode == "online" and not _logged_in():
        mode = "offline"
    run = wandb.init(
        project=settings["project"],
        entity=settings["entity"],
        group=settings["group"],
        name=f"{config['model']['name']}-{config['equation']['name']}-seed{config['seed']}",
        id=identity.read_text().strip(),
        resume="allow" if mode == "online" else None,
        dir=folder,
        config=dict(config),
        settings=wandb.Settings(mode=mode, login_timeout=1),  # type: ignore[arg-type]
    )
    exit_code = 1
    try:
        yield WandbLogger(experiment=run)
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)
        if mode == "offline":
            log.warning(
                "W&B ran offline. To upload, run `wandb login`, then `wandb sync` on each "
                "offline-run folder in %s",
                folder / "wandb",
            )


def _logged_in() -> bool:
    """Whether W&B would find credentials. Asking W&B itself can wait at a prompt."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    with suppress(OSError, netrc.NetrcParseError):
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    return False


def log_results(logger: Logger, record: Mapping[str, Any], folder: Path) -> None:
    scalars = {
        f"{record['split']}/{name}/{grid}": value
        for name, by_grid in record.items()
        if name.endswith("rel_l2_percent") or name in ("phase_error", "cross_correlation")
        for grid, value in by_grid.items()
    }
    logger.log_metrics(scalars, record["budget"]["steps"])
    if not isinstance(logger, WandbLogger):
        return
    images = [folder / f"{name}.png" for name in ("fields", "phase", "loss")]
    for path in images:
        logger.log_image(f"figures/{path.stem}", [str(path)])
    per_sample, orders = record["per_sample_percent"], record["orders"]
    columns = zip(orders["alpha"], orders["s"], *per_sample.values(), strict=True)
    names = ["sample", "alpha", "s", *(f"error_{grid}" for grid in per_sample)]
    logger.log_table("tables/per_sample", names, [[i, *row] for i, row in enumerate(columns)])
    table = run_table(record)
    logger.log_table("tables/per_grid", list(table.header), [list(row) for row in table.rows])
    if record["config"]["logger"]["log_checkpoint"]:
        run = logger.experiment
        run.log_artifact(folder / LAST_CHECKPOINT, name=f"checkpoint-{run.id}", type="model")
