"""The values of an equation's fields, in forms that hash, compare and can be stored."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from torch import Tensor


class Frozen(dict[str, Any]):
    """A mapping in a frozen equation. Its tensors stay themselves, and keep their gradients."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(plain(self).items()) == list(
            plain(other).items()
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


def frozen(value: Any) -> Any:
    """Lists and arrays as tuples of plain values."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


def plain(value: Any) -> Any:
    """As JSON would give it back."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def holds_tracked(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(holds_tracked, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Tensor) and value.requires_grad


def has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    """Whether it is finite numbers, in tuples of that shape."""
    if not shape:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    fits = isinstance(value, tuple) and len(value) == shape[0]
    return fits and all(has_shape(item, shape[1:]) for item in value)
