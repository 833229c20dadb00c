"""The tree of a formula, and its value where it has no derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from frfno.formulas.functions import OPERATIONS

AXES = ("x", "y", "z")
Value = Tensor | float


@dataclass(frozen=True)
class Node:
    """An operation on its `parts`.

    Beside those of `OPERATIONS` there are "number" and "name", with a `value`; "d", the derivative
    along the axis `value`; "grad"; and "div", which is Σ ∂(a ∂b) of its two parts along the axes
    `value`.
    """

    kind: str
    parts: tuple["Node", ...] = ()
    value: Any = None

    @cached_property
    def names(self) -> frozenset[str]:
        own = [self.value] * (self.kind == "name")
        return frozenset(own).union(*(part.names for part in self.parts))

    @cached_property
    def order(self) -> int:
        """That of its highest derivative."""
        inner = max((part.order for part in self.parts), default=0)
        return inner + {"d": 1, "grad": 1, "div": 2}.get(self.kind, 0)

    @cached_property
    def _hash(self) -> int:
        return hash((self.kind, self.parts, self.value))

    def __hash__(self) -> int:
        return self._hash


def number(value: float) -> Node:
    return Node("number", value=float(value))


def made(kind: str, *parts: Node) -> Node:
    """An operation, done at once if its parts are numbers. It never raises, but may give NaN."""
    if all(part.kind == "number" for part in parts):
        return number(_of_numbers(kind, [part.value for part in parts]))
    if kind == "*" and ONE in parts:
        return parts[parts[0] == ONE]
    return Node(kind, parts)


ZERO, ONE = number(0), number(1)


def evaluated(node: Node, values: Mapping[str, Value]) -> Value:
    if node.kind in ("number", "name"):
        return node.value if node.kind == "number" else values[node.value]
    parts = [evaluated(part, values) for part in node.parts]
    if any(isinstance(part, Tensor) for part in parts):
        return OPERATIONS[node.kind](*parts)
    return _of_numbers(node.kind, parts)


def _of_numbers(kind: str, parts: list[Any]) -> float:
    return float(OPERATIONS[kind](*torch.tensor(parts, dtype=torch.float64, device="cpu")))
