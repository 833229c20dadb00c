"""Packed and missing values, as the CF conventions state them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from frfno.labelled.description import Description, Label

# What NetCDF holds where nothing was written. Bytes have none that readers heed.
_DEFAULT_FILL = {
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
    **{"i2": -32767, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2},
}


def unpacker(
    attributes: Mapping[str, Any], dtype: np.dtype, *, netcdf: bool = False
) -> tuple[Callable[[np.ndarray], np.ndarray], tuple[str, ...]]:
    """From stored values to true ones, with NaN for those that are missing; and notes on that.

    The rules are those of the netCDF4 library. Outside NetCDF, plain integers have no default fill.
    """
    unsigned = dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()

    def stated(*keys: str) -> np.ndarray:
        found = [np.ravel(attributes[key]) for key in keys if key in attributes]
        return np.concatenate([[], *(v for v in found if v.dtype.kind in "fiu")])

    def as_stored(values: np.ndarray) -> np.ndarray:
        """Attributes have the variable's type, so a negative one means a large unsigned one."""
        return values + 2.0 ** (8 * dtype.itemsize) * (values < 0) if unsigned else values

    scale, offset = stated("scale_factor"), stated("add_offset")
    packed, fills = len(scale) + len(offset) > 0, as_stored(stated("_FillValue", "missing_value"))
    low, high = stated("valid_min")[:1], stated("valid_max")[:1]
    if len(both := stated("valid_range")) == 2:
        low, high = both[:1], both[1:]
    unfilled = dtype.kind == "f" or ((netcdf or packed) and "_FillValue" not in attributes)
    default = _DEFAULT_FILL.get(dtype.str[1:]) if unfilled else None

    def unpack(stored: np.ndarray) -> np.ndarray:
        if stored.dtype.kind not in "fiu":
            return stored
        values = stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored
        missing = np.isin(values, fills.astype(stored.dtype) if stored.dtype.kind == "f" else fills)
        if default is not None:
            missing |= stored == stored.dtype.type(default)
        for limit, beyond in (low, np.less), (high, np.greater):
            missing |= beyond(values, as_stored(limit)[0]) if len(limit) else False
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
