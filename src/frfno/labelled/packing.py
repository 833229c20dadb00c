"""Packed and missing values, as the CF conventions state them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from frfno.labelled.description import Description, Label

_NETCDF_FILL = 9.969209968386869e36  # what NetCDF holds where no float was written


def unpacker(
    attributes: Mapping[str, Any], dtype: np.dtype
) -> tuple[Callable[[np.ndarray], np.ndarray], tuple[str, ...]]:
    """From stored values to true ones, with NaN for those that are missing; and notes on that."""

    def stated(*keys: str) -> np.ndarray:
        found = [np.ravel(attributes[key]) for key in keys if key in attributes]
        return np.concatenate([[], *(v for v in found if v.dtype.kind in "fiu")])

    scale, offset, fills = (
        stated("scale_factor"),
        stated("add_offset"),
        stated("_FillValue", "missing_value"),
    )
    low, high = stated("valid_min", "valid_range")[:1], stated("valid_max")[:1]
    high = high if len(high) else stated("valid_range")[1:2]
    unsigned = dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()
    packed = len(scale) + len(offset) > 0

    def unpack(stored: np.ndarray) -> np.ndarray:
        if stored.dtype.kind not in "fiu":
            return stored
        floating = stored.dtype.kind == "f"
        missing = np.isin(stored, fills.astype(stored.dtype) if floating else fills)
        if floating and stored.dtype.itemsize > 2:
            missing |= stored == stored.dtype.type(_NETCDF_FILL)
        values = stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored
        for limit, beyond in (low, np.less), (high, np.greater):
            missing |= beyond(values, limit[0]) if len(limit) else False
        if packed:
            values = values * np.prod(scale[:1]) + np.sum(offset[:1])
        return np.where(missing, np.nan, values) if missing.any() else values

    return unpack, (f"unpacked from {dtype.name}",) * packed


def require_complete(
    values: np.ndarray,
    description: Description,
    start: tuple[int, int] = (0, 0),
    count: Callable[[], int] | None = None,
) -> None:
    """Refuse missing values.

    Args:
        start: `values` begin at entry `start[1]` of the axis `start[0]` of a whole array.
        count: Gives the number of missing values in that.
    """
    if values.dtype.kind != "f" or not (missing := np.isnan(values)).any():
        return
    index = [int(i) for i in np.unravel_index(missing.argmax(), values.shape)]
    if index:
        index[start[0]] += start[1]
    labels = description.labels or (Label(),) * values.ndim
    where = [
        f"{label.name}={label.values[i]:.6g}"
        for label, i in zip(labels, index, strict=True)
        if label.values is not None and label.numbers is not None and label.name
    ]
    place = f"{index} ({', '.join(where)})" if where else index
    raise ValueError(
        f"it has {count() if count else int(missing.sum()):,} missing value(s), the first at "
        f"{place}: fill them with "
        "finite numbers"
    )
