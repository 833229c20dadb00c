"""Keeping numerical code in full precision, and its constants reusable."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch.utils._python_dispatch import _disable_current_modes

F = TypeVar("F", bound=Callable[..., Any])

_caches: list[Any] = []


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, and TF32 or bfloat16 matrix products, which cost three digits."""
    backend: Any = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
    before = backend.fp32_precision
    reduced = before not in ("none", "ieee")
    if reduced:
        backend.fp32_precision = "ieee"
    try:
        # An exported graph would keep a region for autocast, which cannot be saved.
        needed = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(
            device.type
        )
        with torch.autocast(device.type, enabled=False) if needed else nullcontext():
            yield
    finally:
        if reduced:
            backend.fp32_precision = before


def is_transformed() -> bool:
    """Whether torch is tracing or mapping this code, which rules out tiles and writing in place."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def constant(build: F) -> F:
    """Cache a function that builds tensors from hashable arguments.

    The tensors are made outside inference mode, so that a first call during validation
    does not leave behind something that autograd refuses; and outside any tracing, which would
    leave tensors without values.
    """

    @functools.lru_cache(maxsize=128)
    @functools.wraps(build)
    def cached(*args: Any, **kwargs: Any) -> Any:
        with _disable_current_modes(), torch.inference_mode(False), torch.no_grad():
            return build(*args, **kwargs)

    _caches.append(cached)
    return cast(F, cached)


def clear_constants() -> None:
    """Free every cached transform matrix, symbol and table."""
    for cache in _caches:
        cache.cache_clear()
