"""The label cache.

A recipe has a folder, and each chunk of samples a file named by the hash of its draws. So
runs share whatever they have in common, and an interrupted generation keeps its chunks.
Each chunk has its own lock, which the system frees when its holder dies: processes that
want the same labels, be they ranks or separate jobs, divide the chunks between them.
"""

import hashlib
import json
import logging
import math
import time
from contextlib import suppress
from pathlib import Path

import torch
from filelock import FileLock, Timeout
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import Tensor

from frfno.data.designs import Draws
from frfno.data.labels import Labels, Recipe, concatenate
from frfno.files.storage import NewerFormatError, read_tensors, unwritable, write_tensors
from frfno.solver.report import UnstableError

VERSION = 1
_CHUNK_VALUES = 2**18  # decides which draws share a file, so changing it orphans existing caches

log = logging.getLogger(__name__)


class LabelCache:
    """Labels under `root`, made on `device` when they are missing or damaged."""

    def __init__(self, root: Path, device: torch.device, *, progress: bool = True) -> None:
        self.root, self.device, self.progress = root, device, progress

    def get(self, recipe: Recipe, draws: Draws, title: str = "labels") -> tuple[Labels, float]:
        """The labels, and the seconds that it once took to solve them."""
        description = recipe.describe()
        key = hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]
        equation = recipe.distribution.equation
        folder = self.root / f"{equation.name}-{recipe.scheme}-{recipe.nodes}-{key}"
        values = equation.components * math.prod(recipe.grid.refined(recipe.refinement).shape)
        size = 2 ** int(math.log2(max(4, _CHUNK_VALUES // values)))
        paths = {
            start: folder / f"{draws[start : start + size].digest()[:24]}.safetensors"
            for start in range(0, len(draws), size)
        }
        chunks = {start: self._read(path, warn=True) for start, path in paths.items()}
        for start, chunk in chunks.items():
            if chunk and not self._trusted(
                paths[start], recipe, draws[start : start + size], chunk[0]
            ):
                chunks[start] = None
        header = {"format": "frfno-labels", "version": VERSION, "recipe": description}

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        quiet = not self.progress or all(chunks.values())
        with Progress(*columns, console=Console(stderr=True), disable=quiet) as bar:
            done = sum(len(chunk[0]["s"]) for chunk in chunks.values() if chunk)
            task = bar.add_task(title, total=len(draws), completed=done)
            # First take the chunks that nobody is making, then wait for the others.
            for timeout in (0, -1):
                for start in [start for start, chunk in chunks.items() if chunk is None]:
                    part = draws[start : start + size]
                    try:
                        chunks[start] = self._make(paths[start], recipe, part, header, timeout)
                    except Timeout:
                        continue
                    except UnstableError as error:
                        raise UnstableError(error.reason, start + error.sample) from None
                    bar.advance(task, len(part))
        tensors, seconds = zip(*filter(None, chunks.values()), strict=True)
        return Labels.from_tensors(equation, concatenate(tensors)), sum(seconds)

    def _make(
        self, path: Path, recipe: Recipe, draws: Draws, header: dict[str, object], timeout: int
    ) -> tuple[dict[str, Tensor], float]:
        lock = FileLock(path.with_suffix(".lock"))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout)
        except Timeout:
            raise
        except OSError as error:
            raise unwritable(path, error) from error
        try:
            if (chunk := self._read(path, warn=False)) and _is_measured(path, recipe, chunk[0]):
                return chunk
            start = time.perf_counter()
            tensors = recipe.make(draws, self.device)
            seconds = time.perf_counter() - start
            write_tensors(path, tensors, {**header, "seconds": seconds})
            return tensors, seconds
        finally:
            lock.release()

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
    def _read(path: Path, *, warn: bool) -> tuple[dict[str, Tensor], float] | None:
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


def _is_measured(path: Path, recipe: Recipe, tensors: dict[str, Tensor]) -> bool:
    return recipe.scheme == "paper" or "error" in tensors or path.with_suffix(".checked").is_file()
