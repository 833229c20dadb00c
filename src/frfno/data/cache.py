"""The label cache.

A recipe has a folder, and each chunk of samples a file named by the hash of its draws. So
runs share whatever they have in common, and an interrupted generation keeps its chunks.
Each chunk has its own lock, which the system frees when its holder dies: processes that
want the same labels, be they ranks or separate jobs, divide the chunks between them. A CPU solves
one chunk at a time, and a GPU as many together as fill it.
"""

import hashlib
import json
import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock, Timeout
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import Tensor

from frfno.data.designs import Draws
from frfno.data.fingerprint import fingerprint
from frfno.data.labels import Labels, Recipe, concatenate
from frfno.equations.problem import Problem
from frfno.files.storage import NewerFormatError, read_tensors, unwritable, write_tensors
from frfno.runtime.devices import with_float64
from frfno.solver.chunks import ON_A_GPU
from frfno.solver.report import UnstableError

VERSION = 1
_CHUNK_VALUES = 2**18  # decides which draws share a file, so changing it orphans existing caches
_BASE_REVISION = 1  # raise it when a change to two grids changes base fields
_MOST_LOCKS = 128  # each is an open file, of which a process may be allowed only 256

log = logging.getLogger(__name__)


Stored = tuple[dict[str, Tensor], float]  # a chunk's tensors, and the seconds that they took


@dataclass
class _Chunk:
    """The draws `rows` of a set, and their file."""

    rows: np.ndarray
    path: Path
    stored: Stored | None


class LabelCache:
    """Labels under `root`, made on `device` when they are missing or damaged."""

    def __init__(self, root: Path, device: torch.device, *, progress: bool = True) -> None:
        self.root, self.device, self.progress = root, with_float64(device), progress

    def get(self, recipe: Recipe, draws: Draws, title: str = "labels") -> tuple[Labels, float]:
        """The labels, and the seconds that it once took to solve them."""
        description = recipe.describe()
        key = hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]
        equation = recipe.distribution.equation
        folder = self.root / f"{equation.name}-{recipe.scheme}-{recipe.nodes}-{key}"
        values = equation.components * math.prod(recipe.grid.refined(recipe.refinement).shape)
        size, chunks = 2 ** int(math.log2(max(4, _CHUNK_VALUES // values))), []
        for rows in np.split(np.arange(len(draws)), range(size, len(draws), size)):
            path = folder / f"{draws[rows].digest()[:24]}.safetensors"
            stored = self._read(path, warn=True)
            usable = stored and self._trusted(path, recipe, draws[rows], stored[0])
            chunks.append(_Chunk(rows, path, stored if usable else None))
        header = {"format": "frfno-labels", "version": VERSION, "recipe": description}
        missing = [chunk for chunk in chunks if chunk.stored is None]
        together = self._together(len(missing), size * values)

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        quiet = not (self.progress and missing)
        with Progress(*columns, console=Console(stderr=True), disable=quiet) as bar:
            task = bar.add_task(title, total=len(draws))
            while missing := [chunk for chunk in missing if chunk.stored is None]:
                bar.update(task, completed=len(draws) - sum(len(chunk.rows) for chunk in missing))
                with ExitStack() as locks:
                    claimed = self._claim(missing, together, recipe, locks)
                    try:
                        self._make(claimed, recipe, draws, header)
                    except torch.OutOfMemoryError:
                        if not (together := len(claimed) // 2):
                            raise
            bar.update(task, completed=len(draws))
        tensors, seconds = zip(*(chunk.stored for chunk in chunks if chunk.stored), strict=True)
        return Labels.from_tensors(equation, concatenate(tensors)), sum(seconds)

    def with_bases(self, labels: Labels, name: str, make: Callable[[Problem], Tensor]) -> Labels:
        """With a model's base fields, which are kept under the hash of their inputs."""
        equation, parts = labels.problem.equation, []
        folder = self.root / f"{equation.name}-{name}-{_BASE_REVISION}-{fingerprint(equation)[:16]}"
        size = max(4, 4 * _CHUNK_VALUES // labels.u[0].numel())
        for part in (labels[start : start + size] for start in range(0, len(labels), size)):
            digest = hashlib.sha256(repr(tuple(part.u.shape)).encode())
            for tensor in part.problem.tensors().values():
                digest.update(tensor.cpu().contiguous().numpy().tobytes())
            path = folder / f"{digest.hexdigest()[:24]}.safetensors"
            with ExitStack() as locks, torch.no_grad():
                _locked(path, -1, locks) if not path.is_file() else None
                if (stored := self._read(path, warn=True)) is None:
                    levels = (part.level(i)[0].to(self.device) for i in range(part.u.shape[1]))
                    stored = {"bases": torch.stack([make(p).cpu() for p in levels], 1)}, 0.0
                    write_tensors(path, stored[0], {"format": "frfno-labels", "version": VERSION})
            parts.append(stored[0]["bases"])
        return replace(labels, bases=torch.cat(parts))

    def _together(self, missing: int, values: int) -> int:
        """How many chunks of so many values make one solve: a GPU's fill, or this rank's share."""
        if self.device.type == "cpu":
            return 1
        share = math.ceil(missing / int(os.environ.get("WORLD_SIZE", 1)))
        return max(1, min(ON_A_GPU // values, share, _MOST_LOCKS))

    def _claim(
        self, missing: list[_Chunk], most: int, recipe: Recipe, locks: ExitStack
    ) -> list[_Chunk]:
        """Lock chunks that nobody is making; if there are none, wait for the first of the others.

        Those that another process has finished meanwhile are read instead.
        """
        locked = list(islice((c for c in missing if _locked(c.path, 0, locks)), most))
        if not locked:  # it holds no lock while it waits, so two cannot wait for each other
            _locked(missing[0].path, -1, locks)
        for chunk in (locked := locked or missing[:1]):
            stored = self._read(chunk.path, warn=False)
            if stored and _is_measured(chunk.path, recipe, stored[0]):
                chunk.stored = stored
        return [chunk for chunk in locked if chunk.stored is None]

    def _make(
        self, chunks: list[_Chunk], recipe: Recipe, draws: Draws, header: dict[str, object]
    ) -> None:
        if not chunks:
            return
        rows, start = np.concatenate([chunk.rows for chunk in chunks]), time.perf_counter()
        try:
            made = recipe.make(draws[rows], self.device)
        except UnstableError as error:
            raise UnstableError(error.reason, int(rows[error.sample])) from None
        each, sizes = (time.perf_counter() - start) / len(rows), [len(c.rows) for c in chunks]
        parts = {name: tensor.split(sizes) for name, tensor in made.items()}
        for i, chunk in enumerate(chunks):
            tensors, seconds = {name: part[i] for name, part in parts.items()}, each * sizes[i]
            write_tensors(chunk.path, tensors, {**header, "seconds": seconds})
            chunk.stored = tensors, seconds

    def _trusted(
        self, path: Path, recipe: Recipe, draws: Draws, tensors: dict[str, Tensor]
    ) -> bool:
        """The first release did not measure the error of accurate labels, so check those once."""
        if _is_measured(path, recipe, tensors):
            return True
        if not recipe.confirms(draws, tensors, self.device):
            log.warning("%s does not meet labels.tol=%g; making it again", path, recipe.tol)
            return False
        with suppress(OSError):  # a read-only cache is checked each time
            path.with_suffix(".checked").touch()
        return True

    @staticmethod
    def _read(path: Path, *, warn: bool) -> Stored | None:
        if not path.is_file():
            return None
        try:
            tensors, header = read_tensors(path, "labels", VERSION)
        except NewerFormatError:
            raise
        except ValueError as error:
            if warn:
                log.warning("%s; making it again", error)
            return None
        return tensors, float(header.get("seconds", 0))


def _locked(path: Path, timeout: int, locks: ExitStack) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        locks.enter_context(FileLock(path.with_suffix(".lock"), timeout))
    except Timeout:
        return False
    except OSError as error:
        raise unwritable(path, error) from error
    return True


def _is_measured(path: Path, recipe: Recipe, tensors: dict[str, Tensor]) -> bool:
    return recipe.scheme == "paper" or "error" in tensors or path.with_suffix(".checked").is_file()
