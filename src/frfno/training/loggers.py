"""CSV, TensorBoard and Weights & Biases logging, one logger run per job."""

import logging
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from frfno.evaluation.tables import run_table, scalars
from frfno.files.storage import write_bytes
from frfno.settings import Settings
from frfno.surrogate.loading import LAST_CHECKPOINT

log = logging.getLogger(__name__)


@contextmanager
def job_loggers(settings: Settings, folder: Path, *, leader: bool) -> Iterator[list[Logger]]:
    """The job's loggers, closed with the job's outcome so that a sweep's runs stay apart."""
    loggers: list[Logger] = []
    with ExitStack() as stack:
        for name in settings.logger.names * leader:
            if name == "wandb":
                loggers.append(stack.enter_context(_wandb(settings, folder)))
                continue
            if name == "tensorboard" and not find_spec(name):
                raise ValueError("logger=tensorboard needs the extra: pip install '.[tensorboard]'")
            board: Any = {"name": name, "version": "", "default_hp_metric": False}
            loggers.append(
                CSVLogger(folder, "logs") if name == "csv" else TensorBoardLogger(folder, **board)
            )
            stack.callback(_close, loggers[-1])
        yield loggers


def _close(logger: Logger) -> None:
    with suppress(OSError):  # a full disk must not hide the error that it caused
        logger.finalize("finished")


@contextmanager
def _wandb(settings: Settings, folder: Path) -> Iterator[Logger]:
    """W&B's own settings, from its files and the environment, decide all that ours leave open."""
    import wandb
    from wandb.sdk.lib import wbauth

    own, ours, identity = wandb.setup().settings, settings.logger, folder / "wandb_id.txt"
    mode, exit_code = own.mode, 1
    # wandb.init would wait at a prompt, and wandb.login rewrites the settings file.
    if mode in ("online", "run", "shared") and not wbauth.authenticate_session(
        host=own.base_url, source="frfno", prompt=False
    ):
        mode = "offline"
    if own.run_id:
        write_bytes(identity, (own.run_id + f"-{folder.name}" * bool(ours.variant)).encode())
    elif not identity.is_file():
        write_bytes(identity, secrets.token_hex(6).encode())
    usual = f"{settings.model.name}-{settings.equation.name}-seed{settings.seed}"
    tags = [settings.tags] if isinstance(settings.tags, str) else settings.tags
    run = wandb.init(
        project=ours.project or own.project or "frfno",
        entity=ours.entity,
        group=ours.group,
        name=" ".join(filter(None, [own.run_name, ours.variant])) or usual,
        id=identity.read_text().strip(),
        resume=own.resume or ("allow" if mode == "online" else None),
        tags=[*(own.run_tags or ()), *tags] or None,
        notes=settings.notes,
        dir=folder,
        config=settings.plain(),
        settings=wandb.Settings(mode=mode),
    )
    try:
        yield WandbLogger(experiment=run)
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)
        wandb.teardown()  # or the next job would inherit this one's settings
        if mode == "offline":
            log.warning(
                "W&B ran offline. To upload: `wandb login`, then `wandb sync %s`",
                Path(run.dir).parent,
            )


def log_results(
    loggers: Sequence[Logger], record: Mapping[str, Any], folder: Path, *, upload: bool
) -> None:
    for each in loggers:
        each.log_metrics(scalars(record), record["budget"]["steps"])
    if not (logger := next((each for each in loggers if isinstance(each, WandbLogger)), None)):
        return
    for name in ("fields", "phase", "loss"):
        logger.log_image(f"figures/{name}", [str(folder / f"{name}.png")])
    per_sample, orders = record["per_sample_percent"], record["orders"]
    columns = zip(orders["alpha"], orders["s"], *per_sample.values(), strict=True)
    names = ["sample", "alpha", "s", *(f"error_{grid}" for grid in per_sample)]
    logger.log_table("tables/per_sample", names, [[i, *row] for i, row in enumerate(columns)])
    table = run_table(record)
    logger.log_table("tables/per_grid", list(table.header), [list(row) for row in table.rows])
    if upload:
        run = logger.experiment
        run.log_artifact(folder / LAST_CHECKPOINT, name=f"checkpoint-{run.id}", type="model")
