"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

On small networks fitted to noise-free labels it gets much further than Adam in the same time.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from frfno.runtime.devices import with_float64

_LARGEST_SIDE = 256


class SOAP(torch.optim.Optimizer):
    """The last two axes of a parameter are its matrix; vectors and large matrices get AdamW.

    Args:
        refresh: Steps between eigendecompositions.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        weight_decay: float = 0.0,
        betas: tuple[float, float] = (0.95, 0.99),
        refresh: int = 10,
    ) -> None:
        settings = {"lr": lr, "weight_decay": weight_decay, "betas": betas, "refresh": refresh}
        super().__init__(parameters, settings)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for p in group["params"]:
                    if p.grad is not None:
                        p.mul_(1 - group["lr"] * group["weight_decay"])
                        p.sub_(self._direction(p.grad, self.state[p], group), alpha=group["lr"])
        return loss

    @staticmethod
    def _direction(g: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
        (beta1, beta2), step = group["betas"], state.get("count", 0) + 1
        rotates = g.ndim in (2, 3) and max(g.shape) <= _LARGEST_SIDE
        if step == 1:
            state.update(mean=torch.zeros_like(g), variance=torch.zeros_like(g))
        state["count"] = step
        mean = state["mean"].lerp_(g, 1 - beta1)
        if rotates:
            for side, gram in (("left", g @ g.mT), ("right", g.mT @ g)):
                state[side] = gram if step == 1 else state[side].lerp_(gram, 1 - beta2)
            if step < group["refresh"] or step % group["refresh"] == 0:
                _refresh(state)
            left, right = state["left_basis"], state["right_basis"]
            g, mean = left.mT @ g @ right, left.mT @ mean @ right
        variance = state["variance"].lerp_(g.square(), 1 - beta2) / (1 - beta2**step)
        direction = mean / (1 - beta1**step) / (variance.sqrt() + 1e-9)
        return left @ direction @ right.mT if rotates else direction


def _refresh(state: dict[str, Any]) -> None:
    """New eigenbases, with the variances carried over into them."""
    overlap = {}
    for side in ("left", "right"):
        # A diverged run is reported by its loss, not by a failure of the eigensolver.
        gram = state[side].to(with_float64(device := state[side].device)).double()
        basis = torch.linalg.eigh(gram.nan_to_num(0, 0, 0)).eigenvectors
        basis = basis.to(state[side].dtype).to(device)
        overlap[side] = (state.get(f"{side}_basis", basis).mT @ basis).square()
        state[f"{side}_basis"] = basis
    state["variance"] = overlap["left"].mT @ state["variance"] @ overlap["right"]
