"""Inputs in users' files, served as checked batches of bounded size."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from frfno.equations import Equation
from frfno.equations.arguments import as_coefficient, as_fields, as_tensor, make_problem
from frfno.equations.problem import Fields, Problem
from frfno.files.containers import StoredArray, is_container, open_container, require_file
from frfno.files.text_cells import number
from frfno.files.text_grids import read_text

LARGEST_FIELD = 2**25  # values in one sample: 5,792² or 322³
LARGEST_BATCH = 2**34  # values in all samples
_CHUNK_VALUES = 2**19


@dataclass(frozen=True)
class Layout:
    """How the files differ from the package's convention.

    Args:
        transpose: The spatial axes are in reverse order, so a table's rows run along y.
        interior: Dirichlet fields leave out the walls.
        header: See `read_text`.
    """

    transpose: bool = False
    interior: bool = False
    header: bool | None = None


def open_array(
    name: str, value: str, key: str | None, ndim: int, layout: Layout, stack: ExitStack
) -> StoredArray:
    """The number or file that a user gave for `name`, a field of `ndim` axes or 0 for orders."""
    path = Path(value).expanduser()
    if not path.is_file() and (parsed := number(value)) is not None:
        return StoredArray.of(name, np.array(parsed))
    try:
        require_file(path)
    except ValueError as error:
        raise ValueError(
            f"{name}: {error}{'' if name == 'u0' else ' or a finite number'}"
        ) from None
    if not is_container(path):
        return StoredArray.of(str(path), read_text(path, ndim, layout.header))
    return _choose(name, path, stack.enter_context(open_container(path)), key, ndim)


def _choose(
    name: str, path: Path, arrays: Mapping[str, StoredArray], key: str | None, ndim: int
) -> StoredArray:
    def listing(names: list[str]) -> str:
        return ", ".join(f"{found} {arrays[found].shape}" for found in names) or "nothing"

    if key is not None and key.lstrip("/") not in arrays:
        raise ValueError(f"{name}_key={key} is not in {path}, which holds {listing(list(arrays))}")
    if key is not None or name in arrays or len(arrays) == 1:
        return arrays.get((key or name).lstrip("/")) or next(iter(arrays.values()))
    axes = {found: sum(n > 1 for n in a.shape) for found, a in arrays.items() if a.is_numeric}
    fitting = [found for found, count in axes.items() if (count >= ndim if ndim else count <= 1)]
    if len(fitting) == 1:
        return arrays[fitting[0]]
    if not fitting:
        raise ValueError(f"{path} has no array that fits {name}: it holds {listing(list(arrays))}")
    raise ValueError(
        f"{path} has several arrays that could be {name}: {listing(fitting)}. Choose one, as in "
        f"{name}_key={fitting[0]}"
    )


class Queries:
    """`u0`, `nu`, `alpha` and `s`, and any other fields on the nodes of `u0`."""

    def __init__(
        self, equation: Equation, arrays: Mapping[str, StoredArray], layout: Layout
    ) -> None:
        self.equation, self.layout, self.arrays = equation, layout, dict(arrays)
        self.shape = arrays["u0"].shape
        for name, array in arrays.items():
            if (
                math.prod(array.shape) > LARGEST_BATCH
                or max(array.shape, default=0) > LARGEST_BATCH
            ):
                raise _too_large(name, array.shape, LARGEST_BATCH, "in all: split the batch")
            # MATLAB has no vectors, only rows and columns.
            is_vector = len(array.shape) == 2 and 1 in array.shape
            if name in ("alpha", "s") or (is_vector and (name != "nu" or equation.ndim > 1)):
                self.arrays[name] = StoredArray.of(array.source, array.read().squeeze())
        self.given = self.arrays["u0"].shape
        self.template = as_fields(equation, "u0", torch.empty(self.given, device="meta"))
        size = self.template[0].numel()
        if size > LARGEST_FIELD:
            raise _too_large("u0", self.shape, LARGEST_FIELD, "in one sample: use a coarser grid")
        self.trimmed = [axis.trimmed for axis in equation.grid(8).axes]
        if layout.transpose:
            self.trimmed.reverse()
        if layout.interior and not any(self.trimmed):
            raise ValueError(
                f"interior=true does not apply to {equation.name}, which has no zero walls"
            )
        self.count, self.chunk = len(self.template), max(1, _CHUNK_VALUES // size)
        self.is_batch = len(self.given) > equation.ndim + (equation.components > 1)

    def chunks(self) -> Iterator[slice]:
        for start in range(0, self.count, self.chunk):
            yield slice(start, min(start + self.chunk, self.count))

    def problem(self, rows: slice) -> Problem:
        """Some samples, checked. An error says where in the file they start."""
        try:
            u0, nu = self.field("u0", rows, "constant"), self.field("nu", rows, "edge")
            alpha, s = (self._orders(name, rows) for name in ("alpha", "s"))
            return make_problem(self.equation, u0, nu, alpha, s)[0]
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
        whole = as_coefficient(
            self.equation, name, torch.empty(array.shape, device="meta"), template
        )
        per_sample = self.count > 1 and whole.stride(0) > 0
        values = as_tensor(name, array.read(rows if per_sample else slice(None)))
        spatial = whole.shape[2:] if whole.stride(-1) else (1,) * ndim
        values = values.reshape(-1, whole.shape[1], *spatial)
        values = values.expand(rows.stop - rows.start, *whole.shape[1:])
        if self.layout.interior and template is self.template:
            widths = [(0, 0)] * 2 + [(t, t) for t in self.trimmed]
            values = torch.from_numpy(np.pad(values.numpy(), widths, walls))  # type: ignore[call-overload]
        return self._transposed(values)

    def as_given(self, u: Fields) -> np.ndarray:
        """Results in the layout of the `u0` file, to be joined along their first axis."""
        if self.layout.interior:
            u = self.equation.grid(u.shape[2:]).interior(u)
        return (
            self._transposed(u.cpu())
            .numpy()
            .reshape((-1, *self.shape[1:]) if self.is_batch else self.shape)
        )

    def _orders(self, name: str, rows: slice) -> np.ndarray:
        values = self.arrays[name].read()
        if values.shape not in ((), (self.count,)):
            raise ValueError(
                f"{name} has shape {values.shape}, but u0 holds {self.count} sample(s): give one "
                "number, or one per sample"
            )
        return values[rows] if values.ndim else values

    def _transposed(self, u: Fields) -> Fields:
        return u.permute(0, 1, *range(u.ndim - 1, 1, -1)) if self.layout.transpose else u


def _too_large(name: str, shape: tuple[int, ...], limit: int, remedy: str) -> ValueError:
    return ValueError(
        f"{name} of shape {shape} is over the size limit of {limit:,} values {remedy}"
    )
