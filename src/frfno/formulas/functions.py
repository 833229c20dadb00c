"""What a formula may compute at a point."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _tensors(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For functions that take no plain numbers, or give booleans. One argument is a tensor."""

    def call(*values: Any) -> Tensor:
        like = next(value for value in values if isinstance(value, Tensor))
        given = (v if isinstance(v, Tensor) else like.new_full((), v) for v in values)
        return function(*given).to(like.dtype)

    return call


_PLAIN = "sin cos tan sinh cosh tanh asin acos atan asinh exp log log10 sqrt erf erfc"
_PLAIN += " abs sign floor ceil"
# By name, with the number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(torch, name), 1) for name in _PLAIN.split()},
    **{f"arc{name}": (getattr(torch, f"a{name}"), 1) for name in ("sin", "cos", "tan")},
    **dict.fromkeys(["min", "minimum"], (_tensors(torch.minimum), 2)),
    **dict.fromkeys(["max", "maximum"], (_tensors(torch.maximum), 2)),
    "sech": (lambda v: 1 / v.cosh(), 1),
    "heaviside": (lambda v: (1 + v.sign()) / 2, 1),
    "atan2": (_tensors(torch.atan2), 2),
    "hypot": (_tensors(torch.hypot), 2),
    "clip": (_tensors(torch.clamp), 3),
    "where": (_tensors(lambda test, yes, no: torch.where(test != 0, yes, no)), 3),
    # Γ is negative where the floor of a negative argument is odd.
    "gamma": (lambda v: v.lgamma().exp() * (1 - 2 * (v.floor().clamp_max(0) % 2)), 1),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"**": operator.pow, "%": operator.mod},
    "neg": operator.neg,
    **{"<": _tensors(torch.lt), "<=": _tensors(torch.le), "==": _tensors(torch.eq)},
    **{">": _tensors(torch.gt), ">=": _tensors(torch.ge), "!=": _tensors(torch.ne)},
    **{"and": _tensors(torch.logical_and), "or": _tensors(torch.logical_or)},
    "not": _tensors(torch.logical_not),
    **{name: function for name, (function, _) in FUNCTIONS.items()},
}
