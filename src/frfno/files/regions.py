"""`frfno.equation`, which also takes the name of a file for `region`."""

import re
from contextlib import ExitStack
from os import PathLike
from typing import Any

import numpy as np

from frfno import equations
from frfno.equations import Equation


def equation(name: str | Equation, **parameters: Any) -> Equation:
    """The equation `name`, with its published parameters except for those given.

    `frfno.Equation` lists those that all equations take.

    Examples:
        >>> equation("burgers", horizon=0.06, beta=2.0)
    """
    source = parameters.get("region")
    if isinstance(source, PathLike) or (
        isinstance(source, str) and re.search(r"\.[A-Za-z]\w*$", source)
    ):
        box = {key: parameters[key] for key in ("ndim",) if key in parameters}
        ndim = (
            box.get("ndim")
            or (
                name if isinstance(name, Equation) else equations.EQUATIONS.get(name, Equation)
            ).ndim
        )
        parameters["region"] = _read(str(source), ndim)
    return equations.equation(name, **parameters)


def _read(source: str, ndim: int) -> np.ndarray:
    """The equation holds the values, so that what is trained on it needs the file no more."""
    from frfno.files.queries import Layout, open_array

    with ExitStack() as stack:
        values = np.squeeze(open_array("region", source, None, ndim, Layout(), stack).read())
    return values.astype(int) if np.isin(values, (0, 1)).all() else values
