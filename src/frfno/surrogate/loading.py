"""`frfno.load`. Nothing that a file holds is imported or called."""

import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch

from frfno.equations import EQUATIONS, Equation, equation
from frfno.files.storage import DamagedFileError, read_tensors, require_format
from frfno.surrogate.surrogate import WEIGHTS_VERSION, Surrogate

CHECKPOINT_VERSION = 1
LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
SHIPPED = Path(__file__).parents[1] / "weights"


class MissingFileError(FileNotFoundError, ValueError):
    """A checkpoint or run that is not there."""


def shipped() -> list[str]:
    """The names of the weights that come with the package."""
    return sorted(path.stem for path in SHIPPED.glob("*.safetensors"))


def locate(source: str | Path) -> Path:
    """The file behind a shipped name, a run folder or a file.

    "two_level/NAME" is the shipped network alone, and "duhamel/NAME" an earlier one.
    """
    if isinstance(source, str) and source.removeprefix("duhamel/") in shipped():
        return SHIPPED / f"{source}.safetensors"
    if isinstance(source, str) and source.removeprefix("two_level/") in shipped():
        return SHIPPED / f"{source.removeprefix('two_level/')}.safetensors"
    path = Path(source).expanduser()
    path = path / LAST_CHECKPOINT if path.is_dir() else path
    if not path.is_file():
        raise MissingFileError(
            f"checkpoint {path} does not exist: give a run folder, a .ckpt or .safetensors file, "
            f"or one of the shipped {', '.join(shipped())}"
        )
    return path


def read_checkpoint(path: Path) -> dict[str, Any]:
    """A training checkpoint, checked for damage, origin and version."""
    try:
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {member}")
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise DamagedFileError(
            f"{path} is damaged or cut short ({error}): restore it from a copy, or delete it and "
            "train again"
        ) from error
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError) as error:
        raise ValueError(
            f"{path} is a foreign file, not an frfno checkpoint: it holds something other than "
            "tensors and plain values, which is never loaded"
        ) from error
    header = checkpoint.get("frfno") if isinstance(checkpoint, dict) else None
    require_format(path, header, "checkpoint", CHECKPOINT_VERSION)
    return checkpoint


def load(source: str | Path | Equation, device: str | torch.device = "cpu") -> Surrogate:
    """A trained surrogate, with its weights frozen.

    Args:
        source: The name of shipped weights, such as "burgers"; a run folder; a checkpoint;
            or a file from `Surrogate.save`. Any equation, or its name, gives a model that answers
            by two grids, and by any shipped weights where those are the better.
    """
    if (
        isinstance(source, str)
        and source in set(EQUATIONS) - set(shipped())
        and not Path(source).exists()
    ):
        source = equation(source)
    if isinstance(source, Equation):
        if source.name not in shipped():
            return Surrogate.untrained(source).to(device)
        return load(source.name, device).for_equation(source)
    path = locate(source)
    with path.open("rb") as file:
        start = file.read(9)
    if start[8:] == b"{":
        state, description = read_tensors(path, "weights", WEIGHTS_VERSION)
    elif b"PK\x03\x04".startswith(start[:4]):
        checkpoint = read_checkpoint(path)
        description = checkpoint["frfno"]
        state = {
            k.removeprefix("surrogate."): v for k, v in checkpoint.get("state_dict", {}).items()
        }
    else:
        raise ValueError(
            f"{path} is a foreign file, or damaged at its start: it is neither an frfno checkpoint "
            "nor frfno weights"
        )
    try:
        surrogate = Surrogate.from_description(description)
        surrogate.load_state_dict(state)
    except (KeyError, TypeError, RuntimeError) as error:
        raise DamagedFileError(f"{path} is damaged: its contents do not fit ({error})") from error
    surrogate.two_grids |= isinstance(source, str) and source in shipped()
    return surrogate.requires_grad_(False).eval().to(device)
