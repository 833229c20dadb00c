"""Labels that stay in their files."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from frfno.data.datasets.sources import Part
from frfno.data.labels import Labels
from frfno.numerics.grids import Grid

_PIECE = 2**22  # values in one read of a pass over all samples


@dataclass(frozen=True)
class Streamed:
    """The samples `rows` of some files, which `stack` keeps open. Indexing reads them."""

    parts: Sequence[Part]
    rows: np.ndarray
    stack: ExitStack

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, samples: slice | Tensor) -> Labels:
        rows = self.rows[samples.cpu().numpy() if isinstance(samples, Tensor) else samples]
        wanted, undo = np.unique(rows, return_inverse=True)
        pieces, start = [], 0
        for part in self.parts:
            own = wanted[(wanted >= start) & (wanted < start + len(part))] - start
            pieces += [part.labels(own[i : i + self.piece]) for i in range(0, len(own), self.piece)]
            start += len(part)
        return Labels.joined(pieces)[torch.from_numpy(undo)]

    @property
    def values_each(self) -> int:
        """Those that one sample takes in the files."""
        return sum(math.prod(array.shape[1:]) for array in self.parts[0].fields.values())

    @property
    def piece(self) -> int:
        return max(1, _PIECE // self.values_each)

    def sampled(self, grid: Grid) -> Self:
        return self

    def subset(self, samples: np.ndarray) -> Self:
        return replace(self, rows=self.rows[samples])


def pieces(labels: Labels | Streamed) -> Iterator[Labels]:
    """All the samples in bounded memory, in the order that is quickest to read."""
    if isinstance(labels, Labels):
        yield labels
        return
    ordered = replace(labels, rows=np.sort(labels.rows))
    for start in range(0, len(labels), labels.piece):
        yield ordered[start : start + labels.piece]
