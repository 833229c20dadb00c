"""The commands for ndim=0, whose inputs are a few numbers and no fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from frfno.cli import files
from frfno.cli.structured import parsed
from frfno.equations import Equation
from frfno.files.writers import About, Stream, require_writable, write_arrays
from frfno.labelled.description import Label

_OF_FIELDS = (
    "transpose",
    "interior",
    "resample",
    "axes",
    "nu_key",
    "u0_key",
    "mask",
    "nodes",
    "check",
    "extra",
)


def initial(values: Mapping[str, Any]) -> Any:
    """u0, unless a key that only fields have was given."""
    if unused := [key for key in _OF_FIELDS if values.get(key)]:
        raise ValueError(f"{unused[0]} has no effect with ndim=0: leave it out")
    return parsed(values["u0"])


def answer(
    equation: Equation,
    values: Mapping[str, Any],
    compute: Callable[[Any, Any], np.ndarray],
    times: Sequence[float] | None,
) -> None:
    """Write and draw what `compute` makes of u0 and α."""
    out, picture = files.output_path("out", values["out"], values), files.picture_path(values)
    u, count = compute(initial(values), parsed(values["alpha"])), equation.components
    require_writable(out, u.shape)
    labels: tuple[Label, ...] = ()
    if times is not None:
        axes = ["sample"] * (u.ndim - 1 - (count > 1)) + ["component"] * (count > 1)
        labels = Label("t", np.array(times)), *map(Label, axes)
    write_arrays(out, {"u": Stream.of(np.atleast_1d(u))}, About(labels))
    print(f"{out} holds u of shape {u.shape}")
    if picture is not None:
        from frfno.evaluation import figures

        at = times or [values.get("time") or equation.horizon]
        figures.histories(
            picture, at, u.reshape(len(at), -1, count)[:, 0], equation.component_names
        )
