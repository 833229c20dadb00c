"""Compiling loops with numba. Importing this loads it, so do that only where it is needed."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock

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
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return cast(F, numba.njit(**options)(function))
    if (cache := getattr(dispatcher, "_cache", None)) is not None:  # none if numba is switched off
        for name in "load_overload", "save_overload":
            setattr(cache, name, _locked(getattr(cache, name), Path(cache.cache_path)))
    return cast(F, dispatcher)


def _locked(access: Callable[..., Any], folder: Path) -> Callable[..., Any]:
    """numba names a signature's file after reading its index, and writes both without a lock.

    Two cold processes could then leave the float32 code under the float64 key.
    """

    def locked(*arguments: Any) -> Any:
        with suppress(OSError, NotImplementedError), FileLock(folder / "numba.lock"):
            return access(*arguments)
        return None  # as if nothing were cached

    return locked


def vectorised(function: F) -> F:
    """As `compiled`, for passes over fields, whose sums may be taken in any order."""
    return compiled(function, reorder=True)


def inlined(function: F) -> F:
    """For the body of a loop, which must be inlined if the loop is to vectorise."""
    return cast(F, numba.njit(inline="always", error_model="numpy", fastmath=_REORDER)(function))
