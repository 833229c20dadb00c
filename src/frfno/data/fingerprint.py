"""A hash that changes whenever an equation's solutions would."""

import ast
import hashlib
import inspect
import sys
from contextlib import suppress

import numpy as np
import torch

from frfno.equations import Equation, describe
from frfno.equations.probes import nonlinear


def fingerprint(equation: Equation) -> str:
    """Hash the parameters, what N returns on fixed fields, and a user's source code.

    The probe sees edits wherever they are made, in a helper module too. The source sees
    edits that the probe's values would miss; comments, docstrings and layout do not count.
    """
    parts = [describe(equation), equation.domain.__name__, equation.is_linear, *_probe(equation)]
    for name in dict.fromkeys(cls.__module__ for cls in type(equation).__mro__[:-1]):
        if not name.startswith("frfno."):
            with suppress(KeyError, OSError, TypeError):  # a class typed at a prompt has no file
                parts.append(_code(inspect.getsource(sys.modules[name])))
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _probe(equation: Equation) -> list[str]:
    results = []
    for accurate in (False, True):
        grid = equation.grid(8, accurate=accurate)
        noise = np.random.RandomState(0).rand(2, 4, equation.components, *grid.shape)
        u, weights = grid.interior(torch.from_numpy(noise))
        scaled = torch.stack([u[0], u[1] - 0.5, 4 * u[2] - 2, 40 * u[3] - 20])
        sums = (nonlinear(equation, scaled, grid) * weights).flatten(1).sum(1)
        results += [f"{value:.8e}" for value in sums.tolist()]
    return results


def _code(source: str) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            node.body = node.body[1:]
    return ast.unparse(tree)
