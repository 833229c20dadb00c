"""Gradients that are written by hand: refusing what they do not offer, and finding their inputs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


class UnsupportedDerivativeError(ValueError, NotImplementedError):
    """A derivative that would otherwise come out as zero, or incomplete."""

    def __init__(self, what: str) -> None:
        super().__init__(what)

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is not offered here: only first derivatives in reverse mode are, by "
            ".backward(), torch.autograd.grad, or torch.autograd.functional.vjp and jacobian. Take "
            "differences of those for a Hessian"
        )


def require_reverse_mode(values: Iterable[Any]) -> None:
    if torch._C._are_functorch_transforms_active():
        raise UnsupportedDerivativeError("torch.func")
    if has_tangent(values):
        raise UnsupportedDerivativeError("a forward-mode derivative")


def has_tangent(values: Iterable[Any]) -> bool:
    return any(
        isinstance(v, Tensor) and forward_ad.unpack_dual(v).tangent is not None for v in values
    )


def with_understudy(
    function: Callable[..., Tensor], understudy: Callable[..., Tensor], *inputs: Tensor
) -> Tensor:
    """`function(*inputs)`. A gradient that is itself to be differentiated is the understudy's."""
    return _Understudied.apply(function, understudy, *inputs)


class _Understudied(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Any, understudy: Any, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        with torch.enable_grad():
            ctx.leaves = [v.detach().requires_grad_(v.requires_grad) for v in inputs]
            ctx.value, ctx.understudy = function(*ctx.leaves), understudy
        return ctx.value.detach().clone()

    @staticmethod
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        value, inputs, again = ctx.value, ctx.leaves, torch.is_grad_enabled()
        if again:
            value = ctx.understudy(*(inputs := [v.view_as(v) for v in ctx.saved_tensors]))
        wanted = [v for v in inputs if v.requires_grad]
        found = iter(
            torch.autograd.grad(
                value, wanted, given, retain_graph=True, create_graph=again, allow_unused=True
            )
        )
        return None, None, *(next(found) if v.requires_grad else None for v in inputs)


def final(gradients: Sequence[Tensor], *sources: Tensor) -> list[Tensor]:
    """For a `backward` to return: differentiating these in any of their `sources` raises."""
    return [_Final.apply(g, *sources) if torch.is_grad_enabled() else g for g in gradients]


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, given: Tensor) -> None:
        raise UnsupportedDerivativeError("a second derivative, or a jvp,")


def leaves(value: Tensor) -> list[Tensor]:
    """The tensors to which a gradient of `value` would flow."""
    found, seen = [value] * (value.requires_grad and value.is_leaf), set()
    waiting: list[Any] = [value.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            waiting += [earlier for earlier, _ in node.next_functions]
    return found
