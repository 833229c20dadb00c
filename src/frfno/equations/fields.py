"""u0, ν or a forcing, given as formulas or as functions of the coordinates."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.equations.base import Equation
from frfno.formulas.fields import on_nodes
from frfno.formulas.tree import AXES, Node
from frfno.numerics.grids import Grid
from frfno.runtime.allocator import require_memory
from frfno.runtime.devices import with_float64


def is_formula(value: Any) -> bool:
    """A text or a function; or for the components, a mapping, or a list with a text in it."""
    listed = isinstance(value, list | tuple) and any(isinstance(item, str) for item in value)
    return listed or isinstance(value, str | Mapping) or callable(value)


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        return count == 1
    return True


def grid_of(equation: Equation, nodes: Any) -> Grid:
    """That of `nodes=`: a number for all axes, or one for each."""
    if not equation.ndim:
        if nodes is not None:
            raise ValueError("nodes has no effect with ndim=0, which has no grid: leave it out")
        return equation.grid(1)
    if nodes is None:
        raise ValueError("u0 is a formula, and so has no grid: give one, as in nodes=129")
    shape = tuple(nodes) if isinstance(nodes, Sequence) else (nodes,) * equation.ndim
    if len(shape) != equation.ndim or not all(
        isinstance(n, Integral) and int(n) > 1 for n in shape
    ):
        raise ValueError(
            f"nodes={nodes!r} is not allowed: give a whole number, or {equation.ndim} of them"
        )
    require_memory(
        "nodes",
        nodes,
        8.0 * equation.components * float(torch.tensor(shape, dtype=torch.float64).prod()),
    )
    return equation.grid(tuple(map(int, shape)))


@dataclass(frozen=True)
class FieldFormula:
    """One formula for all components, or one for each. It may use the equation's parameters."""

    trees: tuple[Node, ...]
    equation: Equation
    function: Callable[..., Any] | None = None  # of the coordinates as arrays, and perhaps of t
    timed: bool = False

    @classmethod
    def of(cls, key: str, given: Any, equation: Equation, *, timed: bool = False) -> "FieldFormula":
        if callable(given):
            if not takes(given, equation.ndim + timed):
                names = ", ".join([*AXES[: equation.ndim], *["t"] * timed])
                raise ValueError(f"{key} is a function, and must take ({names})")
            return cls((), equation, given, timed)
        return cls(equation.trees(key, given, ["t"] * timed), equation)

    @property
    def is_timed(self) -> bool:
        return self.timed or any("t" in tree.names for tree in self.trees)

    def __call__(self, grid: Grid, device: torch.device, time: float = 0.0) -> Tensor:
        """(1, 1 or component, *nodes), in float64."""
        if self.function is not None:
            axes = np.broadcast_arrays(*(x.numpy() for x in grid.coordinates()))[
                : self.equation.ndim
            ]
            found = self.function(*axes, *[time] * self.timed)
            found = (
                found if isinstance(found, Tensor) else torch.tensor(np.array(found, float))
            ).double()
            return found.expand(*found.shape[: -grid.ndim] or [1], *grid.shape).reshape(
                1, -1, *grid.shape
            )
        values = [
            on_nodes(tree, grid.at(time), self.equation.formula_constants, device)
            for tree in self.trees
        ]
        fields = [torch.as_tensor(v, dtype=torch.float64) for v in values]
        where = next((f.device for f in fields if f.ndim), fields[0].device)
        return torch.stack([field.to(where).expand(grid.shape) for field in fields])[None]

    def over(self, grid: Grid, device: torch.device, times: Sequence[float]) -> Tensor:
        """Text at many times, as (time, 1, 1 or component, *nodes)."""
        moments = torch.tensor(times, dtype=torch.float64).view(-1, *[1] * (1 + grid.ndim))
        zero = moments.new_zeros(len(times), 1, *grid.shape, device=with_float64(device))
        timed, constants = grid.at(moments.to(zero.device)), self.equation.formula_constants
        fields = [on_nodes(tree, timed, constants, device) + zero for tree in self.trees]
        return torch.stack(fields, 2)
