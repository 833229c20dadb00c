"""`solve` and `identify` for ndim=0, whose inputs are a few numbers and no fields."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import frfno
from frfno.cli import files
from frfno.cli.structured import parsed
from frfno.equations import Equation
from frfno.files.writers import About, Stream, require_writable, write_arrays
from frfno.labelled.description import Label

_OF_FIELDS = "transpose", "interior", "resample", "axes", "nu_key", "u0_key", "mask", "nodes"


def initial(values: Mapping[str, Any]) -> Any:
    """u0, unless a key that only fields have was given."""
    if unused := [key for key in _OF_FIELDS if values.get(key)]:
        raise ValueError(f"{unused[0]} has no effect with ndim=0: leave it out")
    return parsed(values["u0"])


def solve(
    equation: Equation,
    values: Mapping[str, Any],
    settings: Mapping[str, Any],
    times: Sequence[float] | None,
) -> frfno.SolveInfo:
    out, picture = files.output_path("out", values["out"], values), files.picture_path(values)
    given = initial(values), values["nu"], parsed(values["alpha"]), values["s"]
    u, info = frfno.solve(equation, *given, full_output=True, **settings)
    require_writable(out, u.shape)
    axes = ["sample"] * (u.ndim - (times is not None) - (equation.components > 1)) + [
        "component"
    ] * (equation.components > 1)
    labels = () if times is None else (Label("t", np.array(times)), *map(Label, axes))
    write_arrays(out, {"u": Stream.of(np.atleast_1d(u))}, About(labels))
    print(f"{out} holds u of shape {u.shape}")
    if picture is not None:
        from frfno.evaluation import figures

        at, count = times or [equation.horizon], equation.components
        figures.histories(
            picture, at, u.reshape(len(at), -1, count)[:, 0], equation.component_names
        )
    return info
