"""Results in the orientation and on the coordinates of the file that held u0."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from torch import Tensor

from frfno.files.binary import vtk
from frfno.files.queries import Queries
from frfno.files.writers import About, Stream, joined_along_second_axis, write_arrays
from frfno.labelled.description import SPACE, Label, role_of

Chunk = Float[Tensor, "time batch component *nodes"]
_TEXT = ".csv", ".tsv", ".txt", ".dat"


def result_shape(queries: Queries, times: Sequence[float] | None) -> tuple[int, ...]:
    shape = list(queries.shape)
    if (outputs := queries.equation.outputs) != queries.equation.components:
        if "component" not in queries.placement.roles:
            shape.insert(queries.is_batch, outputs)
        else:
            shape[queries.placement.roles.index("component")] = outputs
    return tuple(shape) if times is None else (len(times), *shape)


def write_results(
    path: Path,
    queries: Queries,
    chunks: Iterable[Chunk],
    dtype: np.dtype,
    times: Sequence[float] | None,
    record: Mapping[str, Any],
) -> None:
    """With `times`, the file has a first axis for them."""
    if path.suffix.lower() == ".vti":
        return _image(path, queries, chunks, times, record)
    roles = queries.placement.roles
    pieces: Iterable[np.ndarray] = (
        np.stack([queries.as_given(u) for u in chunk]) for chunk in chunks
    )
    if queries.is_batch and (axis := roles.index("batch")):
        pieces = [np.concatenate(list(pieces), axis + 1)]
    pieces = (piece[0] for piece in pieces) if times is None else joined_along_second_axis(pieces)
    labels = _labels(queries, times)
    if path.suffix.lower() in _TEXT and queries.placement.is_plain and _is_unit_box(queries):
        labels = ()
    stream = Stream(result_shape(queries, times), dtype, pieces)
    return write_arrays(path, {"u": stream}, About(labels, record))


def _is_unit_box(queries: Queries) -> bool:
    own = [abs(k.origin) <= k.doubt or k.length is None for k in queries.placement.lines]
    return (
        all(own)
        and queries.equation.lengths is None
        and queries.equation.origin is None
        and not any(k.fault for k in queries.placement.lines)
    )


def _labels(queries: Queries, times: Sequence[float] | None) -> tuple[Label, ...]:
    """The input's names and coordinates, or ours where it had none."""
    placement, labels = queries.placement, [Label("t", np.array(times))] * (times is not None)
    sides = queries.equation.lengths or (1.0,) * queries.equation.ndim
    corner = queries.equation.origin or (0.0,) * queries.equation.ndim
    for i, (role, label) in enumerate(zip(placement.roles, placement.labels, strict=True)):
        name = label.name if re.fullmatch(r"[A-Za-z]\w*", label.name or "", re.ASCII) else None
        misleading = role in SPACE and label.role not in (role, None)
        name = role or f"axis{i}" if name is None or misleading else name
        name += "0" * (name in ("u", "about", *(k.name for k in labels)))
        if role in SPACE and label.values is None:
            axis = SPACE.index(role)
            line, inner = placement.lines[axis], queries.layout.interior and queries.trimmed[axis]
            cell = sides[axis] / (line.nodes - (not line.ring) + 2 * inner)
            label = Label(values=corner[axis] + (np.arange(line.stored) + inner) * cell)
        if role == "component" and queries.equation.outputs != queries.equation.components:
            label = Label()
        if role in SPACE and role_of(name) is None:
            label = replace(label, attributes={**label.attributes, "axis": role.upper()})
        labels.append(replace(label, name=name))
    if len(result_shape(queries, None)) > len(placement.roles):
        labels.insert((times is not None) + queries.is_batch, Label("component"))
    return tuple(labels)


def _image(
    path: Path,
    queries: Queries,
    chunks: Iterable[Chunk],
    times: Sequence[float] | None,
    record: Mapping[str, Any],
) -> None:
    """On our own nodes, with an array for each sample and time."""

    def fields() -> Iterator[tuple[str, np.ndarray]]:
        samples = (sample for chunk in chunks for sample in chunk.transpose(0, 1))
        for i, sample in enumerate(samples):
            for j, u in enumerate(sample):
                name = "u" + f"_{i}" * (queries.count > 1) + (f"_t={times[j]:g}" if times else "")
                yield name, u.cpu().numpy()

    lines, inner = queries.placement.lines, queries.layout.interior
    grid = queries.equation.grid(
        tuple(k.nodes + 2 * inner * t for k, t in zip(lines, queries.trimmed, strict=True))
    )
    origin = grid.origin or [line.origin * (line.length is not None) for line in lines]
    vtk.write_image(path, fields(), grid.shape, origin, grid.spacing, record)
