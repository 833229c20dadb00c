"""`xarray.DataArray`s as arguments and results. xarray is imported only if the caller has."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from frfno.equations import Equation
from frfno.equations.arguments import Array
from frfno.equations.fields import is_formula
from frfno.labelled.description import SPACE, Description, Label
from frfno.labelled.packing import require_complete, unpacker
from frfno.labelled.placement import Advice, Placement, at_stated_origin, on_stated_box, place


def is_data_array(value: object) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def labels_of(array: Any) -> tuple[Label, ...]:
    """Of an axis without an index, any one coordinate along it that has a spatial name will do."""
    labels = []
    for dim in array.dims:
        along = [c for c in array.coords.values() if c.dims == (dim,)]
        found = [Label(str(c.name), c.to_numpy(), dict(c.attrs)) for c in along]
        spatial = [label for label in found if label.role in SPACE]
        own = [label for label in found if label.name == dim]
        usable = own if own and own[0].role else spatial[:1] or own
        labels.append(usable[0] if usable else Label(str(dim)))
    return tuple(labels)


@dataclass(frozen=True)
class Unlabelled:
    """Arguments as plain arrays in our layout, and the equation on the box that they state."""

    equation: Equation
    arguments: dict[str, Array]
    placement: Placement | None = None
    template: Any = None

    def restore(
        self, result: Array, times: Sequence[float] | None, record: Callable[[], dict[str, Any]]
    ) -> Array:
        """A result in the form of u0. With `times`, it has a first axis for them."""
        if self.placement is None:
            return result
        if self.equation.outputs != self.equation.components:
            raise ValueError("the result has other channels than u0: give u0 as a plain array")
        if torch.is_tensor(result) and result.requires_grad:
            raise ValueError("a DataArray cannot carry the gradient: give u0 as a tensor")
        template, dims = self.template, self.template.dims
        coords = dict(template.coords)
        if times is not None:
            name = "t" if "t" not in dims else "snapshot"
            dims, coords = (name, *dims), coords | {name: np.asarray(times, float)}
        values = self.placement.from_grid(np.asarray(result))
        attrs = {
            k: v for k, v in template.attrs.items() if k == "units" and self.equation.known
        } | record()
        return type(template)(values, coords, dims, "u", attrs)


def unlabelled(
    equation: Equation, arguments: Mapping[str, Array], resample: bool | None
) -> Unlabelled:
    """The first of the `arguments` is u0. Fields among the others go onto its nodes."""
    if not any(map(is_data_array, arguments.values())):
        if resample is not None:
            raise ValueError("resample has no effect without coordinates: give u0 as a DataArray")
        return Unlabelled(equation, dict(arguments))
    advice = Advice(resample=resample, axes_key="the names of its dims", words=("True", "False"))
    plain, main = dict(arguments), None
    for name, value in arguments.items():
        try:
            if not is_data_array(value):
                _require_evident(value, main)
                continue
            plain[name] = values = unpacker(value.attrs, value.dtype)[0](value.to_numpy())
            if name in ("s", "time") or (
                name != "u0" and not _is_field(value, equation, main, name)
            ):
                continue
            if name != "observed":
                require_complete(values, Description(labels_of(value)))
            own = _placed(value, values, equation, advice, name, main)
            equation = on_stated_box(equation, own, "the equation's lengths")
            equation = at_stated_origin(
                equation, own, any(is_formula(v) and not callable(v) for v in arguments.values())
            )
            main = own if name == "u0" else main
            plain[name] = own.to_grid(values, positive=name in ("nu", "alpha"))
            if {"t", "batch"} <= set(own.roles):
                plain[name] = plain[name].swapaxes(0, 1)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return Unlabelled(equation, plain, main, arguments["u0"])


def _is_field(value: Any, equation: Equation, main: Placement | None, name: str) -> bool:
    if main is None and name == "alpha":
        return False
    if main is None or any(label.role in SPACE for label in labels_of(value)):
        return value.ndim >= equation.ndim
    return any(main.label(role).name in value.dims for role in SPACE[: equation.ndim])


def _placed(
    value: Any,
    values: np.ndarray,
    equation: Equation,
    advice: Advice,
    name: str,
    main: Placement | None,
) -> Placement:
    description = Description(labels_of(value))
    if main is not None:
        shared = {label.name: role for label, role in zip(main.labels, main.roles, strict=True)}
        if all(shared.get(label.name) for label in description.labels):  # whatever the names are
            advice = replace(advice, axes=tuple(shared[label.name] for label in description.labels))
    lead = ("t", "batch", "component") if name in ("observed", "mask") else ("batch", "component")
    return place(
        values.shape,
        description,
        equation,
        advice,
        lambda _: values,
        lead=lead,
        state=name not in ("nu", "alpha"),
        main=main,
    )


def _require_evident(value: Array, main: Placement | None) -> None:
    if main is not None and not main.is_plain and not (callable(value) or is_formula(value)):
        shape = tuple(value.shape) if hasattr(value, "shape") else np.shape(value)
        nodes = sorted(own.stored for own in main.lines)
        if sorted(shape[-len(nodes) :]) == nodes:
            raise ValueError(
                "it has no coordinates, and those of u0 are not in our order (x first, ascending), "
                "so it could lie either way: give it as a DataArray too"
            )
