"""A stored array as fields on our grid, still read a few samples at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frfno.equations import Equation
from frfno.files.stored import StoredArray
from frfno.labelled.description import SPACE, Label
from frfno.labelled.packing import require_complete
from frfno.labelled.placement import Advice, Placement, place, roles_of

_PROBE = 2**20  # values that are looked at to judge an array


def _probed(array: StoredArray, axis: int) -> int:
    """The entries along `axis` that hold a probe's worth of values."""
    return max(1, _PROBE * array.shape[axis] // math.prod(array.shape))


def placement_of(
    array: StoredArray,
    equation: Equation,
    advice: Advice,
    *,
    lead: Sequence[str] = ("batch", "component"),
    state: bool = True,
    main: Placement | None = None,
) -> Placement:
    def first(roles: tuple[str, ...]) -> np.ndarray:
        if "batch" not in roles:
            return np.nan_to_num(array.read())
        axis = roles.index("batch")
        return np.nan_to_num(array.read(slice(0, _probed(array, axis)), axis))

    if advice.axes is None and main is None:
        _require_batch_first(array, equation, advice, lead)
    return place(
        array.shape, array.description, equation, advice, first, lead=lead, state=state, main=main
    )


def placed(
    array: StoredArray, placement: Placement, *, positive: bool = False, gaps: bool = False
) -> StoredArray:
    """The array in our layout. Missing values are refused unless it may have `gaps`."""
    batched = "batch" in placement.roles
    axis = placement.roles.index("batch") if batched else 0

    def missing() -> int:
        size = _probed(array, axis)
        parts = (array.read(slice(i, i + size), axis) for i in range(0, array.shape[axis], size))
        return sum(int(np.isnan(part).sum()) for part in parts)

    def reader(rows: slice) -> np.ndarray:
        values = array.read(rows if batched else slice(None), axis)
        try:
            if not gaps:
                require_complete(
                    values, array.description, (axis, batched * (rows.start or 0)), missing
                )
            values = placement.to_grid(values, positive=positive)
        except ValueError as error:
            raise ValueError(f"{array.source}: {error}") from None
        return values if batched else values[rows]

    return StoredArray(array.source, placement.placed_shape, array.is_numeric, reader)


def x_first(array: StoredArray) -> StoredArray:
    """A list of points with its axes in our order, as it has no orientation of its own."""
    labels = array.description.labels
    rank = ("batch", "t", "component", *SPACE)
    order = sorted(range(len(labels)), key=lambda i: rank.index(labels[i].role or "batch"))
    description = replace(array.description, labels=tuple(labels[i] for i in order))
    return StoredArray.of(array.source, array.read().transpose(order), description)


def _require_batch_first(
    array: StoredArray, equation: Equation, advice: Advice, lead: Sequence[str]
) -> None:
    """Refuse an array without names whose last axis looks like the batch."""
    shape, ndim = array.shape, equation.ndim
    labels = array.description.labels or (Label(),) * len(shape)
    if (
        len(shape) != ndim + 1
        or equation.components > 1
        or min(shape) < 2
        or any(k.role for k in labels)
    ):
        return
    roles = roles_of(shape, labels, equation, advice, lead)
    count = max(3, _PROBE // math.prod(shape[1:]))
    sample = np.nan_to_num(array.read(slice(0, count)).astype(float))
    if equation.grid(8).axes[-1].trimmed and not advice.interior:  # the zero walls tell
        size = np.abs(sample).max()
        doubtful = np.abs(sample[..., [0, -1]]).max() > 0.01 * size >= 100 * np.abs(sample[0]).max()
    else:
        across, *others, along = (
            float(np.abs(np.diff(sample, axis=i)).mean()) for i in range(ndim + 1)
        )
        square = ndim > 1 and len(set(shape[:-1])) == 1 and shape[0] != shape[-1]
        suggestive = square or (array.description.columns_first and shape[-1] < min(shape[:-1]))
        independent = (
            along > 0.8 * float(np.abs(sample - sample.mean()).mean()) and along > 2 * across > 0
        )
        doubtful = (suggestive and across <= 2 * max([along, *others])) or independent
    if doubtful or shape[-1] < 4:
        last, first = ",".join([*SPACE[:ndim], "batch"]), ",".join(roles)
        raise ValueError(
            f"its shape {shape} is ambiguous: it looks as if the samples lie along the last axis. "
            f"Pass {advice.axes_key}={last} if so, or else {advice.axes_key}={first}"
        )
