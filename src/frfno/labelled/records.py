"""What a result records of how it was made."""

import json
from typing import Any

import numpy as np
import torch

from frfno.equations import describe
from frfno.equations.problem import Problem
from frfno.version import __version__


def record(problem: Problem, **how: Any) -> dict[str, Any]:
    """Texts, numbers and lists of numbers, which every container can hold."""
    equation = problem.equation
    named = "name" in vars(type(equation)) and not callable(equation.region)
    found = {
        "equation": equation.name if named else type(equation).__name__,
        "parameters": json.dumps(describe(equation)) if named else repr(equation),
        "horizon": equation.horizon,
        "alpha": problem.alpha,
        "s": problem.s,
        **how,
        "frfno_version": __version__,
    }
    for key, value in found.items():
        if isinstance(value, torch.Tensor | np.ndarray):
            values = np.ravel(value.tolist()).tolist()
            found[key] = values[0] if len(set(values)) == 1 else values
    return found
