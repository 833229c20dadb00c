"""Writing files atomically, and tensors with a version and a checksum."""

import hashlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor


class DamagedFileError(ValueError):
    """A file that is cut short or has changed since it was written."""


class NewerFormatError(ValueError):
    """A file that a later release wrote."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only once it is whole and on disk."""
    temporary = path.with_name(f".{path.stem[:64]}.{secrets.token_hex(4)}.tmp{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def unwritable(path: Path, error: OSError) -> OSError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return OSError(f"cannot write {path}: {reason}. Free some space or choose a writable folder")


def write_bytes(path: Path, data: bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(data)


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_bytes(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def require_format(path: Path, header: object, kind: str, version: int) -> None:
    """Refuse a header that another program wrote, or a newer release of this one."""
    if not isinstance(header, Mapping) or header.get("format") != f"frfno-{kind}":
        raise ValueError(f"{path} is a foreign file, not an frfno {kind} file")
    if not isinstance(header.get("version"), int):
        raise DamagedFileError(f"{path} is damaged: it has no format version")
    if header["version"] > version:
        raise NewerFormatError(
            f"{path} has the newer format version {header['version']}, and this release reads up "
            f"to {version}: upgrade frfno"
        )


def checksum(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        tensor = tensors[name].detach().cpu().contiguous()
        digest.update(f"{name}{tuple(tensor.shape)}{tensor.dtype}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def write_tensors(path: Path, tensors: Mapping[str, Tensor], header: Mapping[str, Any]) -> None:
    """Write a safetensors file whose metadata entry "frfno" is `header` as JSON."""
    stored = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    metadata = {"frfno": json.dumps({**header, "sha256": checksum(stored)})}
    write_bytes(path, save(stored, metadata))


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and header of a file from `write_tensors`, checked."""
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get("frfno", "null"))
            require_format(path, header, kind, version)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, json.JSONDecodeError) as error:
        raise DamagedFileError(f"{path} is damaged or cut short ({error})") from error
    if checksum(tensors) != header.get("sha256"):
        raise DamagedFileError(f"{path} is damaged: its checksum does not match")
    return tensors, header
