"""frfno labels [export=FILE] [key=value ...]

Fills the label cache with all that `frfno train` would need for the same keys.
export=FILE also writes the training pairs as .h5 or .npz, in the layout that data.file reads.
"""

from pathlib import Path

from frfno.cli import compose
from frfno.data.datasets.pairs import require_pairs_suffix, write_pairs
from frfno.evaluation.scoring import grid_key, label_error
from frfno.evaluation.tables import label_note
from frfno.training.config import check
from frfno.training.datamodule import LabelDataModule
from frfno.training.devices import claim_device


def run(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        return print(__doc__)
    export = compose.pop(arguments, "export") or compose.pop(arguments, "out")
    if export is not None:
        require_pairs_suffix(Path(export))
    settings = check(compose.fresh(arguments))
    if export is not None and settings.data.file is not None:
        raise ValueError("export writes solved labels: leave data.file out")
    data = LabelDataModule(settings, claim_device(settings.trainer))
    data.prepare_data()
    train = data.train[:] if settings.data.file is None else data.train[:64]
    print(
        f"{len(data.train)} {data.plan.kind} training labels on {grid_key(train.problem.grid)} "
        "nodes "
        f"per axis, with mean {train.u.mean():.4f} and deviation {train.u.std():.4f}, are in "
        f"{settings.paths.data}. {label_note(label_error(train, data.refined))}"
    )
    if export is not None:
        write_pairs(Path(export).expanduser(), train)
        print(f"The pairs are in {export}")
    return None
