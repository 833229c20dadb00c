"""Inputs in users' files, served as checked batches of bounded size."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from frfno.equations import Equation
from frfno.equations.arguments import as_coefficient, as_fields, as_tensor, make_problem
from frfno.equations.problem import Fields, Problem
from frfno.files.binary.containers import require_file
from frfno.files.choosing import choose, open_arrays
from frfno.files.placing import placed, placement_of, x_first
from frfno.files.stored import StoredArray
from frfno.files.text.cells import number
from frfno.labelled.description import SPACE, Label
from frfno.labelled.placement import Advice, Placement, at_stated_origin, on_stated_box, roles_of

LARGEST_FIELD = 2**25  # values in one sample: 5,792² or 322³
LARGEST_BATCH = 2**34  # values in all samples
_CHUNK_VALUES = 2**19


@dataclass(frozen=True)
class Layout:
    """How the files differ from the package's convention.

    Args:
        transpose: The spatial axes are in reverse order, so a table's rows run along y.
        interior: Dirichlet fields leave out the walls.
        header: See `read_arrays`.
        resample: See `Advice`.
        axes: By argument, the role of each axis of its array.
    """

    transpose: bool = False
    interior: bool = False
    header: bool | None = None
    resample: bool | None = None
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


def open_array(
    name: str, value: str, key: str | None, ndim: int, layout: Layout, stack: ExitStack
) -> StoredArray:
    """The number or file that a user gave for `name`, a field of `ndim` axes or 0 for orders."""
    path = Path(value).expanduser()
    if not path.is_file() and (parsed := number(value)) is not None:
        if key is not None:
            raise ValueError(f"{name}_key has no effect, as {name} is a number: leave it out")
        return StoredArray.of(name, np.array(parsed))
    try:
        require_file(path)
    except ValueError as error:
        raise ValueError(
            f"{name}: {error}{'' if name == 'u0' else ' or a finite number'}"
        ) from None
    arrays = open_arrays(path, ndim, stack, layout.header, layout.resample)
    array = choose(name, path, arrays, key, ndim)
    return x_first(array) if array.description.listed and not layout.transpose else array


class Queries:
    """`u0`, `nu`, `alpha` and `s`, and any other fields on the nodes of `u0`.

    Args:
        nu: A formula, in place of that array.
        forced: Whether there is a formula for the forcing, which needs the file's origin too.

    Attributes:
        equation: The given one, on the box that the coordinates state.
        readings: A line on how each file was read.
    """

    def __init__(
        self,
        equation: Equation,
        arrays: Mapping[str, StoredArray],
        layout: Layout,
        nu: Any = None,
        forced: bool = False,
    ) -> None:
        self.equation, self.layout, self.arrays = equation, layout, dict(arrays)
        self.shape, self.readings = arrays["u0"].shape, {}
        self.placements: dict[str, Placement] = {}
        self.trimmed = [axis.trimmed for axis in equation.grid(8).axes]
        if layout.interior and not any(self.trimmed):
            raise ValueError(
                f"interior=true does not apply to {equation.name}, which has no zero walls"
            )
        for name, array in sorted(arrays.items(), key=lambda item: item[0] != "u0"):
            if max(math.prod(array.shape), *array.shape, 0) > LARGEST_BATCH:
                raise _too_large(name, array.shape, LARGEST_BATCH, "in all: split the batch")
            if not array.is_numeric:
                array.read()  # which says why not
            try:
                how = self._take(name, array)
            except ValueError as error:
                raise ValueError(f"{name} ({array.source}): {error}") from None
            if array.source != name:
                self.readings[name] = "; ".join(
                    [f"{name}: {array.source}, as {how}", *array.description.notes]
                )
        self.placement, self.given = self.placements["u0"], self.arrays["u0"].shape
        self.nu, self.equation = (
            nu,
            at_stated_origin(self.equation, self.placement, forced or nu is not None),
        )
        self.template = as_fields(equation, "u0", torch.empty(self.given, device="meta"))
        self.count = len(self.template)
        self.chunk = max(1, _CHUNK_VALUES // self.template[0].numel())
        self.is_batch = "batch" in self.placement.roles

    def _take(self, name: str, array: StoredArray) -> str:
        """Put an array into our layout, and say how."""
        long, main = [n for n in array.shape if n > 1], self.placements.get("u0")
        named = name in self.layout.axes or any(k.role in SPACE for k in array.description.labels)
        nodes = [] if main is None else [own.stored for own in main.lines]
        fits = sum(n in nodes or n - 2 in nodes for n in long) >= len(nodes)
        if main is not None and (name in ("alpha", "s") or not (named or fits or len(long) > 2)):
            values = array.read()  # MATLAB has no vectors, only rows and columns
            squeezed = name in ("alpha", "s") or (len(long) < 2 and self.equation.ndim > 1)
            self.arrays[name] = StoredArray.of(
                array.source, values.squeeze() if squeezed else values
            )
            return f"{values.size} number(s)"
        if not long or len(long) < self.equation.ndim:
            as_fields(self.equation, name, torch.empty(long, device="meta"))  # which says why not
        advice = self._advice(name, array, main)
        if main is None:
            labels = array.description.labels or (Label(),) * len(array.shape)
            roles = roles_of(array.shape, labels, self.equation, advice, ("batch", "component"))
            if (
                math.prod(n for n, r in zip(array.shape, roles, strict=True) if r != "batch")
                > LARGEST_FIELD
            ):
                raise _too_large(
                    name, array.shape, LARGEST_FIELD, "in one sample: use a coarser grid"
                )
        elif not named and self.equation.ndim == 1 and long * 2 == list(main.shape):
            return f"shape {array.shape}"  # `as_coefficient` tells a field from numbers
        own = placement_of(array, self.equation, advice, state=name != "nu", main=main)
        self.equation = on_stated_box(self.equation, own)
        self.placements[name] = own
        self.arrays[name] = placed(array, own, positive=name == "nu", gaps=name == "observed")
        return own.summary()

    def _advice(self, name: str, array: StoredArray, main: Placement | None) -> Advice:
        layout, key = self.layout, "axes" if name == "u0" else f"{name}_axes"
        advice = Advice(layout.axes.get(name), layout.interior, layout.resample, key)
        labels = array.description.labels or (Label(),) * len(array.shape)
        unnamed = not any(label.role in SPACE for label in labels)
        if advice.axes is None and main is not None and unnamed:
            stated = any(label.role in SPACE for label in main.labels) and "u0" not in layout.axes
            if (
                stated
                and not main.is_plain
                and not layout.transpose
                and not any(k.values is not None for k in labels)
            ):
                raise ValueError(
                    "it has no coordinates, and those of u0 are not in our order (x first, "
                    f"ascending), so it could lie either way. Pass {key}="
                    f"{','.join(r for r in main.roles if r in SPACE)} if it lies as u0 does, or "
                    "give it coordinates"
                )
            if "u0" in layout.axes:  # what is said of u0 holds for its like
                for left_out in (), ("component",), ("batch",), ("batch", "component"):
                    roles = tuple(r for r in main.roles if r and r not in left_out)
                    if len(roles) == len(array.shape):
                        return replace(advice, axes=roles)
        if not layout.transpose:
            return advice
        if advice.axes is not None:
            raise ValueError(f"transpose and {key} were both given: leave transpose out")
        blank = (Label(),) * len(labels) if unnamed else labels
        found = roles_of(array.shape, blank, self.equation, advice, ("batch", "component"))
        backwards = iter(SPACE[: self.equation.ndim][::-1])
        return replace(advice, axes=tuple(next(backwards) if r in SPACE else r for r in found))

    def chunks(self) -> Iterator[slice]:
        for start in range(0, self.count, self.chunk):
            yield slice(start, min(start + self.chunk, self.count))

    def problem(self, rows: slice) -> Problem:
        """Some samples, checked. An error says where in the file they start."""
        try:
            u0, nu = self.field("u0", rows, "constant"), self.field("nu", rows, "edge")
            alpha, s = (self._orders(name, rows) for name in ("alpha", "s"))
            problem = make_problem(self.equation, u0, self.nu or nu, alpha, s)[0]
            if (extra := self.arrays.get("extra")) is None:
                return problem
            batched = self.is_batch and "batch" in self.placements["extra"].roles
            values = as_tensor("extra", extra.read(rows if batched else slice(None)), u0)
            values = values.reshape(len(u0) if batched else 1, -1, *problem.grid.shape)
            return replace(problem, extra=values.expand(len(u0), *values.shape[1:]))
        except ValueError as error:
            offset = f" (sample 0 here is sample {rows.start} of the file)" if rows.start else ""
            raise ValueError(f"{error}{offset}") from None

    def field(self, name: str, rows: slice, walls: str) -> Fields:
        """Samples of a field in the package's layout; `walls` pads an interior array."""
        array, ndim = self.arrays[name], self.equation.ndim
        template, nodes = self.template, self.template.shape[2:]
        if self.layout.interior and array.shape[-ndim:] == tuple(
            n + 2 * t for n, t in zip(nodes, self.trimmed, strict=True)
        ):
            template = template.new_empty(*template.shape[:2], *array.shape[-ndim:])
        # The whole array decides, by its shape alone, whether its first axis is the batch.
        shape = self.template.shape if name == "u0" else array.shape
        whole = as_coefficient(self.equation, name, torch.empty(shape, device="meta"), template)
        per_sample = self.count > 1 and whole.stride(0) > 0
        values = as_tensor(name, array.read(rows if per_sample else slice(None)))
        spatial = whole.shape[2:] if whole.stride(-1) else (1,) * ndim
        values = values.reshape(-1, whole.shape[1], *spatial)
        values = values.expand(rows.stop - rows.start, *whole.shape[1:])
        if self.layout.interior and template is self.template:
            widths = [(0, 0)] * 2 + [(t, t) for t in self.trimmed]
            values = torch.from_numpy(np.pad(values.numpy(), widths, walls))  # type: ignore[call-overload]
        return values

    def as_given(self, u: Fields) -> np.ndarray:
        """Results in the layout of the `u0` file, to be joined along their batch axis."""
        if self.layout.interior:
            u = self.equation.grid(u.shape[2:]).interior(u)
        values = u.cpu().numpy()
        placement, roles = self.placement, self.placement.roles
        if (
            "component" not in roles and values.shape[1] > 1
        ):  # a model with more outputs than inputs
            roles = (*roles[: self.is_batch], "component", *roles[self.is_batch :])
        values = values if "component" in roles else values[:, 0]
        return replace(placement, roles=roles).from_grid(values if self.is_batch else values[0])

    def _orders(self, name: str, rows: slice) -> np.ndarray:
        values = self.arrays[name].read()
        if values.shape not in ((), (self.count,)):
            raise ValueError(
                f"{name} has shape {values.shape}, but u0 holds {self.count} sample(s): give one "
                "number, or one per sample"
            )
        return values[rows] if values.ndim else values


def _too_large(name: str, shape: tuple[int, ...], limit: int, remedy: str) -> ValueError:
    return ValueError(
        f"{name} of shape {shape} is over the size limit of {limit:,} values {remedy}"
    )
