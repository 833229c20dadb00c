"""`region=`, from what users give to a level function."""

import hashlib
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.formulas.fields import on_nodes
from frfno.formulas.reader import read
from frfno.formulas.tree import AXES, Node
from frfno.numerics import regions
from frfno.numerics.grids import Grid
from frfno.runtime.devices import CPU

_FORMS = "an inequality such as 'x**2 + y**2 < 1', a level function, a mask, or a file with one"


def region_of(
    given: Any, ndim: int, lengths: tuple[float, ...], parameters: Mapping[str, Any]
) -> regions.Region:
    if isinstance(given, str):
        tree = read("region", given, ndim, parameters)
        used = {name: parameters[name] for name in sorted(tree.names - set(AXES[:ndim]))}
        for name in (name for name, value in used.items() if isinstance(value, Tensor)):
            raise ValueError(f"region uses {name}, which must be a plain number, with no gradient")
        return regions.Region((given, *used.values()), partial(_of_formula, tree, used))
    if callable(given):
        return regions.Region(given, partial(_of_function, given))
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"region is no array of numbers: give {_FORMS}") from None
    if values.ndim != ndim or min(values.shape) < 3 or not np.isfinite(values).all():
        raise ValueError(
            f"region has shape {values.shape}, or is not finite: give {_FORMS}, on {ndim} axes"
        )
    key = values.shape, hashlib.sha256(values.tobytes()).hexdigest()
    if values.min() >= 0:  # a mask, whose nodes on the box's walls say nothing
        mask = np.pad(
            values[(slice(1, -1),) * ndim] > values.max() / 2 * (len(np.unique(values)) <= 256),
            1,
            "edge",
        )
        values = regions.distance(
            mask, [side / (n - 1) for side, n in zip(lengths, mask.shape, strict=True)]
        )
    return regions.Region(key, partial(regions.from_values, values))


def _of_function(function: Any, grid: Grid) -> Tensor:
    values = np.asarray(function(*np.broadcast_arrays(*(x.numpy() for x in grid.coordinates()))))
    return torch.tensor(values - 0.5 if values.dtype == bool else values)


def _is_condition(node: Node) -> bool:
    joined = node.kind == "*" and all(map(_is_condition, node.parts))  # as in 0 < x < 1
    return joined or node.kind in ("<", "<=", ">", ">=", "and", "or", "not")


def _of_formula(node: Node, parameters: Mapping[str, float], grid: Grid) -> Tensor:
    def value(part: Node) -> Tensor:
        return torch.as_tensor(on_nodes(part, grid, parameters, CPU), dtype=torch.float64)

    if not _is_condition(node):
        return value(node)
    if node.kind[0] in "<>":
        low, high = map(value, node.parts if node.kind[0] == "<" else node.parts[::-1])
        return high - low
    parts = [_of_formula(part, parameters, grid) for part in node.parts]
    if node.kind == "not":
        return -parts[0]
    return reduce(regions.either if node.kind == "or" else regions.both, parts)
