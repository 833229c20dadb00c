"""Compiling loops with numba. Importing this loads it, so do that only where it is needed."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Everything that lets a loop vectorise, and nothing that assumes away NaN or infinity.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def compiled(function: F, *, reorder: bool = False) -> F:
    """Compile at the first call, and keep the result on disk if any cache folder is writable.

    numba renews a cached function only when its own file changes, so one must call only
    functions of that file.
    """
    options: dict[str, Any] = {
        "nogil": reorder,
        "error_model": "numpy",
        "fastmath": _REORDER if reorder else False,
    }
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(F, numba.njit(**options)(function))


def vectorised(function: F) -> F:
    """As `compiled`, for passes over fields, whose sums may be taken in any order."""
    return compiled(function, reorder=True)


def inlined(function: F) -> F:
    """For the body of a loop, which must be inlined if the loop is to vectorise."""
    return cast(F, numba.njit(inline="always", error_model="numpy", fastmath=_REORDER)(function))
