"""Gradients that are written by hand: refusing what they do not offer, and finding their inputs."""

from collections.abc import Iterable, Sequence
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
    if any(isinstance(v, Tensor) and forward_ad.unpack_dual(v).tangent is not None for v in values):
        raise UnsupportedDerivativeError("a forward-mode derivative")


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
