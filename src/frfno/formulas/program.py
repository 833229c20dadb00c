"""N from its formulas, as a list of tensor operations in which nothing is computed twice.

The argument of a derivative is evaluated on ghost nodes too, from u as the walls continue it. So a
derivative of any depth respects them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.formulas.advection import sorted_terms
from frfno.formulas.algebra import total
from frfno.formulas.fields import on_nodes
from frfno.formulas.functions import OPERATIONS
from frfno.formulas.tree import AXES, Node, Value
from frfno.numerics import differences
from frfno.numerics.differences import Ghosts
from frfno.numerics.grids import Grid
from frfno.numerics.stencils import GHOSTS, diffusion

State = Float[Tensor, "batch component *interior"]
_U, _GRID = 0, 1  # the first two slots
_NUDGE = 1e-3  # of u's size, for a flux's speeds
_MOST_STEPS = 4000


class Steps:
    """Evaluates some trees. Each step fills the next slot, from earlier ones."""

    def __init__(
        self,
        trees: list[Node],
        ghosts: Ghosts,
        components: list[str],
        parameters: Mapping[str, Value],
    ) -> None:
        self.components, self.parameters = components, parameters
        self.steps: list[tuple[Callable[..., Any], tuple[int, ...]]] = []
        self.slots: dict[Any, int] = {}
        self.kept: dict[Any, Value] = {}
        self.reach = 0  # of the stencils, in nodes
        self.results = [self._slot(tree, ghosts, even=False) for tree in trees]

    def __call__(self, u: State, grid: Grid, extended: bool = False) -> list[Value]:
        """If `extended`, u already has the ghost nodes."""
        values: list[Any] = [u, grid]
        for function, sources in self.steps:
            skipped = extended and getattr(function, "func", None) is _extended
            values.append(u if skipped else function(*[values[i] for i in sources]))
        return [values[i] for i in self.results]

    def _step(self, key: Any, function: Callable[..., Any], *sources: int) -> int:
        if key not in self.slots:
            if len(self.steps) > _MOST_STEPS:
                raise ValueError(
                    f"terms takes over {_MOST_STEPS:,} operations: give a shorter formula"
                )
            self.slots[key] = len(self.steps) + 2
            self.steps.append((function, sources))
        return self.slots[key]

    def _slot(self, node: Node, ghosts: Ghosts, even: bool) -> int:
        """That of a node with so many ghost nodes. See `differences.continued` for `even`."""
        key, kind = (node, ghosts, even and any(ghosts)), node.kind
        if key in self.slots:
            return self.slots[key]
        if kind in ("advect", "burgers"):
            axis, name = node.value
            sources = [
                self._slot(part, ghosts, even) for part in (*node.parts, Node("name", value=name))
            ]
            return self._step(
                key, partial(_advect if kind == "advect" else _burgers, axis), _GRID, *sources
            )
        if kind in ("d", "div"):
            axes, wider = ((node.value,), 2) if kind == "d" else (node.value, 1)
            more = tuple(n + wider * (axis in axes) for axis, n in enumerate(ghosts))
            sources = [self._slot(part, more, kind == "div") for part in node.parts]
            return self._step(key, partial(_derivative, axes, ghosts, more), _U, _GRID, *sources)
        if kind == "name" and node.value in self.components:
            self.reach, whole = max(self.reach, *ghosts), _U
            if any(ghosts):
                whole = self._step(ghosts, partial(_extended, ghosts), _U, _GRID)
            c = self.components.index(node.value)
            return (
                whole
                if len(self.components) == 1
                else self._step(key, lambda u: u.narrow(1, c, 1), whole)
            )
        if not _has_state(node, self.components):
            if not any(
                name in (*AXES, "t") or torch.is_tensor(self.parameters[name])
                for name in node.names
            ):
                value = on_nodes(node, None, self.parameters, torch.device("cpu"))  # type: ignore[arg-type]
                return self._step(node, lambda: value)
            return self._step(key, partial(self._given, *key), _U, _GRID)
        return self._step(
            key, OPERATIONS[kind], *(self._slot(part, ghosts, even) for part in node.parts)
        )

    def _given(self, node: Node, ghosts: Ghosts, even: bool, u: State, grid: Grid) -> Value:
        """A part without u. It is kept until the grid, or a tensor in it, changes."""
        tensors = [v for name in node.names if isinstance(v := self.parameters.get(name), Tensor)]
        lasting = "t" not in node.names and not (
            torch.is_grad_enabled() and any(v.requires_grad for v in tensors)
        )
        key = (
            node,
            ghosts,
            even,
            grid.axes,
            grid.origin,
            u.dtype,
            u.device,
            *(v._version for v in tensors),
        )
        if lasting and (value := self.kept.get(key)) is not None:
            return value
        with (
            torch.inference_mode(torch.is_inference_mode_enabled() and not lasting),
            torch.set_grad_enabled(torch.is_grad_enabled() and not lasting),
        ):
            value = on_nodes(node, grid, self.parameters, u.device)
            if isinstance(value, Tensor):
                value = differences.continued(value.to(u.dtype).to(u.device), grid, ghosts, even)
        if lasting:
            self.kept = ({} if len(self.kept) > 256 else self.kept) | {key: value}
        return value


def _has_state(node: Node, components: list[str]) -> bool:
    special = node.kind in ("advect", "burgers", "d", "div")
    return (
        special
        or (node.kind == "name" and node.value in components)
        or any(_has_state(p, components) for p in node.parts)
    )


def _extended(ghosts: Ghosts, u: State, grid: Grid) -> Tensor:
    return differences.extended(u, grid, ghosts)


def _full(value: Value, u: State, grid: Grid, ghosts: Ghosts) -> Tensor:
    """One component on all its nodes, whatever it depends on."""
    shape = len(u), 1, *(n + 2 * more for n, more in zip(grid.state_shape, ghosts, strict=True))
    if not isinstance(value, Tensor):
        return u.new_full(shape, value)
    return value if value.shape == shape else value.expand(shape)


def _derivative(
    axes: tuple[int, ...], ghosts: Ghosts, more: Ghosts, u: State, grid: Grid, *parts: Value
) -> Tensor:
    if grid.still:
        return _full(0.0, u, grid, ghosts)
    field = _full(parts[-1], u, grid, more)
    if len(parts) == 1:
        return differences.slope(field, grid, axes[0])
    coefficient = _full(parts[0], u, grid, more) if isinstance(parts[0], Tensor) else parts[0]
    return diffusion(coefficient, field, grid.spacing, axes)


def _advect(axis: int, grid: Grid, coefficient: Value, u: State) -> Tensor:
    return grid.advection(u, -coefficient, axis).neg_()


def _burgers(axis: int, grid: Grid, coefficient: Value, u: State) -> Tensor:
    if isinstance(coefficient, Tensor):  # each node takes the side that its own sign asks for
        sides = grid.self_advection(u, axis), grid.counter_advection(u, axis).neg()
        return torch.where(coefficient <= 0, *sides) * coefficient
    advect = grid.self_advection if coefficient <= 0 else grid.counter_advection
    return advect(u, axis).mul_(-abs(coefficient))


class Program:
    """N for all components.

    Attributes:
        reach: How many nodes away its value depends on u, apart from plain advection.
    """

    def __init__(
        self, trees: Mapping[str, Node], parameters: Mapping[str, Value], ndim: int
    ) -> None:
        names, none = list(trees), (0,) * max(ndim, 1)
        fields = [k for k, v in parameters.items() if torch.is_tensor(v) and v.ndim]
        rows = [sorted_terms(tree, name, names, fields, ndim) for name, tree in trees.items()]
        self.terms = [total(row.terms) for row in rows]
        self.flow_axes = tuple(sorted(set().union(*(row.flow_axes for row in rows))))
        self.steps, self.fluxes = Steps(self.terms, none, names, parameters), {}
        for axis in sorted(set().union(*(row.fluxes for row in rows))):
            ghosts = tuple(GHOSTS * (i == axis) for i in range(ndim))
            own = [total(row.fluxes.get(axis, ())) for row in rows]
            self.fluxes[axis] = Steps(own, ghosts, names, parameters), ghosts
        self.reach, self.none = max(self.steps.reach, int(bool(self.fluxes))), none

    def __call__(self, u: State, grid: Grid) -> State:
        rows = [_full(value, u, grid, self.none) for value in self.steps(u, grid)]
        value = rows[0] if len(rows) == 1 else torch.cat(rows, 1)
        for axis in () if grid.still else self.fluxes:
            value = value - self._flux_derivative(axis, u, grid)
        return value.clone() if value is u or not value.is_contiguous() else value

    def _flux_derivative(self, axis: int, u: State, grid: Grid) -> State:
        """By Lax and Friedrichs' splitting, with a bound on the speeds of the system's waves."""
        steps, ghosts = self.fluxes[axis]
        wide = differences.extended(u, grid, ghosts)

        def flux(state: Tensor) -> Tensor:
            return torch.cat(
                [_full(value, u, grid, ghosts) for value in steps(state, grid, extended=True)], 1
            )

        value, columns = flux(wide), []
        with torch.no_grad():
            size = wide.abs().amax(grid.dims, keepdim=True)
            nudges = _NUDGE * torch.where(size > 0, size, 1)
            for c in range(u.shape[1]):
                moved = wide.clone()
                moved[:, c] += nudges[:, c]
                change = (flux(moved) - value).abs().nan_to_num(0, 0).amax(grid.dims, keepdim=True)
                columns.append((change / nudges[:, c : c + 1]).flatten(1))
            bounds = torch.stack(columns, 2)
            speed = (
                bounds[:, 0, 0] if len(columns) == 1 else torch.linalg.eigvals(bounds).abs().amax(1)
            )
            # A component that has no flux must not be smeared.
            speed = speed[:, None] * (bounds.sum(2) > 0)
        return differences.flux_derivative(
            value, wide, speed[(..., *[None] * grid.ndim)], grid, axis
        )
