"""What the axes of a data set are, where its arrays do not say."""

import math
from dataclasses import replace

import numpy as np

from frfno.files.stored import StoredArray
from frfno.labelled.description import SPACE, Description, Label

_FEWEST_NODES = 5  # a shorter axis holds channels


def _labels(array: StoredArray) -> list[Label]:
    return list(array.description.labels or (Label(),) * len(array.shape))


def _unclear(array: StoredArray, key: str, example: str) -> ValueError:
    return ValueError(
        f"{array.source} of shape {array.shape} is ambiguous: say what each axis is, as in "
        f"{key}={example}"
    )


def stated_roles(array: StoredArray, axes: tuple[str, ...], key: str) -> tuple[str, ...]:
    if len(axes) != len(array.shape):
        raise ValueError(
            f"{key}={','.join(axes)} does not fit {array.source}, of shape {array.shape}"
        )
    return axes


def leading_roles(
    array: StoredArray, ndim: int | None, components: int | None, *, timed: bool, key: str
) -> tuple[str, ...]:
    """Those of the array that decides the grid: samples first, then time, then space.

    Channels may come before or after space. `ndim` and `components` are None if the file decides.
    """
    roles, shape = [label.role for label in _labels(array)], array.shape
    if "batch" not in roles and None in roles:
        roles[roles.index(None)] = "batch"
    for i in (i for i, role in enumerate(roles) if role is None):
        few = (
            shape[i] < _FEWEST_NODES
            if components is None
            else shape[i] == components < _FEWEST_NODES
        )
        if shape[i] == 1:
            roles[i] = ""
        elif (
            few
            and "component" not in roles
            and not (timed and "t" not in roles and i == 1 and shape[-1] < _FEWEST_NODES)
        ):
            roles[i] = "component"
    if timed and "t" not in roles and None in roles:
        roles[roles.index(None)] = "t"
    count = roles.count(None) + sum(role in SPACE for role in roles)
    gaps = [role for role in SPACE[:count] if role not in roles]
    if (
        not 1 <= count <= 3
        or count != (ndim or count)
        or "batch" not in roles
        or (timed and "t" not in roles)
    ):
        example = ",".join(["batch", *["t"] * timed, *SPACE[: ndim or 2]])
        raise ValueError(
            f"{array.source} of shape {shape} is no set of {f'{ndim}-D ' if ndim else ''}"
            f"{'trajectories' if timed else 'fields'}: give equation.ndim, or say what each axis "
            f"is, as in {key}={example}"
        )
    found = tuple(gaps.pop(0) if role is None else role for role in roles)
    named = [role for role in SPACE if role in found]
    return tuple(SPACE[named.index(role)] if role in SPACE else role for role in found)


def following_roles(
    array: StoredArray,
    lead: StoredArray,
    roles: tuple[str, ...],
    components: int | None,
    *,
    timed: bool,
    key: str,
) -> tuple[str, ...]:
    """Those of a further array, whose nodes lie as those of `lead`. Times need `timed`."""
    own, shape = [label.role for label in _labels(array)], array.shape
    space = [(role, n) for role, n in zip(roles, lead.shape, strict=True) if role in SPACE]
    samples, nodes = lead.shape[roles.index("batch")], tuple(n for _, n in space)
    if sum(role in SPACE for role in own) < len(space):
        own = [None if role in SPACE else role for role in own]
        starts = [
            i
            for i in range(len(shape))
            if shape[i : i + len(nodes)] == nodes
            and not any(own[i : i + len(nodes)])
            and (
                len(shape) == len(nodes)
                or samples in shape[:i] + shape[i + len(nodes) :]
                or shape[0] == 1
            )
        ]
        starts = [i for i in starts if i or roles[0] != "batch"] or starts
        if len(starts) > 1 and timed:  # as when there are as many times as nodes
            starts = [i for i in starts if _begins_with(array, lead, i, len(nodes))]
        if len(starts) != 1:
            example = ",".join(["batch", *["t"] * timed, *(role for role, _ in space)])
            raise _unclear(
                array, key, f"{example}, on the {' × '.join(map(str, nodes))} nodes of the input"
            )
        own[starts[0] : starts[0] + len(nodes)] = [role for role, _ in space]
    for i in (i for i, role in enumerate(own) if role is None):
        channels = shape[i] < _FEWEST_NODES if components is None else shape[i] == components
        if "batch" not in own and shape[i] == samples:
            own[i] = "batch"
        elif shape[i] == 1:
            own[i] = ""
        elif "component" not in own and (channels or not timed or "t" in own):
            own[i] = "component"
        elif timed and "t" not in own:
            own[i] = "t"
        else:
            raise _unclear(array, key, ",".join(["batch", "t", "component", *SPACE[: len(space)]]))
    return tuple(map(str, own))


def _begins_with(array: StoredArray, lead: StoredArray, start: int, ndim: int) -> bool:
    """Whether a trajectory, with its nodes from the axis `start` on, begins with the input."""
    first = array.read(slice(0, 1))[
        tuple(slice(None) if start <= i < start + ndim else 0 for i in range(len(array.shape)))
    ]
    given = lead.read(slice(0, 1)).squeeze()
    return first.shape == given.shape and bool(np.allclose(first, given, 1e-4, 0))


def as_field(array: StoredArray, lead: StoredArray, roles: tuple[str, ...]) -> StoredArray:
    """One number, or one for each sample of `lead`, spread over its nodes; others as they are."""
    samples = lead.shape[roles.index("batch")] if "batch" in roles else 1
    space = {role: n for role, n in zip(roles, lead.shape, strict=True) if role in SPACE}
    size = math.prod(array.shape)
    if (
        size not in (1, samples)
        or size == math.prod(space.values())
        or size != max(array.shape, default=1)
    ):
        return array
    values = np.broadcast_to(
        array.read().reshape(-1, *[1] * len(space)), (samples, *space.values())
    )
    return StoredArray.of(array.source, values, Description(tuple(map(Label, ["batch", *space]))))


def with_roles(array: StoredArray, roles: tuple[str, ...]) -> StoredArray:
    """The array with each axis marked as what it was found to be."""
    labels = tuple(
        replace(label, attributes={"axis": role}) if role else Label()
        for label, role in zip(_labels(array), roles, strict=True)
    )
    return replace(array, description=replace(array.description, labels=labels))
